"""Reports from exact costs and from simulated episodes, and the bound that belongs with them."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.agents.scoring.report import Report
from eh_aoi_env.baselines.bounds.bound import Bound, Span
from eh_aoi_env.baselines.interface import Advance, Exact
from eh_aoi_env.baselines.intervals import weighted_mean
from eh_aoi_env.baselines.kinds import baselines_of
from eh_aoi_env.baselines.solvers.common import Floats
from eh_aoi_env.engine.ages import Ages
from eh_aoi_env.problem import Problem

FindBound = Callable[[tuple[Span, ...], bool], Bound]  # Told the spans, and if all was in view.
# What can befall an environment in `evaluate`, besides being stepped and reset.
CHANGED, RESTARTED, RESEEDED, STRETCHED = "changed", "restarted", "reseeded", "stretched"
_NOTES = {
    CHANGED: "no bound: a wrapper or the agent reaches into the environment",
    RESTARTED: "no bound: the environment is reset within the episodes",
    RESEEDED: "a wrapper chooses how episodes start, so they are not on the scored sample paths",
}


@dataclass(frozen=True)
class Score:
    """A report that has no bound yet, and what is needed to find it.

    Attributes:
        spans: The slots that were counted, or that would be if the cost were not exact.
        costs: The cost per slot in each span. Empty if the cost is exact.
        reads: The methods through which hidden state was read.
        subclass: The environment's class, unless it is ours and unmodified.
        findings: Any of `CHANGED`, `RESTARTED`, `RESEEDED`, and `STRETCHED` where a step is not
            one slot.
    """

    report: Report
    spans: tuple[Span, ...]
    costs: Floats = field(default_factory=lambda: np.empty(0))
    reads: frozenset[str] = frozenset()
    subclass: str = ""
    findings: frozenset[str] = frozenset()

    @property
    def slots(self) -> NDArray[np.int64]:
        """The length of each span."""
        return np.array([span.slots for span in self.spans], np.int64)


def exact(problem: Problem, result: Exact, spans: Sequence[Span]) -> Score:
    """The score of an exact cost."""
    report = _report(result.totals, *result.ages, ci95=0.0, exact=True)
    return Score(_with_feasibility(report, problem, 1e-9), tuple(spans))


def simulated(
    problem: Problem,
    sums: Floats,
    spans: Sequence[Span],
    ages: Ages | None,
    reads: frozenset[str] = frozenset(),
    subclass: str = "",
) -> Score:
    """The score of episodes whose `sums` are shaped (episodes, sensors, `TOTALS`)."""
    if not np.isfinite(sums[..., 0]).all():
        raise ValueError("the environment gave a reward that is not finite")
    slots = np.array([span.slots for span in spans])
    sizes: dict[str, Any] = {"exact": False, "episodes": len(spans), "slots": round(slots.mean())}

    def report_of(own: Floats, sensor: int | None) -> Report:
        figures: tuple[Any, ...] = (None, None, ())
        if ages is not None:
            some = slice(None) if sensor is None else slice(sensor, sensor + 1)
            figures = (
                ages.mean_age[some].mean(),
                ages.peak_age[some].mean(),
                ages.survival(sensor),
            )
        ci95 = weighted_mean(own[:, 0], slots)[1]
        means = np.array([weighted_mean(column, slots)[0] for column in own.T])
        return _report(means, *figures, ci95=ci95, **sizes)

    rates = sums / slots[:, None, None]
    totals = rates.sum(axis=1)
    sensors = range(problem.num_sensors if problem.is_network and not subclass else 0)
    per_sensor = tuple(report_of(rates[:, sensor], sensor) for sensor in sensors)
    report = replace(report_of(totals, None), per_sensor=per_sensor)
    if subclass:
        report = report.noting(f"no bound: {subclass} is not the built-in environment")
    if np.isnan(report.command_rate):
        report = report.noting("only the cost is known: the environment plays slots of its own")
    if 2 * (costly := np.count_nonzero(totals[:, 0])) < len(spans):
        report = report.noting(
            f"only {costly} of {len(spans)} episodes have any cost, so the intervals cannot be "
            "trusted: score more slots"
        )
    margin = np.nan_to_num(weighted_mean(totals[:, 1], slots)[1])
    report = _with_feasibility(report, problem, float(margin))
    return Score(report, tuple(spans), totals[:, 0], reads, subclass)


def bounds_for(problem: Problem, advance_by: Advance = lambda share: None) -> FindBound:
    """Finds each of the problem's bounds once."""
    baselines = baselines_of(problem)
    return cache(lambda spans, is_in_view: baselines.bound(spans, is_in_view, advance_by))


