"""The `Baselines` of the built-in sensor, and of networks of them."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.arrays import Flags, Floats, Observations
from eh_aoi_env.baselines import budget, catalog, scheduler
from eh_aoi_env.baselines.belief_policy import Planner
from eh_aoi_env.baselines.bounds.strongest import find_bound, with_price
from eh_aoi_env.baselines.bounds.theta import theta
from eh_aoi_env.baselines.interface import (
    Advance,
    Baselines,
    Bound,
    Decide,
    Grid,
    Lottery,
    Policy,
    Span,
)
from eh_aoi_env.baselines.policies.drawn_oracle import DrawnOracle, has_drawn_oracle
from eh_aoi_env.baselines.policies.network_opt import JointPolicy
from eh_aoi_env.baselines.policies.planner import SAME_SPAN_NOTE, has_seen
from eh_aoi_env.baselines.scheduler import Scheduler
from eh_aoi_env.baselines.solvers.exact import ExactCost, exact_cost, is_exact
from eh_aoi_env.baselines.solvers.sensor_arms import network_bound
from eh_aoi_env.baselines.solvers.simulation import simulate_sensors
from eh_aoi_env.baselines.table import Table, extended
from eh_aoi_env.baselines.tabulating import sensor_grid, stall_probes, table_of
from eh_aoi_env.engine.ages import Ages
from eh_aoi_env.problem import Problem
from eh_aoi_env.scenario import Scenario
from eh_aoi_env.task import Task

# How much each observation can tell a policy that remembers.
_INFORMATION = {"nbsi": 0, "pbsi": 2, "raw": 2, "belief": 2, "ebsi": 4, "state": 6}
# The observations that hold all of another's columns, or enough to work them out.
_SERVED_BY = {"pbsi": ("pbsi", "raw"), "ebsi": ("ebsi", "state"), "state": ("state",)}
_MEET_A_BUDGET = ("pbsi-opt", "ebsi-opt", "oft", "oracle", "planner")


class SensorBaselines(Baselines):
    """See `Baselines`."""

    problem: Task

    def references(self) -> list[str]:
        scenario = self.problem.scenario
        return catalog.references(scenario) + ["oracle"] * has_drawn_oracle(scenario)

    def strongest(self) -> str:
        task = self.problem
        if task.is_network:
            return "planner" if "planner" in self.references() else "index"
        if task.observation == "state" and "oracle" in catalog.references(task.scenario):
            return "oracle"
        if not task.scenario.is_iid:
            return "oft-tuned" if task.observation == "nbsi" else "planner"
        others = {"nbsi": "oft", "ebsi": "ebsi-opt", "state": "ebsi-opt"}
        return others.get(task.observation, "pbsi-opt")

    def view_for(self, name: str) -> Task:
        return replace(self.problem, layout=catalog.layout_for(name, self.problem))

    def information(self, name: str | None = None) -> int:
        own = _INFORMATION[self.problem.observation]
        if name is None:
            return own
        view, needed = self.view_for(name), catalog.lookup(name, self.problem.scenario).observation
        is_told = view.layout.time_of_day > self.problem.layout.time_of_day or (
            name == "oracle" and has_drawn_oracle(view.scenario)
        )
        return max(min(_INFORMATION[needed], _INFORMATION[view.observation]), (own + 1) * is_told)

    def solve(self, name: str, **options: Any) -> tuple[Policy, tuple[str, ...]]:
        task, spans = self.problem, options.pop("spans", None)
        if name == "oracle" and spans and has_drawn_oracle(task.scenario):
            oracle = DrawnOracle(task.network.sensors[0], [span.episode for span in spans])
            return oracle, ("told each episode's drawn keywords",)
        if name != "oracle":  # What it needs depends on the scenario.
            self._check_observation(name, catalog.lookup(name, task.scenario).observation)
        if name == "planner":
            options = {"clock": task.layout.time_of_day} | options
        if task.budget and name in _MEET_A_BUDGET:
            return self._within_budget(name, options), catalog.notes_on(name, task)
        return catalog.solve(name, task.scenario, **options), catalog.notes_on(name, task)

    def _within_budget(self, name: str, options: dict[str, Any]) -> Policy:
        """`command_cost` is a price on commands, so the solvers serve as they are."""
        task, (sensor,) = self.problem, self.problem.sensors
        policy_at = cache(lambda price: catalog.solve(name, with_price(sensor, price), **options))
        price = network_bound(task.network, budget=task.budget).price

        def act(policy: Policy) -> budget.Act:
            return lambda seen, state, starts, rng: self.act(
                policy, seen, state, starts, Lottery(rng, 0, 0)
            )

        def rate_of(table: Any) -> float:
            return exact_cost(sensor, table).command_rate

        is_table = isinstance(policy_at(price), Table)
        exact_rate = rate_of if is_table and is_exact(sensor) else None
        mix = _mixed if is_table else None
        return budget.meeting(task, policy_at, mix, exact_rate, act, price)

    def check(self, name: str, policy: Policy) -> None:
        self._check_observation(name, policy.observation, exactly=isinstance(policy, Scheduler))
        needs_clock = isinstance(policy, Planner) and policy.needs_clock
        if needs_clock and "hour" not in self.problem.columns:
            raise ValueError(f"{name} needs an environment made with time_of_day=True")

    def _check_observation(self, name: str, needed: str, exactly: bool = False) -> None:
        kind = self.problem.observation
        if needed not in ("nbsi", kind) and (exactly or kind not in _SERVED_BY.get(needed, ())):
            raise ValueError(
                f"{name} needs an environment made with observation={needed!r}, not {kind!r}"
            )

    def adopt(
        self, name: str, policy: Policy, notes: tuple[str, ...], solved_for: Problem | None
    ) -> tuple[Policy, Problem, tuple[str, ...]]:
        task, notes = self.problem, tuple(note for note in notes if note != SAME_SPAN_NOTE)
        if not isinstance(policy, Table | Scheduler | Planner | JointPolicy | DrawnOracle):
            raise ValueError(f"{name} was solved for a system, not for the built-in sensor")
        if isinstance(policy, Planner) and has_seen(policy, task.scenario):
            notes += (SAME_SPAN_NOTE,)
        size = len(getattr(policy, "kind_of", [0]))
        if not (solved_for.is_network if solved_for else size > 1 or isinstance(policy, Scheduler)):
            return policy, task.alone(), notes
        if not task.is_network or task.num_sensors != size:
            raise ValueError(f"{name} was solved for a network of {size} sensors")
        if isinstance(policy, Planner):
            policy = replace(policy, max_updates=task.max_updates)
        elif isinstance(policy, Scheduler):
            policy = policy._replace(max_updates=task.max_updates)
        elif isinstance(policy, JointPolicy) and task.max_updates < policy.max_updates:
            raise ValueError(f"{name} was solved for max_updates={policy.max_updates}")
        return policy, task, notes

    def act(
        self,
        policy: Policy,
        observations: Observations,
        state: Any,
        starts: Flags,
        lottery: Lottery,
    ) -> tuple[NDArray[Any], object]:
        seen: dict[str, NDArray[Any]] = self.problem.split(observations)
        if isinstance(policy, Planner):
            if state is None and policy.observation != "state" and (seen["age"] > 1).any():
                warnings.warn(
                    "planner has memory, but got no state in mid-episode: call "
                    "`action, state = agent.predict(observation, state)`",
                    stacklevel=4,
                )
            return policy.commands(seen, state, starts)
        if isinstance(policy, DrawnOracle):
            return policy.commands(seen, state)
        if isinstance(policy, JointPolicy):
            return policy.commands(seen), None
        if isinstance(policy, Scheduler):
            return scheduler.commands(policy, seen, lottery.key, lottery.call), None
        assert isinstance(policy, Table)
        if "reported" in seen:  # A table reads only whether the AoFBL is above 0.
            spent = seen["failures"] * self.problem.network.sensors[0].update_energy
            seen |= {"inferred": seen["reported"] - spent, "aofbl": seen["reported"] < spent}
        probabilities = policy.chances(seen)
        return np.asarray(lottery.rng.random(probabilities.shape) < probabilities), None

    def bound(self, spans: Sequence[Span], fully_observed: bool, advance_by: Advance) -> Bound:
        task = self.problem
        observation = "state" if fully_observed else task.observation
        return find_bound(task.scenario.afresh(), observation, spans, advance_by, task.budget)

    def exact(self, policy: Policy) -> ExactCost | None:
        scenario = self.problem.scenario
        if not (type(policy) is Table and isinstance(scenario, Scenario) and is_exact(scenario)):
            return None
        return exact_cost(scenario, policy)

    def simulate(
        self, policy: Policy, spans: Sequence[Span], seed: int, advance_by: Advance
    ) -> tuple[Floats, Ages] | None:
        first = spans[0]
        if type(policy) is not Scheduler or any(span[1:] != first[1:] for span in spans):
            return None
        sizes = {"episodes": len(spans), "slots": first.slots, "warmup": first.warmup}
        network = self.problem.network
        return simulate_sensors(network, policy, seed=seed, advance_by=advance_by, **sizes)

    def idle_cost(self) -> float:
        return sum(
            each.weight * each.num_users * each.iid.request_prob * float(each.age_costs[-1])
            for each in self.problem.sensors
        )

    def tabulate(self, decide: Decide, ages: int | None) -> Table:
        return table_of(decide, self.problem, ages)

    def grid(self, hour: float) -> Grid:
        return sensor_grid(self.problem, hour)

    def describe(self) -> str:
        task = self.problem
        harvest = sum(sensor.mean_harvest for sensor in task.network.sensors)
        name = "The default sensor" if task.scenario == Scenario() else repr(task.scenario)
        typically = " at the median" * any(kind.ranges is not None for kind in task.network.kinds)
        view = task.view + (f" and budget={task.budget:g}" if task.budget else "")
        return f"{name}, which harvests {harvest:.4g} units a slot{typically}, with {view}."

    def theta(self) -> float | None:
        return None if self.problem.is_network else theta(self.problem.network.sensors[0])

    def stall_probes(self) -> dict[str, Observations]:
        return {} if self.problem.is_network else stall_probes(self.problem)

    def updates_per_slot(self) -> float:
        sensor = self.problem.network.sensors[0]
        if self.problem.is_network or sensor.max_age == 1 or not sensor.iid.success_prob:
            return 0.0
        return sensor.mean_harvest * sensor.iid.request_prob / sensor.update_energy


def _mixed(first: Any, second: Any, share: float) -> Table:
    """The table that follows `first` with probability `share` in each slot, and else `second`."""
    shape = np.maximum(first.command.shape, second.command.shape)
    one, other = extended(first.command, *shape), extended(second.command, *shape)
    wider = max(first, second, key=lambda each: each.command.shape[1])
    return replace(wider, command=share * one + (1 - share) * other)  # type: ignore[no-any-return]
