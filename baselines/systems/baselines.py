"""The `Baselines` of a system, and of networks of them."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.baselines.bounds.bound import Bound, Span
from eh_aoi_env.baselines.interface import Advance, Baselines, Decide, Exact, Lottery, Policy
from eh_aoi_env.baselines.solvers.common import ConvergenceError
from eh_aoi_env.baselines.systems import references
from eh_aoi_env.baselines.systems.mdp import Evaluation, mdp_of
from eh_aoi_env.baselines.systems.policy import Reader, SystemPolicy
from eh_aoi_env.problem import Observations, Problem
from eh_aoi_env.systems.enumeration import tables_of
from eh_aoi_env.systems.hidden import split_of
from eh_aoi_env.systems.problem import SystemProblem
from eh_aoi_env.systems.system import System

Solver = Callable[..., SystemPolicy]
_FIXED: dict[str, Solver] = {"greedy": references.fixed(True), "random": references.fixed(False)}
_SINGLE: dict[str, Solver] = {"planner": references.optimum, "oracle": references.optimum} | _FIXED
_NETWORK: dict[str, Solver] = {
    "index": references.index,
    "whittle": references.whittle,
    "relax-truncate": references.relax_truncate,
    "network-opt": references.network_opt,
    "random": _FIXED["random"],
}
_SEE_ALL = ("oracle", "network-opt")
_REWARD_NOTE = "the bound is for policies that ignore the reward, which here tells of hidden fields"


class SystemBaselines(Baselines):
    """See `Baselines`."""

    problem: SystemProblem

    def references(self) -> list[str]:
        problem = self.problem
        if not problem.is_network:
            return [name for name in _SINGLE if name != "planner" or self._hides_state()]
        unwanted = {"whittle"} if problem.num_actions > 2 else set()
        return [name for name in _NETWORK if name not in unwanted and self._is_small(name)]

    def strongest(self) -> str:
        is_optimal = "network-opt" in self.references() and not self._hides_state()
        return "network-opt" if is_optimal else self.references()[0]

    def view_for(self, name: str) -> SystemProblem:
        own = _NETWORK if self.problem.is_network else _SINGLE
        if name not in own:
            raise ValueError(
                f"there is no policy {name!r} for this system: choose from {', '.join(own)}"
            )
        kind = "observed" if self.problem.kind == "belief" else self.problem.kind
        return replace(
            self.problem, kind="state" if name in _SEE_ALL and self._hides_state() else kind
        )

    def information(self, name: str | None = None) -> int:
        return int(name in _SEE_ALL or not self._hides_state())

    def solve(self, name: str, **options: Any) -> tuple[Policy, tuple[str, ...]]:
        view = self.view_for(name)
        if view.is_fully_observed > self.problem.is_fully_observed:
            raise ValueError(f"{name} needs an environment made with observation='state'")
        solver = (_NETWORK if view.is_network else _SINGLE)[name]
        options.pop("spans", None)
        checks.keywords(
            options, list(inspect.signature(solver).parameters)[1:], f"option of {name}"
        )
        policy, notes = solver(view, **options), ()
        if name == "whittle" and not all(each.is_indexable for each in references.indices_of(view)):
            notes += ("not indexable: each state has its highest crossing price",)
        return policy, notes

    def check(self, name: str, policy: Policy) -> None:
        if not isinstance(policy, SystemPolicy):
            raise ValueError(f"{name} was solved for the built-in sensor, not for a system")
        kind = "observed" if self.problem.kind == "belief" else self.problem.kind
        if (
            policy.observation != kind
            and len(policy.readers[0].observations)
            and self._has_observe()
        ):
            raise ValueError(
                f"{name} needs an environment made with observation={policy.observation!r}"
            )
        if policy.choices and policy.choices[0].shape[1] != self.problem.num_actions:
            raise ValueError(f"{name} was solved for {policy.choices[0].shape[1]} actions")

    def adopt(
        self, name: str, policy: Any, notes: tuple[str, ...], solved_for: Problem | None
    ) -> tuple[Policy, Problem, tuple[str, ...]]:
        self.check(name, policy)
        problem, size = self.problem, len(policy.kind_of)
        if not (policy.scores or policy.joint is not None):
            return policy, problem.alone(), notes
        if not problem.is_network or problem.num_sensors != size:
            raise ValueError(f"{name} was solved for a network of {size} sensors")
        if policy.joint is not None and problem.limit < policy.max_updates:
            raise ValueError(f"{name} was solved for max_updates={policy.max_updates}")
        return replace(policy, max_updates=problem.limit), problem, notes

    def act(
        self,
        policy: Any,
        observations: Observations,
        state: Any,
        starts: NDArray[np.bool_],
        lottery: Lottery,
    ) -> tuple[NDArray[Any], object]:
        if state is None and lottery.call == 1 and policy.readers[0].split:
            warnings.warn(
                "this policy has memory, but got no state: unless a new episode has begun, call "
                "`action, state = agent.predict(observation, state)`",
                stacklevel=4,
            )
        by_sensor = observations.reshape(len(observations), self.problem.num_sensors, -1)
        return policy.act(by_sensor, state, starts, lottery.rng)  # type: ignore[no-any-return]

    def bound(self, spans: Sequence[Span], fully_observed: bool, advance_by: Advance) -> Bound:
        try:
            hides = self._hides_state() and not fully_observed
            note = _REWARD_NOTE if hides and any(map(_cost_tells, self.problem.kinds)) else ""
            return Bound(self.lower_bound(fully_observed), note=note)
        except (checks.TooLargeError, ConvergenceError) as error:
            return Bound(None, note=f"no bound: {error}")

    def lower_bound(self, fully_observed: bool = False, seconds: float | None = None) -> float:
        """A long-run cost that no policy can beat. More `seconds` tighten it, if any is hidden."""
        hides = self._hides_state() and not fully_observed
        problem = replace(
            self.problem, kind="observed" if hides or not self._has_observe() else "state"
        )
        bound = references.priced_bound(problem, *filter(None, [seconds])).bound
        if problem.is_network and references.is_priced(problem) and self._is_small("network-opt"):
            return max(bound, references.joint_solution(problem)[0].lower)
        return bound

    def exact(self, policy: Any) -> Exact | None:
        if self.problem.is_network or policy.readers[0].split:
            return None
        tables, mdp = tables_of(self.problem.sensors[0]), mdp_of(self.problem.sensors[0])
        rows = policy.readers[0].numbers(
            tables.whole if self.problem.is_fully_observed else tables.observed
        )
        shares = Evaluation(mdp, policy.choices[0][rows], exactly=True).frequencies()
        return Exact((np.sum(shares * mdp.costs), shares[:, 1:].sum(), np.nan, np.nan, 0.0))

    def tabulate(self, decide: Decide, ages: int | None) -> SystemPolicy:
        problem = self.problem
        if problem.is_network or problem.kind == "belief":
            raise ValueError("a table reads one system's observation or state, and not a belief")
        tables = tables_of(problem.sensors[0])
        seen = np.unique(tables.whole if problem.is_fully_observed else tables.observed, axis=0)
        choices = np.eye(problem.num_actions)[decide(seen).astype(np.int64)]
        return SystemPolicy(problem.kind, (Reader(seen),), problem.kind_of, (choices,))

    def describe(self) -> str:
        problem = self.problem
        text = (
            repr(problem.kinds[0])
            if len(problem.kinds) == 1
            else f"{len(problem.kinds)} kinds of system"
        )
        if problem.is_network:
            text = f"{problem.num_sensors} sensors with {problem.limit} command(s) a slot: {text}"
        return f"{text}, with {problem.view}{f' and budget={problem.budget:g}' if problem.budget else ''}."

    def _has_observe(self) -> bool:
        return any(type(each).observe is not System.observe for each in self.problem.kinds)

    def _hides_state(self) -> bool:
        if self.problem.is_fully_observed or not self._has_observe():
            return False
        with suppress(checks.TooLargeError):
            return any(split_of(each).state_at.shape[1] > 1 for each in self.problem.kinds)
        return True

    def _is_small(self, name: str) -> bool:
        if name != "network-opt":
            return True
        with suppress(checks.TooLargeError):
            return references.joint_transitions(self.problem) <= references.QUICK_TRANSITIONS
        return False


def _cost_tells(system: System) -> bool:
    """Whether a slot's cost can differ where its observations and its action are the same."""
    tables, seen = tables_of(system), split_of(system).observation_of
    rows = np.repeat(np.arange(len(tables.firsts) - 2), np.diff(tables.firsts[:-1]))
    states, actions = np.divmod(rows, tables.num_actions)
    keys = (seen[states] * tables.num_actions + actions) * len(seen) + seen[
        tables.targets[: len(rows)]
    ]
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return bool((tables.costs[first][which] != tables.costs[: len(rows)]).any())
