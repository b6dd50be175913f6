"""A sweep's tidy rows, and the files that hold them."""

import json
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

from eh_aoi_env import files
from eh_aoi_env.agents import Report
from eh_aoi_env.experiments.jobs.job import Record
from eh_aoi_env.experiments.jobs.running import Finished
from eh_aoi_env.experiments.sweep.cell import Cell

FORMAT, VERSION = "eh-aoi-sweep-results", 1
Row = dict[str, Any]
_LEFT_OUT = ("difference", "difference_ci95", "survival", "per_sensor")
_REPORTED = [item.name for item in fields(Report) if item.name not in _LEFT_OUT]
_NO_AGES = "stored by release 0.1.0, which measured no ages: delete cells/{}.json to add them"


def write(cells: list[Cell], finished: Finished, folder: Path, draft: Path) -> list[Row]:
    """Write results.csv, results.json and, for networks, sensors.csv into `draft`.

    None of them holds a time, so that equal sweeps give equal files. Returns the first's rows.
    """
    rows, sensors, whole = [], [], []
    for cell in cells:
        result, error = finished.results.get(cell.key), finished.errors.get(cell.key)
        report = None if result is None else _report(cell, result)
        versions = {} if result is None else result["versions"]
        run = f"runs/{cell.key}"
        labels = {"scenario": cell.point.name, "agent": cell.label, "seed": cell.seed}
        origin = {
            "error": error,
            "recipe": cell.agent if cell.settings else None,
            "run": run if report and cell.settings and (folder / run).is_dir() else None,
            "env": cell.point.env_id,
            "observation": cell.task.observation,
        }
        keywords = {
            f"env.{key}": json.dumps(value) if isinstance(value, list | dict) else value
            for key, value in cell.point.keywords.items()
        }
        libraries = {f"version.{library}": version for library, version in versions.items()}
        rows.append(labels | _figures(report, cell) | origin | keywords | libraries)
        for index, own in enumerate(report.per_sensor if report else ()):
            sensors.append(labels | {"sensor": index} | _figures(own, cell))
        details = {"keywords": cell.point.keywords, "versions": versions}
        whole.append(labels | origin | details | {"report": report and report.to_dict()})

    files.write_csv(draft / "results.csv", rows)
    files.write_json(draft / "results.json", {"format": FORMAT, "version": VERSION, "cells": whole})
    if sensors:
        files.write_csv(draft / "sensors.csv", sensors)
    return rows


def _report(cell: Cell, result: Record) -> Report:
    report = result["report"] | {"privileged": cell.is_privileged or result["report"]["privileged"]}
    if "checksum" not in result:
        report["notes"] = [*report["notes"], _NO_AGES.format(cell.key)]
    return Report.from_dict(report)


def _figures(report: Report | None, cell: Cell) -> Row:
    """The report's columns, which stay empty for a cell that failed."""
    scalars = report.to_row() if report else {"notes": ""}
    row = {name: scalars.get(name) for name in _REPORTED}
    for age in cell.deadlines:
        row[f"violation_{age}"] = None
        if report is not None:
            with suppress(ValueError):  # The report's ages do not reach so far.
                row[f"violation_{age}"] = report.violation(age)
    return row
