"""A sweep's rows, pooled over the seeds."""

import math
from collections.abc import Iterable
from statistics import fmean
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from eh_aoi_env import markup
from eh_aoi_env.baselines.intervals import half_width
from eh_aoi_env.experiments.sweep.output import Row


class Estimate(NamedTuple):
    """A mean over the seeds, and half the width of its 95% interval."""

    mean: float
    ci95: float

    def __str__(self) -> str:
        digits = 4 if self.mean < 100 else 1
        return f"{self.mean:.{digits}f}" + (f" ±{self.ci95:.{digits}f}" if self.ci95 else "")


class Summary:
    """Each agent's cost in each scenario, and each scenario's bound.

    An agent's name carries * if it sees more than a scenario shows, and † if its training did.
    """

    def __init__(self, rows: list[Row]) -> None:
        by_agent, by_scenario = _grouped(rows, "agent"), _grouped(rows, "scenario")
        self.scenarios = list(by_scenario)
        self.costs: dict[str, dict[str, Estimate]] = {}
        self.failed: dict[tuple[str, str], int] = {}
        self.notes = ["± is a 95% interval. Costs without it are exact."]
        if any(row["privileged"] for row in rows):
            self.notes.append("* Privileged: it sees more than the scenario's observation shows.")
        for agent, own in by_agent.items():
            read = dict.fromkeys(filter(None, (row["privileged_training"] for row in own)))
            name = agent + "*" * any(row["privileged"] for row in own) + "†" * bool(read)
            name += " " * sum(other.rstrip() == name for other in self.costs)
            if read:
                self.notes.append(f"† Privileged training: {agent} used {'; '.join(read)}.")
            self.costs[name] = {}
            for scenario, seeds in _grouped(own, "scenario").items():
                scored = [row for row in seeds if row["cost"] is not None]
                self.failed[name, scenario] = len(seeds) - len(scored)
                if scored:
                    self.costs[name][scenario] = _cost(scored)
        bounds = {scenario: _bound(own) for scenario, own in by_scenario.items()}
        self.bounds = {scenario: bound for scenario, bound in bounds.items() if bound}

    def table(self) -> markup.Table:
        """A row for each scenario."""

        def cell(agent: str, scenario: str) -> str:
            failed = self.failed.get((agent, scenario))
            text = str(self.costs[agent].get(scenario, ""))
            return f"{text} ({failed} failed)".strip() if failed else text

        rows = [
            [name, *(cell(agent, name) for agent in self.costs), str(self.bounds.get(name, ""))]
            for name in self.scenarios
        ]
        return markup.Table(["scenario", *self.costs, "bound"], rows, self.notes)


def _grouped(rows: Iterable[Row], column: str) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[column], []).append(row)
    return groups


def _cost(rows: list[Row]) -> Estimate:
    """Trained agents differ from seed to seed. A policy's seeds differ only in their noise."""
    if len(rows) > 1 and any(row["recipe"] for row in rows):
        costs = np.array([row["cost"] for row in rows])
        return Estimate(float(costs.mean()), half_width(costs))
    return _pooled(rows, "cost", "ci95")


def _bound(rows: list[Row]) -> Estimate | None:
    """The bound of the agents that are not privileged, or else of those that are."""
    bounded = [row for row in rows if row["bound"] is not None]
    fair = [row for row in bounded if not row["privileged"]] or bounded
    lowest = {row["seed"]: row for row in sorted(fair, key=lambda row: -row["bound"])}
    return _pooled(list(lowest.values()), "bound", "bound_ci95") if fair else None


def _pooled(rows: list[Row], value: str, ci95: str) -> Estimate:
    """The estimate from all the rows' episodes together. Each row's interval gives its variance."""
    means, widths = np.array([(row[value], row[ci95] or 0.0) for row in rows]).T
    if not widths.any():
        return Estimate(fmean(means), 0.0)
    counts = np.array([max(row["episodes"] or 0, 2) for row in rows])
    mean, total = np.average(means, weights=counts), counts.sum()
    variances = counts * (widths / stdtrit(counts - 1, 0.975)) ** 2
    squares = (counts - 1) @ variances + counts @ (means - mean) ** 2
    spread = stdtrit(total - 1, 0.975) * math.sqrt(squares / (total - 1) / total)
    return Estimate(float(mean), float(spread))
