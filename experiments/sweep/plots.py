"""A sweep's plot: cost against the keyword if just one varies, and else a line per scenario."""

import textwrap
from collections.abc import Callable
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
# Takes estimates by scenario, a shift that keeps agents apart, and a style. Returns what it drew.
_Draw = Callable[[dict[str, Estimate], float, dict[str, Any]], object]


def plot(rows: list[Row], path: Path) -> None:
    """Draw each agent's mean cost over the seeds with its 95% interval, and the lower bound."""
    summary, varied = Summary(rows), varied_keyword(rows)
    lines = min(len(summary.scenarios), MAX_PLOTTED_SCENARIOS)
    height = 1.0 + lines * min(0.2 + 0.06 * len(summary.costs), 0.6)
    size = (drawing.COLUMN, 2.3) if varied else (2 * drawing.COLUMN, height)
    with drawing.figure(*size, path) as figure:
        axes = figure.subplots()
        draw, bound_style = _against(axes, *varied) if varied else _by_scenario(axes, summary)
        entries = []
        for number, (agent, costs) in enumerate(summary.costs.items()):
            shift = 0.6 * ((number + 0.5) / len(summary.costs) - 0.5)
            name = agent.rstrip("*† ")
            label = textwrap.fill(drawing.label_of(name) + agent[len(name) :], 40)
            entries.append((draw(costs, shift, drawing.series(number)), label))
        if summary.bounds:
            entries.append((draw(summary.bounds, 0, {"color": "k"} | bound_style), "lower bound"))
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


def _against(axes: Axes, keyword: str, values: dict[str, Any]) -> tuple[_Draw, dict[str, Any]]:
    """Set up the axes for cost against a keyword. Return how to draw, and the bound's style."""
    is_numeric = _are_numbers(values)
    places = values if is_numeric else {name: index for index, name in enumerate(values)}
    if not is_numeric:
        words = [textwrap.fill(str(value), 44 // len(values)) for value in values.values()]
        axes.set_xticks(range(len(values)), words)
        axes.set_xlim(-0.5, len(values) - 0.5)
    elif min(values.values()) > 0 and max(values.values()) >= 50 * min(values.values()):
        axes.set_xscale("log")
    else:
        is_whole = all(isinstance(each, int) for each in values.values())
        axes.locator_params(axis="x", nbins=6, integer=is_whole)
    axes.set(xlabel=_AXIS_LABELS.get(keyword, keyword.replace("_", " ")), ylabel=_COST)

    def draw(estimates: dict[str, Estimate], shift: float, style: dict[str, Any]) -> object:
        # A scenario with no estimate leaves a hole in the line.
        points = [(places[name], *estimates.get(name, (np.nan, 0))) for name in places]
        x, mean, ci95 = np.array(sorted(points)).T
        if not is_numeric:
            x, style = x + shift, style | {"ls": "none"}
        return axes.errorbar(x, mean, ci95 if ci95.any() else None, capsize=2, **style)

    return draw, {"ls": ":"} if is_numeric else {"marker": "_", "markersize": 16}


def _by_scenario(axes: Axes, summary: Summary) -> tuple[_Draw, dict[str, Any]]:
    """The same, for a line of costs for each scenario."""
    scenarios = summary.scenarios[:MAX_PLOTTED_SCENARIOS]
    axes.set_yticks(range(len(scenarios)), _labels(scenarios))
    axes.set(xlabel=_COST, ylim=(len(scenarios) - 0.5, -0.5))
    if len(summary.scenarios) > len(scenarios):
        axes.set_title(f"The first {len(scenarios)} of {len(summary.scenarios)} scenarios")

    def draw(estimates: dict[str, Estimate], shift: float, style: dict[str, Any]) -> object:
        mean, ci95 = np.array([estimates.get(name, (np.nan, 0)) for name in scenarios]).T
        style["ls"] = "none"
        return axes.errorbar(mean, np.arange(len(scenarios)) + shift, xerr=ci95, **style)

    return draw, {"marker": "|", "markersize": 14}


def _labels(names: list[str]) -> list[str]:
    """The names in three lines at most, and numbered if that makes any two alike."""
    labels = [textwrap.fill(name, 44, max_lines=3) for name in names]
    if len(set(labels)) == len(labels):
        return labels
    return [f"{number}. {label}" for number, label in enumerate(labels, 1)]
