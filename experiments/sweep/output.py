"""A sweep's tidy rows, and its plot."""

import json
import textwrap
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from eh_aoi_env.agents import Report
from eh_aoi_env.experiments import drawing
from eh_aoi_env.experiments.sweep.cell import Cell

MAX_PLOTTED_SCENARIOS = 60
_ONLY_IN_COMPARISONS = ("difference", "difference_ci95", "privileged")
_REPORTED = [item.name for item in fields(Report) if item.name not in _ONLY_IN_COMPARISONS]
_MARKERS = "osD^vP*X<>"


def row(cell: Cell, result: dict[str, Any] | None, error: str | None) -> dict[str, Any]:
    """One cell's row. It holds no times, so that equal sweeps give equal files."""
    report, versions = (result["report"], result["versions"]) if result else ({}, {})
    keywords = {
        f"env.{key}": json.dumps(value) if isinstance(value, list | dict) else value
        for key, value in cell.keywords.items()
    }
    return {
        "scenario": cell.scenario,
        "agent": cell.label,
        "seed": cell.seed,
        **{name: report.get(name) for name in _REPORTED},
        "notes": "; ".join(report.get("notes", ())),
        "error": error,
        "run": f"runs/{cell.key}" if result and cell.settings else None,
        "env": cell.env_id,
        "observation": cell.task.layout.kind,
        **keywords,
        **{f"version.{library}": version for library, version in versions.items()},
    }


def plot(rows: list[dict[str, Any]], path: Path) -> None:
    """A line for each scenario, with each agent's mean cost and its range over the seeds."""
    costs: dict[str, dict[str, list[float]]] = {}
    for each in rows:
        if each["cost"] is not None:
            costs.setdefault(each["agent"], {}).setdefault(each["scenario"], []).append(
                each["cost"]
            )
    every = list(dict.fromkeys(each["scenario"] for each in rows))
    scenarios = every[:MAX_PLOTTED_SCENARIOS]
    with drawing.figure(
        8, 1.4 + len(scenarios) * min(0.2 + 0.06 * len(costs), 0.6), path
    ) as figure:
        axes = figure.subplots()
        handles: list[Any] = []
        for number, by_scenario in enumerate(costs.values()):
            places = [index for index, name in enumerate(scenarios) if name in by_scenario]
            seeds = [by_scenario[scenarios[index]] for index in places]
            mean, low, high = (np.array([f(each) for each in seeds]) for f in (np.mean, min, max))
            height = np.array(places) + 0.6 * ((number + 0.5) / len(costs) - 0.5)
            marker = _MARKERS[number % len(_MARKERS)]
            handles.append(
                axes.errorbar(mean, height, xerr=np.abs([mean - low, high - mean]), fmt=marker)
            )
        axes.set_yticks(
            range(len(scenarios)), [textwrap.fill(name, 44, max_lines=3) for name in scenarios]
        )
        axes.set(
            xlabel="long-run cost: mean and range over seeds", ylim=(len(scenarios) - 0.5, -0.5)
        )
        if len(every) > len(scenarios):
            axes.set_title(f"The first {len(scenarios)} of {len(every)} scenarios")
        if handles:
            figure.legend(
                handles, list(costs), loc="outside upper center", ncols=min(len(costs), 5)
            )
