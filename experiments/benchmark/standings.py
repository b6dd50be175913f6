"""Learners' measured costs as costs, differences, gaps and scores, beside the references'.

Every agent of a run meets the same sample paths. So the best reference, whose long-run cost is
known, is a control variate: an agent's cost is that long-run cost, plus how much more than the best
reference it paid on those paths. Suite 1 has no long-run cost but each run's own.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from eh_aoi_env.agents.training.step_counter import REPLAYS, SOLVERS
from eh_aoi_env.arrays import Flags, Floats
from eh_aoi_env.experiments.benchmark import aggregates
from eh_aoi_env.experiments.benchmark.aggregates import Interval
from eh_aoi_env.experiments.benchmark.results import Curve, Reference, Results, Trial
from eh_aoi_env.experiments.benchmark.suite import SuiteTask

BASELINE, BEST_REFERENCE = "CN", "best reference"
_SIGNS = {REPLAYS: "‡", SOLVERS: "§"}  # Any other mark is a "†".


class TaskReferences:
    """One task's references.

    Attributes:
        best: The best reference's row for each seed.
        baseline: The same for CN or WUGC-CN. It is empty where the task has neither.
        long_run: For each seed, the row with the bound and the best reference's long-run cost.
        cost_ci95, gap_ci95: The error of that row, where all the seeds share it.
    """

    def __init__(self, entry: SuiteTask, references: list[Reference], seeds: int) -> None:
        known = {(each.policy, each.seed): each for each in references if each.task == entry.name}
        rows = [[known[name, seed] for seed in range(seeds)] for name in entry.references]
        self.entry, self.best, self.baseline = entry, rows[0], rows[1] if rows[1:] else []
        self.long_run, self.cost_ci95, self.gap_ci95 = self.best, 0.0, 0.0
        if entry.is_paired:
            shared = known[entry.references[0], None]
            self.long_run = [shared] * seeds
            self.cost_ci95, self.gap_ci95 = shared.ci95, shared.gap_ci95 or 0.0

    @property
    def bound(self) -> Interval:
        """The lower bound, as a mean over the seeds."""
        bounds = _column(self.long_run, "bound")
        return Interval(float(bounds.mean()), self.long_run[0].bound_ci95)


class Standing:
    """One agent on one task. Each array has an entry for each seed.

    Attributes:
        costs: The long-run costs. A failed run costs what never commanding does.
        differences: The cost less CN's or WUGC-CN's, or `None` where the task has neither.
        excesses: The cost over the best reference's, less 1.
        gaps: The optimality gaps, `cost / bound - 1`.
        scores: The best reference's cost over the agent's. A failed run scores 0.
        overuse: The share of slots by which the commands go over the task's budget.
    """

    def __init__(self, runs: list[Trial], references: TaskReferences) -> None:
        self.runs, self.references, entry = runs, references, references.entry
        best, long_run = references.best[: len(runs)], references.long_run[: len(runs)]
        paid, level = _column(best, "cost"), _column(long_run, "cost")
        self.failed: Flags = np.array([run.cost is None for run in runs])
        # The best reference spends a budget exactly, so its rate is a control variate too.
        beyond = _column(runs, "command_rate") - _column(best, "command_rate")
        self.overuse = np.maximum(beyond, 0.0) * bool(entry.overuse_price)
        measured = _column(runs, "cost") + entry.overuse_price * self.overuse
        if self.failed.any():
            measured[self.failed] = entry.silent_cost - (level - paid)[self.failed]

        self.costs, self.bounds = measured + (level - paid), _column(long_run, "bound")
        self.excesses = np.round((measured - paid) / level, 12)  # Sums differ in their last bits.
        self.gaps = self.costs / self.bounds - 1
        self.scores = np.where(self.failed, 0.0, 1 / (1 + self.excesses))
        baseline = references.baseline[: len(runs)]
        self.differences = measured - _column(baseline, "cost") if baseline else None

    def means(self) -> dict[str, Interval]:
        """Each figure's mean over the seeds."""
        found = {
            "cost": aggregates.mean(self.costs, self.references.cost_ci95),
            "excess": aggregates.mean(self.excesses),
            "gap": aggregates.mean(self.gaps, self.references.gap_ci95),
            "score": aggregates.mean(self.scores),
        }
        if self.differences is not None:
            found["difference"] = aggregates.mean(self.differences)
        return found

    def curves(self) -> list[Curve]:
        """The learning curve of each run that did not fail, with the same control variate."""
        curves = []
        for run in (run for run in self.runs if run.cost is not None and run.curve):
            paid = self.references.best[run.seed].checkpoint_cost
            shift = 0.0 if paid is None else self.references.long_run[run.seed].cost - paid
            last = (run.curve[-1][0], float(self.costs[run.seed]))
            curves.append([*((steps, cost + shift) for steps, cost in run.curve[:-1]), last])
        return curves


