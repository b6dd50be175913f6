"""Learners' costs as gaps to the bound, beside the best reference's, and the tables of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.baselines.solvers.common import Floats
from eh_aoi_env.experiments.benchmark import aggregates
from eh_aoi_env.experiments.benchmark.aggregates import Interval
from eh_aoi_env.experiments.benchmark.results import Reference, Results, Trial
from eh_aoi_env.experiments.benchmark.suite import SUITE_VERSION, SuiteTask

BEST_REFERENCE = "best reference"


class Table(NamedTuple):
    """Text, as `markup` takes it."""

    headings: list[str]
    rows: list[list[str]]
    notes: list[str]


@dataclass(frozen=True)
class Entrant:
    """A learner, or the best reference. Its arrays are shaped (tasks, seeds)."""

    name: str
    costs: Floats
    bounds: Floats
    failed: NDArray[np.bool_]
    privileged: tuple[str, ...] = ()  # What any of its training read.
    results: Results | None = None

    @property
    def label(self) -> str:
        """Its name, with a dagger if it is privileged."""
        return self.name + "†" * bool(self.privileged)

    @property
    def gaps(self) -> Floats:
        """The optimality gaps, `cost / bound - 1`."""
        return self.costs / self.bounds - 1

    @cached_property
    def iqm(self) -> Interval:
        """The interquartile mean of the gaps."""
        return aggregates.interquartile_mean(self.gaps)


class Standings:
    """Every learner on the same tasks. A failed run costs what never commanding does."""

    def __init__(
        self,
        tasks: list[SuiteTask],
        learners: list[Results],
        references: list[Reference],
        quick: bool,
    ) -> None:
        self.tasks, self.quick = tasks, quick
        seeds = range(max(each.seeds for each in learners))
        known = {(each.task, each.policy, each.seed): each for each in references}
        # For each task, by policy, a `Reference` for each seed.
        by_task = [
            {name: [known[task.name, name, seed] for seed in seeds] for name in task.references}
            for task in tasks
        ]
        self.reference_costs = [
            {name: np.array([each.cost for each in row]) for name, row in own.items()}
            for own in by_task
        ]
        self.best = [min(own, key=lambda name: own[name].mean()) for own in self.reference_costs]
        pairs = zip(self.reference_costs, self.best, strict=True)
        costs = np.array([own[name] for own, name in pairs])
        bounds = np.array([[each.bound for each in next(iter(own.values()))] for own in by_task])
        self.reference = Entrant(BEST_REFERENCE, costs, bounds, np.zeros(costs.shape, bool))
        self.learners = [self._entrant(each) for each in learners]
        self.entrants = [*self.learners, self.reference]

    @property
    def title(self) -> str:
        """Which suite this is."""
        return f"eh-aoi benchmark, suite {SUITE_VERSION}" + ", quick" * self.quick

    def gaps_table(self) -> Table:
        """A row for each task, and one for the interquartile mean."""
        rows = []
        for index, task in enumerate(self.tasks):
            cells = [_cell(each.gaps[index], each.failed[index]) for each in self.entrants]
            rows.append([task.name, *cells[:-1], f"{cells[-1]} ({self.best[index]})"])
        rows.append(["IQM", *(str(each.iqm) for each in self.entrants)])
        notes = [
            f"{self.title}: gaps to the lower bound, as means over the seeds with 95% intervals.",
            f"IQM is the interquartile mean of the runs of these {len(self.tasks)} tasks.",
        ]
        return Table(["task", *(each.label for each in self.entrants)], rows, notes + self._notes())

    def excess_table(self) -> Table:
        """How much more each learner costs than the best reference, on the same sample paths."""
        rows = [
            [
                task.name,
                *(_cell(self._excess(each)[index], each.failed[index]) for each in self.learners),
            ]
            for index, task in enumerate(self.tasks)
        ]
        return Table(["task", *(each.label for each in self.learners)], rows, self._notes())

    def costs_table(self) -> Table:
        """The mean costs behind the gaps, with every reference and the bound."""
        rows = []
        for index, (task, own) in enumerate(zip(self.tasks, self.reference_costs, strict=True)):
            costs = [f"{each.costs[index].mean():#.4g}" for each in self.learners]
            references = ", ".join(f"{name} {values.mean():#.4g}" for name, values in own.items())
            rows.append(
                [task.name, *costs, references, f"{self.reference.bounds[index].mean():#.4g}"]
            )
        headings = ["task", *(each.label for each in self.learners), "references", "bound"]
        return Table(headings, rows, self._notes())

    def run_rows(self) -> list[dict[str, Any]]:
        """A tidy row for each run."""
        return [
            {"learner": each.name, "task": run.task, "seed": run.seed}
            | {"cost": float(each.costs[index, run.seed]), "ci95": run.ci95}
            | {"bound": float(each.bounds[index, run.seed])}
            | {"gap": float(each.gaps[index, run.seed]), "reference": self.best[index]}
            | {"reference_gap": float(self.reference.gaps[index, run.seed])}
            | {"privileged": "; ".join(run.privileged), "error": run.error}
            | {"steps": run.steps, "budget": self.tasks[index].steps}
            | {"cpu_seconds": run.cpu_seconds, "run": run.run, "notes": "; ".join(run.notes)}
            | {"suite": SUITE_VERSION, "quick": self.quick}
            for each in self.learners
            for index in range(len(self.tasks))
            for run in self.runs(each, index)
        ]

    def summary_rows(self) -> list[dict[str, Any]]:
        """A tidy row for each cell of the table of gaps."""
        rows = []
        for each in self.entrants:
            means = [*map(aggregates.mean, each.gaps), each.iqm]
            excess = self._excess(each)
            excesses = [*map(aggregates.mean, excess), aggregates.interquartile_mean(excess)]
            failed = [*each.failed.sum(axis=1), each.failed.sum()]
            names = [*(task.name for task in self.tasks), "IQM"]
            rows += [
                {"learner": each.name, "task": name, "gap": mean.value, "ci95": mean.ci95}
                | {"excess": over.value, "excess_ci95": over.ci95}
                | {"seeds": each.gaps.shape[1], "failed": int(count)}
                | {"privileged": "; ".join(each.privileged)}
                | {"suite": SUITE_VERSION, "quick": self.quick}
                for name, mean, over, count in zip(names, means, excesses, failed, strict=True)
            ]
        return rows

    def runs(self, entrant: Entrant, index: int) -> list[Trial]:
        """A learner's runs of one task."""
        return entrant.results.on(self.tasks[index].name) if entrant.results else []

    def _entrant(self, results: Results) -> Entrant:
        runs = [results.on(task.name) for task in self.tasks]
        failed = np.array([[run.cost is None for run in own] for own in runs])
        costs = np.array(
            [
                [task.silent_cost if run.cost is None else run.cost for run in own]
                for task, own in zip(self.tasks, runs, strict=True)
            ]
        )
        read = sorted({what for own in runs for run in own for what in run.privileged})
        bounds = self.reference.bounds[:, : results.seeds]
        return Entrant(results.name, costs, bounds, failed, tuple(read), results)

    def _excess(self, entrant: Entrant) -> Floats:
        return entrant.costs / self.reference.costs[:, : entrant.costs.shape[1]] - 1

    def _notes(self) -> list[str]:
        notes = [
            f"† Privileged training: {each.name} read {' and '.join(each.privileged)}."
            for each in self.learners
            if each.privileged
        ]
        if any(each.failed.any() for each in self.learners):
            notes.append("A failed run is given the cost of never commanding.")
        return notes


def _cell(by_seed: Floats, failed: NDArray[np.bool_]) -> str:
    if failed.all():
        return "failed"
    text = str(aggregates.mean(by_seed))
    return f"{text} ({failed.sum()} failed)" if failed.any() else text
