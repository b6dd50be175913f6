"""The `Baselines` of a system, and of networks of them."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.arrays import Flags, Observations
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
from eh_aoi_env.baselines.solvers.common import ConvergenceError
from eh_aoi_env.baselines.solvers.exact import ExactCost
from eh_aoi_env.baselines.systems import references
from eh_aoi_env.baselines.systems.mdp import mdp_of
from eh_aoi_env.baselines.systems.policy import Reader, SystemPolicy
from eh_aoi_env.baselines.systems.references import hides_state
from eh_aoi_env.baselines.tabulating import MAX_MAP_VALUES
from eh_aoi_env.problem import Problem
from eh_aoi_env.systems.enumeration import tables_of
from eh_aoi_env.systems.problem import SystemProblem
from eh_aoi_env.systems.system import System

# Each policy's solver and description. Those of `_SEE_ALL` read the whole state.
POLICIES: dict[str, tuple[Callable[..., SystemPolicy], str]] = {
    "planner": (references.optimum, "Plans on the posterior of the hidden fields"),
    "oracle": (references.optimum, "The optimum with the whole state in view"),
    "greedy": (partial(references.blind, True), "Always takes action 1"),
    "random": (partial(references.blind, False), "Takes each action equally often"),
    "index": (references.index, "In a network, the highest priced gains"),
    "whittle": (references.whittle, "In a network with two actions, the highest Whittle indices"),
    "relax-truncate": (
        references.relax_truncate,
        "In a network, priced optima with a lottery for places",
    ),
    "network-opt": (references.network_opt, "The joint optimum of a small network"),
}
_SINGLE = ("planner", "oracle", "greedy", "random")
_NETWORK = ("index", "whittle", "relax-truncate", "network-opt", "random")
_SEE_ALL = ("oracle", "network-opt")
_WHITTLE_NOTE = "not indexable: each state has its highest crossing price"
_REWARD_NOTE = "the bound is for policies that ignore the reward, which here tells of hidden fields"


class SystemBaselines(Baselines):
    """See `Baselines`."""

    problem: SystemProblem

    def references(self) -> list[str]:
        problem, hides = self.problem, hides_state(self.problem)
        applies = {"planner": hides, "whittle": problem.num_actions == 2}
        applies["oracle"] = not hides or problem.state_width > 0  # It reads the state, as numbers.
        applies["network-opt"] = problem.is_network and applies["oracle"] and self._is_small()
        return [n for n in (_NETWORK if problem.is_network else _SINGLE) if applies.get(n, True)]

    def strongest(self) -> str:
        is_optimal = "network-opt" in self.references() and not hides_state(self.problem)
        return "network-opt" if is_optimal else self.references()[0]

    def view_for(self, name: str) -> SystemProblem:
        problem = self.problem
        checks.choice("policy for a system", name, _NETWORK if problem.is_network else _SINGLE)
        is_whole = problem.is_fully_observed or (name in _SEE_ALL and hides_state(problem))
        return replace(problem, observation="state" if is_whole else "observed")

    def information(self, name: str | None = None) -> int:
        return int(name in _SEE_ALL or not hides_state(self.problem))

    def solve(self, name: str, **options: object) -> tuple[Policy, tuple[str, ...]]:
        view = self.view_for(name)
        if view.is_fully_observed > self.problem.is_fully_observed:
            raise ValueError(f"{name} needs an environment made with observation='state'")
        solver, _ = POLICIES[name]
        options.pop("spans", None)
        checks.solver_options(options, solver, name)
        indices = references.indices_of(view) if name == "whittle" else []
        return solver(view, **options), (_WHITTLE_NOTE,) * any(not i.is_indexable for i in indices)

    def check(self, name: str, policy: Policy) -> None:
        if not isinstance(policy, SystemPolicy):
            raise ValueError(f"{name} was solved for the built-in sensor, not for a system")
        problem, width = self.problem, policy.readers[0].observations.shape[1]
        is_other = (policy.observation == "state") != problem.is_fully_observed
        if width and is_other and problem.has_observe:
            wanted = f"observation={policy.observation!r}"
            raise ValueError(f"{name} needs an environment made with {wanted}")
        if width not in (0, len(problem.shown_by(problem.kinds[0]))):
            raise ValueError(f"{name} was solved for a system that shows {width} values")
        if policy.choices.shape[1] != problem.num_actions:
            raise ValueError(f"{name} was solved for {policy.choices.shape[1]} actions")

    def adopt(
        self, name: str, policy: Any, notes: tuple[str, ...], solved_for: Problem | None
    ) -> tuple[Policy, Problem, tuple[str, ...]]:
        self.check(name, policy)
        problem, size = self.problem, len(policy.kind_of)
        if policy.scores is None and policy.joint is None:
            return policy, problem.alone(), notes
        if not problem.is_network or problem.num_sensors != size:
            raise ValueError(f"{name} was solved for a network of {size} sensors")
        if policy.joint is not None and problem.max_updates < policy.max_updates:
            raise ValueError(f"{name} was solved for max_updates={policy.max_updates}")
        return replace(policy, max_updates=problem.max_updates), problem, notes

    def act(
        self,
        policy: Any,
        observations: Observations,
        state: Any,
        starts: Flags,
        lottery: Lottery,
    ) -> tuple[NDArray[Any], object]:
        if state is None and lottery.call == 1 and policy.hidden:
            warnings.warn(
                "this policy has memory, but got no state: unless a new episode has begun, call "
                "`action, state = agent.predict(observation, state)`",
                stacklevel=4,
            )
        return policy.act(observations, state, starts, lottery.rng)  # type: ignore[no-any-return]

    def bound(self, spans: Sequence[Span], fully_observed: bool, advance_by: Advance) -> Bound:
        try:
            hides = hides_state(self.problem) and not fully_observed
            note = _REWARD_NOTE if hides and any(map(_cost_tells, self.problem.kinds)) else ""
            return Bound(self.lower_bound(fully_observed), note=note)
        except (checks.TooLargeError, ConvergenceError) as error:
            return Bound(None, note=f"no bound: {error}")

    def lower_bound(self, fully_observed: bool = False, seconds: float | None = None) -> float:
        """A long-run cost that no policy can beat. More `seconds` tighten it, if any is hidden."""
        problem = replace(self.problem, observation="observed")
        bound = references.relaxed(self.problem, seconds, fully_observed)[1].bound
        if problem.max_updates < problem.num_sensors and self._is_small():
            with suppress(ConvergenceError):
                return max(bound, references.joint_solution(problem)[0].lower)
        return bound

    def exact(self, policy: Any) -> ExactCost | None:
        if self.problem.is_network or policy.hidden:
            return None
        (system,), is_whole = self.problem.kinds, self.problem.is_fully_observed
        mdp, rows = mdp_of(system), policy.readers[0].numbers(tables_of(system).seen(is_whole))
        shares = mdp.frequencies(policy.choices[rows], exactly=True)
        return ExactCost(float(np.sum(shares * mdp.costs)), float(shares[:, 1:].sum()))

    def idle_cost(self) -> float:
        mdps = map(mdp_of, self.problem.sensors)
        idle = np.eye(self.problem.num_actions)[:1]
        shares = ((mdp, mdp.frequencies(idle.repeat(len(mdp.costs), 0), True)) for mdp in mdps)
        return sum(float(np.sum(own * mdp.costs)) for mdp, own in shares)

    def tabulate(self, decide: Decide, ages: int | None) -> SystemPolicy:
        problem, seen = self.problem, self._observations()
        choices = np.eye(problem.num_actions)[problem.bids(decide(seen), (len(seen),)).astype(int)]
        return SystemPolicy(problem.observation, (Reader(seen),), problem.kind_of, 1, choices)

    def grid(self, hour: float) -> Grid:
        problem, seen = self.problem, self._observations()
        checks.size("values in a map", seen.size, MAX_MAP_VALUES, "plot a smaller system")
        labels = tuple(f"action {each}" for each in range(problem.num_actions))
        best = "oracle" if "oracle" in self.references() else "planner"
        return Grid(seen[None], dict(zip(problem.columns, seen.T, strict=True)), labels, (best,))

    def describe(self) -> str:
        problem, count = self.problem, len(self.problem.kinds)
        text = repr(problem.kinds[0]) if count == 1 else f"{count} kinds of system"
        if problem.is_network:
            limit = f"{problem.max_updates} command(s) a slot"
            text = f"{problem.num_sensors} sensors with {limit}: {text}"
        budget = f" and budget={problem.budget:g}" if problem.budget else ""
        return f"{text}, with {problem.view}{budget}."

    def _observations(self) -> Observations:
        if (problem := self.problem).is_network or problem.belief_width:
            raise ValueError("a table or a map takes one system's observation or state, no belief")
        return np.unique(tables_of(problem.kinds[0]).seen(problem.is_fully_observed), axis=0)

    def _is_small(self) -> bool:
        return references.joint_transitions(self.problem) <= references.QUICK_TRANSITIONS


def _cost_tells(system: System) -> bool:
    """Whether a slot's cost can differ where its observations and its action are the same."""
    tables = tables_of(system)
    (actions, firsts, targets, costs, *_), seen = tables.outcomes, tables.split.observation_of
    states, taken = np.divmod(np.arange(len(firsts) - 2).repeat(np.diff(firsts[1:])), actions)
    keys = (seen[states] * actions + taken) * len(seen) + seen[targets[firsts[1] :]]
    return len(np.unique(keys + 1j * costs[firsts[1] :])) > len(np.unique(keys))