@dataclass(frozen=True)
class Entrant:
    """A learner, CN, or the best reference, with its standing on each task that it ran."""

    name: str
    on: dict[str, Standing]
    results: Results | None = None  # Of a learner.

    @cached_property
    def privileged(self) -> list[str]:
        """What any of its training used that a deployed node, or a model-free learner, lacks."""
        runs = (run for own in self.on.values() for run in own.runs)
        return sorted({mark for run in runs for mark in run.privileged})

    @property
    def signs(self) -> str:
        """A sign for each kind of mark."""
        own = {_SIGNS.get(mark, "†") for mark in self.privileged}
        return "".join(sign for sign in "†‡§" if sign in own)

    @property
    def label(self) -> str:
        """Its name and signs."""
        return self.name + self.signs

    def every(self, figure: str) -> Any:
        """One of `Standing`'s arrays for each of its tasks, shaped (tasks, seeds)."""
        return np.array([getattr(own, figure) for own in self.on.values()])

    @cached_property
    def iqm(self) -> Interval:
        """The interquartile mean of the gaps: suite 1's summary."""
        return aggregates.interquartile_mean(self.every("gaps"))

    @property
    def worst_task(self) -> str:
        """The task of its lowest mean score."""
        return min(self.on, key=lambda task: self.on[task].scores.mean())

    @cached_property
    def scores(self) -> dict[str, Interval]:
        """The mean, the interquartile mean and the worst task's mean of its scores."""
        return {
            "mean": aggregates.overall_mean(self.every("scores")),
            "IQM": aggregates.interquartile_mean(self.every("scores")),
            "worst": aggregates.mean(self.on[self.worst_task].scores),
        }


class Standings:
    """Every learner and reference on the same tasks of one suite.

    Attributes:
        references: Each task's, by its name.
        entrants: The `learners`, then the `baseline` if any task has one, then the best
            `reference`.
    """

    def __init__(
        self,
        tasks: list[SuiteTask],
        learners: list[Results],
        references: list[Reference],
        seeds: int,
        quick: bool,
    ) -> None:
        self.tasks, self.quick = tasks, quick
        self.suite, self.is_paired = tasks[0].suite, tasks[0].is_paired
        self.references = {each.name: TaskReferences(each, references, seeds) for each in tasks}

        def entrant(name: str, runs: dict[str, list[Trial]], own: Results | None = None) -> Entrant:
            on = {t: Standing(runs[t], each) for t, each in self.references.items() if runs[t]}
            return Entrant(name, on, own)

        names = self.references
        self.learners = [entrant(x.name, {t: x.on(t) for t in names}, x) for x in learners]
        self.baseline = entrant(BASELINE, {t: _as_runs(names[t].baseline) for t in names})
        self.reference = entrant(BEST_REFERENCE, {t: _as_runs(names[t].best) for t in names})
        self.entrants = [x for x in (*self.learners, self.baseline, self.reference) if x.on]

    @property
    def title(self) -> str:
        """Which suite this is."""
        return f"eh-aoi benchmark, suite {self.suite}" + ", quick" * self.quick

    def run_rows(self) -> list[dict[str, Any]]:
        """A tidy row for each run of each learner."""
        return [
            self._run_row(each.name, own, run)
            for each in self.learners
            for own in each.on.values()
            for run in own.runs
        ]

    def summary_rows(self) -> list[dict[str, Any]]:
        """A tidy row for each entrant on each task, and for each summary over its tasks."""
        rows = []
        for each in self.entrants:
            figures = {task: own.means() for task, own in each.on.items()}
            summaries = each.scores if self.is_paired else {"IQM": each.scores["IQM"]}
            figures |= {name: {"score": score} for name, score in summaries.items()}
            excess = aggregates.interquartile_mean(each.every("excesses"))
            figures["IQM"] |= {"gap": each.iqm, "excess": excess}
            for task, found in figures.items():
                row: dict[str, Any] = {"learner": each.name, "task": task}
                for name in ("gap", "excess", "cost", "difference", "score"):
                    error = "ci95" if name == "gap" else f"{name}_ci95"
                    row[name], row[error] = found.get(name, (None, None))
                failed = each.on[task].failed if task in each.on else each.every("failed")
                row |= {"tasks": 1 if task in each.on else len(each.on), "seeds": failed.shape[-1]}
                row |= {"failed": int(failed.sum()), "privileged": "; ".join(each.privileged)}
                rows.append(row | {"suite": self.suite, "quick": self.quick})
        return rows

    def _run_row(self, learner: str, own: Standing, run: Trial) -> dict[str, Any]:
        entry, seed = own.references.entry, run.seed
        return (
            {"learner": learner, "task": run.task, "seed": seed}
            | {"cost": float(own.costs[seed]), "measured_cost": run.cost, "ci95": run.ci95}
            | {"bound": float(own.bounds[seed]), "gap": float(own.gaps[seed])}
            | {"reference": entry.references[0]}
            | {"reference_gap": float(self.reference.on[run.task].gaps[seed])}
            | {"excess": float(own.excesses[seed]), "score": float(own.scores[seed])}
            | {"difference": None if own.differences is None else float(own.differences[seed])}
            | {"overuse": float(own.overuse[seed])}
            | {"privileged": "; ".join(run.privileged), "error": run.error}
            | {"steps": run.steps, "budget": entry.steps}
            | {"cpu_seconds": run.cpu_seconds, "run": run.run, "notes": "; ".join(run.notes)}
            | {"environment": entry.environment, "suite": self.suite, "quick": self.quick}
        )


def _column(rows: list[Reference] | list[Trial], name: str) -> Floats:
    """One field of each row. `None` becomes NaN."""
    return np.array([getattr(row, name) for row in rows], np.float64)


def _as_runs(rows: list[Reference]) -> list[Trial]:
    return [Trial(x.task, seed, x.cost, x.ci95, x.command_rate) for seed, x in enumerate(rows)]
