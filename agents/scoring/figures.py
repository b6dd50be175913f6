"""Reports from exact costs and from simulated episodes, and the bound that belongs with them."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache, reduce
from typing import Any

import numpy as np

from eh_aoi_env.agents.scoring.recording import Records
from eh_aoi_env.agents.scoring.report import Report
from eh_aoi_env.arrays import Floats
from eh_aoi_env.baselines.interface import Advance, Bound, Span
from eh_aoi_env.baselines.intervals import weighted_mean
from eh_aoi_env.baselines.kinds import baselines_of
from eh_aoi_env.baselines.solvers.exact import ExactCost
from eh_aoi_env.problem import Problem

FindBound = Callable[[Problem, tuple[Span, ...], bool], Bound]  # The last: if all was in view.
# What can befall an environment in `evaluate`, besides being stepped and reset. The first three are
# the report's notes.
CHANGED = "no bound: a wrapper or the agent reaches into the environment"
RESTARTED = "no bound: the environment is reset within the episodes"
RESEEDED = "a wrapper chooses how episodes start, so they are not on the scored sample paths"
STRETCHED = "a step is not one slot"


def exact(problem: Problem, found: ExactCost) -> Report:
    """The report of an exact cost."""
    totals = (found.cost, found.command_rate, found.wasted_rate, found.overflow_rate, 0.0)
    survival = found.survival if "age" in problem.measured else ()
    report = _report(totals, found.mean_age, found.peak_age, survival, ci95=0.0, exact=True)
    return _with_feasibility(report, problem, 1e-9)


def simulated(records: Records) -> Report:
    """The report of simulated episodes."""
    problem, slots, rates = records.problem, records.slots, records.rates
    if not np.isfinite(rates[..., 0]).all():
        raise ValueError("the environment gave a reward that is not finite")
    ages = reduce(operator.add, records.ages) if all(records.ages) else None
    sizes: dict[str, Any] = {"exact": False, "episodes": len(slots), "slots": round(slots.mean())}

    def report_of(own: Floats, sensor: int | None) -> Report:
        ci95 = weighted_mean(own[:, 0], slots)[1]
        means = [weighted_mean(column, slots)[0] for column in own.T]
        if ages is None:
            return _report(means, None, None, (), ci95=ci95, **sizes)
        some = slice(None) if sensor is None else slice(sensor, sensor + 1)
        mean_age, peak_age = ages.mean_age[some].mean(), ages.peak_age[some].mean()
        return _report(means, mean_age, peak_age, ages.survival(sensor), ci95=ci95, **sizes)

    totals = rates.sum(axis=1)
    sensors = range(problem.num_sensors if problem.is_network and not records.subclass else 0)
    per_sensor = tuple(report_of(rates[:, sensor], sensor) for sensor in sensors)
    report = replace(report_of(totals, None), per_sensor=per_sensor)
    if records.subclass:
        report = report.noting(f"no bound: {records.subclass} is not the built-in environment")
    if np.isnan(report.command_rate):
        report = report.noting("only the cost is known: the environment plays slots of its own")
    if 2 * (costly := np.count_nonzero(totals[:, 0])) < len(slots):
        report = report.noting(
            f"only {costly} of {len(slots)} episodes have any cost, so the intervals cannot be "
            "trusted: score more slots"
        )
    margin = np.nan_to_num(weighted_mean(totals[:, 1], slots)[1])
    return _with_feasibility(report, problem, float(margin))


def bound_finder(advance_by: Advance = lambda share: None) -> FindBound:
    """A function that finds each bound once."""

    @cache
    def find(problem: Problem, spans: tuple[Span, ...], is_in_view: bool) -> Bound:
        return baselines_of(problem).bound(spans, is_in_view, advance_by)

    return find


def with_bound(
    report: Report, records: Records, problem: Problem, find: FindBound | None
) -> Report:
    """The report with the bound that holds in spite of the findings, and notes on those.

    Whatever only steps and resets a built-in environment is itself a policy for it, however many
    slots it plays at once, so the bound of that environment's observation holds for it.
    """
    findings, reads = records.findings, records.reads
    report = report.noting(*(each for each in (CHANGED, RESTARTED, RESEEDED) if each in findings))
    is_proven = not (records.subclass or findings & {CHANGED, RESTARTED})
    bound = find(problem, tuple(records.spans), bool(reads)) if find and is_proven else Bound(None)
    if reads:
        report = report.noting(
            f"hidden state was read, through {' and '.join(sorted(reads))}, so only a bound for "
            "policies that see all of it holds"
        )
    is_elsewhere = RESEEDED in findings or (STRETCHED in findings and bound.is_hindsight)
    if bound.by_episode and is_elsewhere:
        bound = Bound(None, note="no bound: it is known only for other slots than were played")
    is_privileged = bool(reads) or CHANGED in findings
    report = replace(report, bound=bound.value, bound_ci95=bound.ci95, privileged=is_privileged)
    report = report.noting(bound.note)
    if report.feasible is False:
        return report
    if bound.value and bound.value > 0 and (report.cost or report.exact):
        ratio, spread = report.cost / bound.value, report.ci95
        if bound.by_episode and not report.exact:  # The delta method, on paired episodes.
            excess = records.costs - ratio * np.array(bound.by_episode)
            spread = weighted_mean(excess, records.slots)[1]
        report = replace(report, gap=ratio - 1, gap_ci95=spread / bound.value)
        if report.cost + 1.5 * spread < bound.value * (1 - 1e-9):
            report = report.noting(
                "the cost is clearly under the bound, which is for the long run: what is saved in "
                "the warm-up, or spent just before the end, can flatter short episodes"
            )
    if is_proven and (theta := baselines_of(problem).theta()) is not None:
        relative = report.cost / theta - 1 if theta else None
        report = replace(report, additive_gap=report.cost - theta, multiplicative_gap=relative)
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
        command_rate=commands,
        wasted_rate=wasted,
        overflow_rate=overflow,
        dropped_rate=dropped,
        mean_age=None if mean_age is None or math.isnan(mean_age) else float(mean_age),
        peak_age=float(peak_age) if peak_age is not None and math.isfinite(peak_age) else None,
        survival=(*shares[:-1], None) if shares and math.isnan(shares[-1]) else tuple(shares),
        **rest,
    )
