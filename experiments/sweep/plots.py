"""A sweep's plot: cost against the keyword if just one varies, and else a line per scenario."""

import itertools
import textwrap
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from eh_aoi_env.experiments import drawing
from eh_aoi_env.experiments.sweep.output import Row
from eh_aoi_env.experiments.sweep.summary import Estimate, Summary

MAX_PLOTTED_SCENARIOS = 60
_MAX_CATEGORIES = 8
_COST = "average cost per slot"
_AXIS_LABELS = {  # With the paper's symbols.
    "energy_rate": "energy rate λ",
    "request_prob": "request probability η",
    "success_prob": "success probability ξ",
    "num_sensors": "number of sensors K",
    "max_updates": "updates per slot K₀",
}


def plot(rows: list[Row], *paths: Path) -> None:
    """Draw each agent's mean cost over the seeds with its 95% interval, and the lower bound."""
    summary, varied = Summary(rows), varied_keyword(rows)
    lines = min(len(summary.scenarios), MAX_PLOTTED_SCENARIOS)
    height = 1.0 + lines * min(0.2 + 0.06 * len(summary.costs), 0.6)
    size = (drawing.COLUMN, 2.3) if varied else (2 * drawing.COLUMN, height)
    with drawing.figure(*size, *paths) as figure:
        axes = figure.subplots()
        places = _against(axes, *varied) if varied else _by_scenario(axes, summary.scenarios)
        is_curve = varied is not None and _are_numbers(varied[1])
        order = sorted(places, key=places.__getitem__)

        def draw(estimates: dict[str, Estimate], shift: float, style: dict[str, Any]) -> object:
            # A scenario with no estimate leaves a hole in the line.
            mean, ci95 = np.array([estimates.get(name, (np.nan, 0)) for name in order]).T
            at = np.array([places[name] for name in order], float)
            if not is_curve:  # The shift keeps agents apart.
                at, style = at + shift, style | {"ls": "none"}
            if varied:
                return axes.errorbar(at, mean, ci95 if ci95.any() else None, capsize=2, **style)
            return axes.errorbar(mean, at, xerr=ci95, **style)

        entries, others = [], itertools.count(1)
        for number, (agent, costs) in enumerate(summary.costs.items()):
            shift = 0.6 * ((number + 0.5) / len(summary.costs) - 0.5)
            name = agent.rstrip("*† ")
            label = textwrap.fill(drawing.label_of(name) + agent[len(name) :], 40)
            style = drawing.series(0 if name in ("cn", "wugc-cn") else next(others))
            entries.append((draw(costs, shift, style), label))
        if summary.bounds:
            dash = {"marker": "_" if varied else "|", "markersize": 16 if varied else 14}
            style = drawing.BOUND | ({} if is_curve else dash)
            entries.append((draw(summary.bounds, 0, style), "lower bound"))
        drawing.legend(figure, entries)


def varied_keyword(rows: list[Row]) -> tuple[str, dict[str, Any]] | None:
    """The one keyword in which the scenarios differ, with its values, if they make an axis."""
    scenarios = {row["scenario"]: row for row in rows}
    columns = {column for row in scenarios.values() for column in row if column.startswith("env")}
    varied = [key for key in columns if len({row.get(key) for row in scenarios.values()}) > 1]
    if len(varied) != 1 or varied == ["env"]:
        return None
    values = {name: row.get(varied[0]) for name, row in scenarios.items()}
    if len(set(values.values())) < len(values) or None in values.values():
        return None
    is_short = len(values) <= _MAX_CATEGORIES and all(len(str(v)) < 30 for v in values.values())
    return (varied[0].removeprefix("env."), values) if _are_numbers(values) or is_short else None


def _are_numbers(values: dict[str, Any]) -> bool:
    return all(isinstance(each, Real) and not isinstance(each, bool) for each in values.values())


def _against(axes: Axes, keyword: str, values: dict[str, Any]) -> dict[str, float]:
    """Set up the axes for cost against a keyword, and return each scenario's place on them."""
    axes.set(xlabel=_AXIS_LABELS.get(keyword, keyword.replace("_", " ")), ylabel=_COST)
    if not _are_numbers(values):
        words = [textwrap.fill(str(value), 44 // len(values)) for value in values.values()]
        axes.set_xticks(range(len(values)), words)
        axes.set_xlim(-0.5, len(values) - 0.5)
        return {name: index for index, name in enumerate(values)}
    if min(values.values()) > 0 and max(values.values()) >= 50 * min(values.values()):
        axes.set_xscale("log")
    else:
        is_whole = all(isinstance(each, int) for each in values.values())
        axes.locator_params(axis="x", nbins=6, integer=is_whole)
    return values


def _by_scenario(axes: Axes, scenarios: list[str]) -> dict[str, float]:
    """The same, for a line of costs for each scenario."""
    shown = scenarios[:MAX_PLOTTED_SCENARIOS]
    labels = [textwrap.fill(name, 44, max_lines=3) for name in shown]
    if len(set(labels)) < len(labels):
        labels = [f"{number}. {label}" for number, label in enumerate(labels, 1)]
    axes.set_yticks(range(len(shown)), labels)
    axes.set(xlabel=_COST, ylim=(len(shown) - 0.5, -0.5))
    if len(scenarios) > len(shown):
        axes.set_title(f"The first {len(shown)} of {len(scenarios)} scenarios")
    return {name: index for index, name in enumerate(shown)}
