"""A sweep's plot: cost against the keyword if just one varies, and else a line per scenario."""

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
_MARKERS = "osD^vP*X<>"
_COST = "long-run cost, with its 95% interval"


def plot(rows: list[Row], path: Path) -> None:
    """Draw each agent's mean cost over the seeds, and the bound."""
    summary, varied = Summary(rows), varied_keyword(rows)
    lines = min(len(summary.scenarios), MAX_PLOTTED_SCENARIOS)
    height = 4.4 if varied else 1.4 + lines * min(0.2 + 0.06 * len(summary.costs), 0.6)
    with drawing.figure(7 if varied else 8, height, path) as figure:
        axes = figure.subplots()
        drawn = _against(axes, summary, *varied) if varied else _by_scenario(axes, summary)
        if drawn:
            labels, handles = zip(*drawn, strict=True)
            figure.legend(handles, labels, loc="outside upper center", ncols=min(len(drawn), 5))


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


def _against(
    axes: Axes, summary: Summary, keyword: str, values: dict[str, Any]
) -> list[tuple[str, Any]]:
    is_numeric = _are_numbers(values)
    places = values if is_numeric else {name: index for index, name in enumerate(values)}

    def draw(estimates: dict[str, Estimate], shift: float, **style: Any) -> Any:
        # A scenario with no estimate leaves a hole in the line.
        points = [(places[name], *estimates.get(name, (np.nan, 0))) for name in places]
        x, mean, ci95 = np.array(sorted(points)).T
        return axes.errorbar(x + shift, mean, ci95, capsize=2, **style)

    drawn = []
    for number, (agent, estimates) in enumerate(summary.costs.items()):
        style = {"marker": _MARKERS[number % len(_MARKERS)], "ls": "-" if is_numeric else "none"}
        shift = 0 if is_numeric else _offset(number, summary)
        drawn.append((agent, draw(estimates, shift, **style)))
    if summary.bounds:
        style = {"ls": ":"} if is_numeric else {"ls": "none", "marker": "_"}
        drawn.append(("bound", draw(summary.bounds, 0, color="k", markersize=40, **style)))
    if not is_numeric:
        axes.set_xticks(range(len(values)), [textwrap.fill(str(v), 15) for v in values.values()])
        axes.set_xlim(-0.5, len(values) - 0.5)
    elif min(values.values()) > 0 and max(values.values()) >= 50 * min(values.values()):
        axes.set_xscale("log")
    elif all(isinstance(each, int) for each in values.values()):
        axes.locator_params(axis="x", integer=True)
    axes.set(xlabel=keyword, ylabel=_COST)
    return drawn


def _by_scenario(axes: Axes, summary: Summary) -> list[tuple[str, Any]]:
    scenarios = summary.scenarios[:MAX_PLOTTED_SCENARIOS]

    def draw(estimates: dict[str, Estimate], shift: float, **style: Any) -> Any:
        mean, ci95 = np.array([estimates.get(name, (np.nan, 0)) for name in scenarios]).T
        return axes.errorbar(mean, np.arange(len(scenarios)) + shift, xerr=ci95, ls="none", **style)

    drawn = [
        (agent, draw(costs, _offset(number, summary), marker=_MARKERS[number % len(_MARKERS)]))
        for number, (agent, costs) in enumerate(summary.costs.items())
    ]
    if summary.bounds:
        drawn.append(("bound", draw(summary.bounds, 0, color="k", marker="|", markersize=14)))
    axes.set_yticks(range(len(scenarios)), _labels(scenarios))
    axes.set(xlabel=_COST, ylim=(len(scenarios) - 0.5, -0.5))
    if len(summary.scenarios) > len(scenarios):
        axes.set_title(f"The first {len(scenarios)} of {len(summary.scenarios)} scenarios")
    return drawn


def _labels(names: list[str]) -> list[str]:
    """The names in three lines at most, and numbered if that makes any two alike."""
    labels = [textwrap.fill(name, 44, max_lines=3) for name in names]
    if len(set(labels)) == len(labels):
        return labels
    return [f"{number}. {label}" for number, label in enumerate(labels, 1)]


def _offset(number: int, summary: Summary) -> float:
    return 0.6 * ((number + 0.5) / len(summary.costs) - 0.5)
