"""The benchmark's figures: interquartile means, performance profiles and learning curves."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import (
    EngFormatter,
    FuncFormatter,
    LogLocator,
    NullFormatter,
    PercentFormatter,
)

from eh_aoi_env.arrays import Floats
from eh_aoi_env.experiments import drawing
from eh_aoi_env.experiments.benchmark import aggregates
from eh_aoi_env.experiments.benchmark.results import Curve
from eh_aoi_env.experiments.benchmark.standings import Entrant, Standings
from eh_aoi_env.experiments.benchmark.suite import SuiteTask

_LINEAR_BELOW = 0.01  # Gaps span several powers of ten, and noise can put one under 0.
_LOGARITHMIC_ABOVE = 4  # Times the bound, for the cost in a learning curve.
_FAR_ABOVE = 2  # Times CN's cost. The axes make no room for a rival that stays beyond it.


def draw_means(standings: Standings, paths: Sequence[Path]) -> None:
    """Each interquartile mean with its interval, over its runs: of scores, or of suite 1's gaps."""
    entrants, is_paired = standings.entrants, standings.is_paired
    with drawing.figure(drawing.COLUMN, max(1.6, 0.6 + 0.3 * len(entrants)), *paths) as figure:
        axes = figure.subplots()
        for place, each in enumerate(entrants):
            style = _style(standings, each)
            runs = each.every("scores" if is_paired else "gaps").ravel()
            axes.plot(runs, np.full(runs.size, place + 0.25), "|", color=style["color"], alpha=0.5)
            value, ci95 = each.scores["IQM"] if is_paired else each.iqm
            below = min(ci95 or 0.0, max(value, 0.0))  # No true gap or score is negative.
            axes.errorbar(value, place, xerr=[[below], [ci95 or 0.0]], capsize=3, **style)
        axes.set_yticks(range(len(entrants)), [_label(standings, each, 16) for each in entrants])
        name = "score" if is_paired else "optimality gap"
        axes.set(ylim=(len(entrants) - 0.4, -0.5), xlabel=f"{name}: IQM ± 95%")
        if not is_paired:
            _percent_axis(axes, standings, "gaps")


def draw_profiles(standings: Standings, paths: Sequence[Path]) -> None:
    """The share of the runs within each excess, or suite 1's gap. A failed run is within none."""
    measure = "excesses" if standings.is_paired else "gaps"
    name = "excess over the best reference" if standings.is_paired else "optimality gap"
    with drawing.figure(drawing.COLUMN, 2.2, *paths) as figure:
        axes = figure.subplots()
        limits, drawn = _percent_axis(axes, standings, measure), []
        for each in standings.entrants:
            values = np.where(each.every("failed"), np.inf, each.every(measure))
            thresholds = np.unique([*limits, *values[np.isfinite(values)]])
            shares, style = aggregates.profile(values, thresholds), _style(standings, each)
            (line,) = axes.step(thresholds, shares, where="post", markevery=0.15, **style)
            drawn.append((line, _label(standings, each)))
        axes.set(xlabel=name, ylabel="runs within it", ylim=(-0.02, 1.02))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        drawing.legend(figure, drawn)


def draw_curves(standings: Standings, task: SuiteTask, paths: Sequence[Path]) -> None:
    """One task's median cost over the steps, with the references and the bound as levels."""
    bound = standings.references[task.name].bound.value
    references = (standings.reference, standings.baseline)[: len(task.references)]
    levels = [each.on[task.name].costs.mean() for each in references]
    with drawing.figure(drawing.COLUMN, 2.1, *paths) as figure:
        axes, drawn, shown = figure.subplots(), [], [bound, *levels]
        for each in standings.learners:
            if curves := task.name in each.on and each.on[task.name].curves():
                style = _style(standings, each)
                steps, low, middle, high = _over_seeds(curves)
                line = axes.plot(steps, middle, markevery=_markers(steps), **style)[0]
                axes.fill_between(steps, low, high, color=style["color"], alpha=0.15, linewidth=0)
                label = _label(standings, each, counted=False)
                if each is standings.learners[0] or middle.min() < _FAR_ABOVE * max(levels):
                    shown += [middle.min(), *middle[steps >= steps[-1] / 2]]
                else:
                    label += " (far above)"
                drawn.append((line, label))
        for name, each, cost in zip(task.references, references, levels, strict=False):
            level = axes.axhline(cost, **_style(standings, each))
            level.set(marker="", linewidth=0.9)
            drawn.append((level, drawing.label_of(name)))
        drawn.append((axes.axhline(bound, linewidth=0.9, **drawing.BOUND), "lower bound"))
        # Early training often costs so much that it would flatten the rest.
        span = max(np.ptp(shown), 0.01 * bound)
        if max(shown) > _LOGARITHMIC_ABOVE * bound and min(shown) > 0:
            axes.set(yscale="log", ylim=(0.9 * min(shown), 1.3 * max(shown)))
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.yaxis.set_minor_formatter(NullFormatter())
        else:
            axes.set_ylim(min(shown) - 0.06 * span, max(shown) + 0.3 * span)
        title = f"{task.name}: {task.env_id.removeprefix('EHAoI/')}"
        axes.set(title=title, xlabel="steps", ylabel="cost per slot", xlim=(0, 1.03 * task.steps))
        axes.xaxis.set_major_formatter(EngFormatter())
        axes.locator_params(axis="x", nbins=5)
        drawing.legend(figure, drawn)


def _markers(steps: Floats) -> slice:
    """About eight of the points, ending in the last, which may be the only one."""
    return slice(None, None, -max(len(steps) // 8, 1))


def _over_seeds(curves: list[Curve]) -> Floats:
    """Steps, and the lowest, median and highest cost of the seeds whose curves span each."""
    points = [np.array(curve).T for curve in curves]
    steps = np.unique(np.concatenate([own[0] for own in points]))
    costs = [np.interp(steps, x, y, left=np.nan, right=np.nan) for x, y in points]
    return np.vstack([steps, np.nanquantile(costs, [0, 0.5, 1], axis=0)])


def _percent_axis(axes: Axes, standings: Standings, measure: str) -> tuple[float, float]:
    runs = [each.every(measure)[~each.every("failed")] for each in standings.entrants]
    values = np.concatenate([*runs, [x.iqm.value for x in standings.entrants if measure == "gaps"]])
    limits = (min(values.min(), 0.0) - 0.001, max(2 * values.max(), 0.12))
    axes.set_xscale("symlog", linthresh=_LINEAR_BELOW, subs=range(2, 10))
    axes.set_xlim(limits)
    axes.xaxis.set_major_formatter(FuncFormatter(lambda gap, _: f"{gap:,.0%}"))
    return limits


def _style(standings: Standings, entrant: Entrant) -> dict[str, Any]:
    if entrant is standings.reference:
        return {"color": "k", "ls": "--", "marker": "x"}
    names = [each.name for each in (standings.baseline, *standings.learners)]
    return drawing.series(names.index(entrant.name))


def _label(standings: Standings, entrant: Entrant, width: int = 24, counted: bool = True) -> str:
    """A name that fits, with its signs, and with the count of its tasks unless it ran them all."""
    name = "".join(each if each.isprintable() else " " for each in entrant.name)
    if len(name) > 2 * width:
        name = f"{name[: width - 1]}…{name[-width:]}"
    is_partial = counted and len(entrant.on) < len(standings.tasks)
    count = f" ({len(entrant.on)} of {len(standings.tasks)})" * is_partial
    return textwrap.fill(name, width) + entrant.signs + count