def with_bound(score: Score, problem: Problem, find: FindBound | None) -> Report:
    """The report with the bound that holds in spite of the findings, and notes on those.

    Whatever only steps and resets a built-in environment is itself a policy for it, however many
    slots it plays at once, so the bound of that environment's observation holds for it.
    """
    report, findings = score.report, score.findings
    report = report.noting(*(note for finding, note in _NOTES.items() if finding in findings))
    is_proven = not (score.subclass or findings & {CHANGED, RESTARTED})
    bound = find(score.spans, bool(score.reads)) if find and is_proven else Bound(None)
    if score.reads:
        report = report.noting(
            f"hidden state was read, through {' and '.join(sorted(score.reads))}, so only a bound "
            "for policies that see all of it holds"
        )
    if bound.by_episode and (
        RESEEDED in findings or (STRETCHED in findings and bound.is_hindsight)
    ):
        bound = Bound(None, note="no bound: it is known only for other slots than were played")
    is_privileged = bool(score.reads) or CHANGED in findings
    report = replace(report, bound=bound.value, bound_ci95=bound.ci95, privileged=is_privileged)
    report = report.noting(bound.note)
    if report.feasible is False:
        return report
    if bound.value and bound.value > 0 and (report.cost or report.exact):
        ratio, spread = report.cost / bound.value, report.ci95
        if bound.by_episode and len(score.costs):  # The delta method, on paired episodes.
            spread = weighted_mean(score.costs - ratio * np.array(bound.by_episode), score.slots)[1]
        report = replace(report, gap=ratio - 1, gap_ci95=spread / bound.value)
        if report.cost + 1.5 * spread < bound.value * (1 - 1e-9):
            report = report.noting(
                "the cost is clearly under the bound, which is for the long run: what is saved in "
                "the warm-up, or spent just before the end, can flatter short episodes"
            )
    if is_proven and (theta := baselines_of(problem).theta()) is not None:
        ratio_to_theta = report.cost / theta - 1 if theta else None
        report = replace(
            report, additive_gap=report.cost - theta, multiplicative_gap=ratio_to_theta
        )
    return report


def _with_feasibility(report: Report, problem: Problem, margin: float) -> Report:
    """Under a budget, a rate of commands is feasible unless it is over by more than `margin`."""
    if problem.budget is None:
        return report
    is_feasible = bool(report.command_rate <= problem.budget + margin)
    note = f"over the budget of {problem.budget:g}, so there is no gap"
    return replace(report, feasible=is_feasible).noting("" if is_feasible else note)


def _report(
    means: Iterable[float],
    mean_age: float | None,
    peak_age: float | None,
    survival: Sequence[float] | Floats,
    **rest: Any,
) -> Report:
    cost, commands, wasted, overflow, dropped = map(float, means)
    shares = np.asarray(survival, dtype=np.float64).tolist()
    return Report(
        cost=cost,
        bound=None,
        gap=None,
        additive_gap=None,
        multiplicative_gap=None,
        command_rate=commands,
        wasted_rate=wasted,
        overflow_rate=overflow,
        dropped_rate=dropped,
        mean_age=None if mean_age is None or math.isnan(mean_age) else float(mean_age),
        peak_age=float(peak_age) if peak_age is not None and math.isfinite(peak_age) else None,
        survival=(*shares[:-1], None) if shares and math.isnan(shares[-1]) else tuple(shares),
        **rest,
    )
