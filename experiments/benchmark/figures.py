"""The benchmark's figures: interquartile means, performance profiles and learning curves."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, FuncFormatter, PercentFormatter

from eh_aoi_env.baselines.solvers.common import Floats
from eh_aoi_env.experiments import drawing
from eh_aoi_env.experiments.benchmark import aggregates
from eh_aoi_env.experiments.benchmark.results import Curve
from eh_aoi_env.experiments.benchmark.standings import Entrant, Standings

_LINEAR_BELOW = 0.01  # Gaps span several powers of ten, and noise can put one under 0.


def draw_means(standings: Standings, paths: Sequence[Path]) -> None:
    """Each interquartile mean with its interval, over its runs."""
    entrants = standings.entrants
    with drawing.figure(drawing.COLUMN, max(2.4, 0.7 + 0.35 * len(entrants)), *paths) as figure:
        axes = figure.subplots()
        for place, each in enumerate(entrants):
            style, gaps = _style(standings, each), each.gaps.ravel()
            axes.plot(gaps, np.full(gaps.size, place + 0.2), "|", color=style["color"], alpha=0.5)
            value, ci95 = each.iqm.value, each.iqm.ci95 or 0.0
            below = min(ci95, max(value, 0.0))  # No true gap is negative.
            axes.errorbar(value, place, xerr=[[below], [ci95]], capsize=3, **style)
        axes.set_yticks(range(len(entrants)), [_label(each, 16) for each in entrants])
        axes.set(ylim=(len(entrants) - 0.4, -0.5), xlabel="optimality gap: IQM ± 95%")
        _gap_axis(axes, standings)


def draw_profiles(standings: Standings, paths: Sequence[Path]) -> None:
    """The share of the runs within each gap. A failed run is within none."""
    with drawing.figure(drawing.COLUMN, 2.2, *paths) as figure:
        axes = figure.subplots()
        limits, drawn = _gap_axis(axes, standings), []
        for each in standings.entrants:
            gaps = np.where(each.failed, np.inf, each.gaps)
            thresholds = np.unique([*limits, *gaps[~each.failed]])
            shares, style = aggregates.profile(gaps, thresholds), _style(standings, each)
            (line,) = axes.step(thresholds, shares, where="post", markevery=0.15, **style)
            drawn.append((line, _label(each)))
        axes.set(xlabel="optimality gap", ylabel="runs within that gap", ylim=(-0.02, 1.02))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        drawing.legend(figure, drawn)


def draw_curves(standings: Standings, index: int, paths: Sequence[Path]) -> None:
    """One task's median cost over the steps: as scored, and as met in training."""
    task, reference = standings.tasks[index], standings.reference
    with drawing.figure(drawing.COLUMN, 2.3, *paths) as figure:
        axes, drawn, scores = figure.subplots(), [], []
        for each in standings.learners:
            runs = [run for run in standings.runs(each, index) if run.cost is not None]
            if not runs:
                continue
            style = _style(standings, each)
            steps, low, middle, high = _over_seeds([run.curve for run in runs])
            drawn.append((axes.plot(steps, middle, **style)[0], _label(each)))
            axes.fill_between(steps, low, high, color=style["color"], alpha=0.15, linewidth=0)
            scores += [*middle[steps >= steps[-1] / 2]]
            steps, _, middle, _ = _over_seeds([run.training for run in runs])
            axes.plot(steps, middle, ":", color=style["color"])
        best, bound = reference.costs[index].mean(), reference.bounds[index].mean()
        drawn += [
            (axes.plot([], [], ":", color="#777777")[0], "while training"),
            (axes.axhline(best, color="k", linestyle="--", linewidth=0.9), standings.best[index]),
            (axes.axhline(bound, color="k", linewidth=0.9), "bound"),
        ]
        # Early training often costs so much that it would flatten the rest.
        span = max(max([best, *scores]) - bound, 0.03 * bound)
        axes.set_ylim(max(min([bound, *scores]) - 0.15 * span, 0), bound + 2.5 * span)
        axes.set(
            title=task.name, xlabel="steps", ylabel="cost per slot", xlim=(0, 1.03 * task.steps)
        )
        axes.xaxis.set_major_formatter(EngFormatter())
        axes.locator_params(nbins=5)
        drawing.legend(figure, drawn)


def _over_seeds(curves: list[Curve]) -> Floats:
    """Steps, and the lowest, median and highest cost of the seeds whose curves span each."""
    points = [np.array(curve).T for curve in curves if curve]
    if not points:
        return np.empty((4, 0))
    steps = np.unique(np.concatenate([own[0] for own in points]))
    costs = [np.interp(steps, x, y, left=np.nan, right=np.nan) for x, y in points]
    return np.vstack([steps, np.nanquantile(costs, [0, 0.5, 1], axis=0)])


def _gap_axis(axes: Axes, standings: Standings) -> tuple[float, float]:
    gaps = np.concatenate(
        [[*each.gaps[~each.failed], each.iqm.value] for each in standings.entrants]
    )
    limits = (min(gaps.min(), 0.0) - 0.001, max(2 * gaps.max(), 0.12))
    axes.set_xscale("symlog", linthresh=_LINEAR_BELOW, subs=range(2, 10))
    axes.set_xlim(limits)
    axes.xaxis.set_major_formatter(FuncFormatter(lambda gap, _: f"{gap:,.0%}"))
    return limits


def _style(standings: Standings, entrant: Entrant) -> dict[str, Any]:
    if entrant is standings.reference:
        return {"color": "k", "ls": "--", "marker": "x"}
    return drawing.series([each.name for each in standings.learners].index(entrant.name))


def _label(entrant: Entrant, width: int = 24) -> str:
    name = "".join(each if each.isprintable() else " " for each in entrant.name)
    if len(name) > 2 * width:
        name = f"{name[: width - 1]}…{name[-width:]}"
    return textwrap.fill(name, width) + "†" * bool(entrant.privileged)
