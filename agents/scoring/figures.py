"""Reports from exact costs and from simulated episodes, and the bound that belongs with them."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from eh_aoi_env.agents.scoring.episodes import Plan
from eh_aoi_env.agents.scoring.report import Report
from eh_aoi_env.baselines import additive_gap, multiplicative_gap
from eh_aoi_env.baselines.bounds.bound import Bound
from eh_aoi_env.baselines.bounds.draws import HINDSIGHT_NOTE
from eh_aoi_env.baselines.solvers.common import Floats, half_width
from eh_aoi_env.baselines.solvers.exact import ExactCost
from eh_aoi_env.engine.ages import Ages
from eh_aoi_env.scenario import Scenario
from eh_aoi_env.task import Task

FindBound = Callable[[str], Bound]  # Told the observation.
_UNPROVEN = {
    "changed": "no bound: a wrapper or the agent reaches into the environment",
    "restarted": "no bound: the environment is reset within the episodes",
}


class Score(NamedTuple):
    """A report without its bound yet.

    Attributes:
        samples: The episodes' costs, if they were simulated.
        findings: What stands in the way of a bound: a `Meter`'s, "foreign" for a subclass, and
            "stretched" where a step is not one slot.
    """

    report: Report
    samples: Floats | None
    findings: set[str]


def exact_report(result: ExactCost) -> Report:
    """The report of an exact cost."""
    means = (result.cost, result.command_rate, result.wasted_rate, result.overflow_rate, 0.0)
    ages = (result.mean_age, result.peak_age, result.survival)
    return _report(means, *ages, ci95=0.0, exact=True)


def simulated_report(totals: Floats, ages: Ages | None, plan: Plan, *, by_sensor: bool) -> Report:
    """The report of episodes whose `totals` are shaped (episodes, sensors, `TOTALS`)."""
    sizes: dict[str, Any] = {"exact": False, "episodes": plan.episodes, "slots": plan.slots}

    def report(samples: Floats, sensor: int | None) -> Report:
        own: tuple[Any, ...] = (None, None, ())
        if ages is not None:
            some = slice(None) if sensor is None else slice(sensor, sensor + 1)
            own = (ages.mean_age[some].mean(), ages.peak_age[some].mean(), ages.survival(sensor))
        return _report(samples.mean(axis=0), *own, ci95=half_width(samples[:, 0]), **sizes)

    sensors = range(totals.shape[1] if by_sensor else 0)
    per_sensor = tuple(report(totals[:, sensor], sensor) for sensor in sensors)
    return replace(report(totals.sum(axis=1), None), per_sensor=per_sensor)


def _report(
    means: Iterable[float],
    mean_age: Any,
    peak_age: Any,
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


def with_bound(score: Score, task: Task, find: FindBound | None) -> Report:
    """The report with the bound that holds in spite of the findings, and notes on those.

    Whatever only steps and resets a stock environment is itself a policy for it, however many
    slots it plays at once, so the bound of that environment's observation holds for it.
    """
    report, samples, findings = score
    notes = [note for finding, note in _UNPROVEN.items() if finding in findings]
    is_stock = not notes and "foreign" not in findings
    is_peeking = "peeked" in findings
    bound = find("state" if is_peeking else task.layout.kind) if find and is_stock else Bound(None)
    if is_peeking:
        notes.append("hidden state was read, so only a bound for policies that see all of it holds")
    if "reseeded" in findings:
        notes.append("a wrapper chooses how episodes start, so they are not on the scored luck")
    if bound.by_episode and (
        "reseeded" in findings or ("stretched" in findings and bound.note == HINDSIGHT_NOTE)
    ):
        bound = Bound(None, note="no bound: it is known only for other slots than were played")
    report = replace(
        report,
        bound=bound.value,
        bound_ci95=bound.ci95,
        privileged=is_peeking or "changed" in findings,
        notes=(*report.notes, *notes, *filter(None, [bound.note])),
    )
    if bound.value and bound.value > 0:
        ratio, spread = report.cost / bound.value, report.ci95
        if bound.by_episode and samples is not None:  # The delta method, on paired episodes.
            spread = half_width(samples - ratio * np.array(bound.by_episode))
        report = replace(report, gap=ratio - 1, gap_ci95=spread / bound.value)
    scenario = task.scenario
    if is_stock and isinstance(scenario, Scenario) and scenario.is_paper:
        gaps = (additive_gap(report.cost, scenario), multiplicative_gap(report.cost, scenario))
        return replace(report, additive_gap=gaps[0], multiplicative_gap=gaps[1])
    return report
