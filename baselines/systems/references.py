"""The reference policies of systems. In networks they are the built-in sensor's, on other arms."""

import itertools
import math
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from eh_aoi_env import checks
from eh_aoi_env.baselines import budget
from eh_aoi_env.baselines.policies.index import priced_gains
from eh_aoi_env.baselines.policies.relax_truncate import mixed_gains
from eh_aoi_env.baselines.solvers.common import Floats
from eh_aoi_env.baselines.solvers.indices import Indices, whittle_indices
from eh_aoi_env.baselines.solvers.pricing import Bandit, PricedBound, lagrangian_bound
from eh_aoi_env.baselines.systems.belief_graph import Graph, graph_of
from eh_aoi_env.baselines.systems.mdp import MDP, Evaluation, Solution, joint_mdp, mdp_of
from eh_aoi_env.baselines.systems.policy import Reader, SystemPolicy
from eh_aoi_env.caching import cached_few
from eh_aoi_env.systems.enumeration import Ints, Tables, tables_of
from eh_aoi_env.systems.hidden import split_of
from eh_aoi_env.systems.problem import SystemProblem

QUICK_TRANSITIONS, MAX_TRANSITIONS = 2e6, 5e7  # Of a joint problem.
BELIEFS = 24_000  # The uncertain ones in a graph, unless a time is given.
_PRICED_BELIEFS = (1_000, 6_000)  # To find the price, and then at it. Many prices will be solved.


class Relaxed(NamedTuple):
    """Each kind of sensor alone, with a price on commands in place of any limit on them.

    Attributes:
        graphs: Each kind's beliefs, or none if nothing is hidden.
    """

    tables: list[Tables]
    graphs: list[Graph]
    arms: list[MDP]
    bound: PricedBound


def hides_state(problem: SystemProblem) -> bool:
    """Whether the observation leaves the state in doubt, or may."""
    if problem.is_fully_observed or not problem.has_observe:
        return False
    with suppress(checks.TooLargeError):
        return any(split_of(each).state_at.shape[1] > 1 for each in problem.kinds)
    return True


def relaxed(problem: SystemProblem, seconds: float | None = None, in_view: bool = False) -> Relaxed:
    """The problem's Lagrangian relaxation, with `in_view` as if the whole state were observed."""
    seconds = None if seconds is None else checks.positive("seconds", seconds)
    hides = hides_state(problem) and not in_view
    found = _relaxed(replace(problem, kind="observed"), hides, seconds)
    return found._replace(arms=list(map(copy, found.arms)))  # An arm remembers its last solve.


@cached_few
def _relaxed(problem: SystemProblem, hides: bool, seconds: float | None) -> Relaxed:
    limit, kinds = problem.budget or problem.limit, problem.kinds
    tables, arms, graphs = list(map(tables_of, kinds)), list(map(mdp_of, kinds)), list[Graph]()
    share = seconds and seconds / len(kinds)
    if limit >= problem.num_sensors:
        graphs = [graph_of(kind, 0.0, BELIEFS, share) for kind in kinds if hides]
        lowers = [each.lower for each in graphs] or [arm.solve().lower for arm in arms]
        bound = PricedBound(float(np.bincount(problem.kind_of) @ lowers), 0.0, (0.0, 0.0))
        return Relaxed(tables, graphs, [each.mdp for each in graphs] or arms, bound)
    bound = lagrangian_bound(Bandit(arms, problem.kind_of, limit))
    for most, time in zip(_PRICED_BELIEFS * hides, (None, share), strict=False):
        # At the price itself, a policy that never commands may be optimal, and meet no belief.
        graphs = [graph_of(kind, 0.95 * bound.price, most, time) for kind in kinds]
        arms = [each.mdp for each in graphs]
        bound = lagrangian_bound(Bandit([copy(arm) for arm in arms], problem.kind_of, limit))
    return Relaxed(tables, graphs, arms, bound)


def optimum(problem: SystemProblem, *, seconds: float | None = None) -> SystemPolicy:
    """`oracle` with the whole state in view, and else `planner`: each within any budget."""
    _, graphs, (arm,), bound = relaxed(problem, seconds)
    readers = _readers(problem, graphs)

    def solve(price: float) -> SystemPolicy:
        return _policy(problem, readers, [arm.solve(price).policy])

    if not problem.budget:
        return solve(0.0)

    def mix(eager: SystemPolicy, sparing: SystemPolicy, share: float) -> SystemPolicy:
        choices = share * eager.choices[0] + (1 - share) * sparing.choices[0]
        return replace(eager, choices=(choices,))

    def exact_rate(policy: SystemPolicy) -> float:
        return float(Evaluation(arm, policy.choices[0], exactly=True).frequencies()[:, 1:].sum())

    def act(policy: SystemPolicy) -> budget.Act:
        return lambda seen, *rest: policy.act(seen[:, None], *rest)

    return budget.meeting(problem, solve, mix, None if graphs else exact_rate, act, bound.price)


def index(problem: SystemProblem, *, price: float | None = None) -> SystemPolicy:
    """The highest priced gains."""
    _, graphs, arms, bound = relaxed(problem)
    price = bound.price if price is None else checks.number("price", price)
    scores = priced_gains(Bandit(arms, problem.kind_of, problem.limit), price)
    choices = [arm.solve(price).commands() for arm in arms]
    return _policy(problem, _readers(problem, graphs), choices, scores=tuple(scores))


def whittle(problem: SystemProblem) -> SystemPolicy:
    """The highest Whittle indices."""
    scores = tuple(each.table for each in indices_of(problem))
    choices = [np.tile([0.0, 1.0], (len(table), 1)) for table in scores]
    return _policy(problem, _readers(problem, relaxed(problem).graphs), choices, scores=scores)


@cached_few
def indices_of(problem: SystemProblem) -> list[Indices]:
    """Each kind's Whittle indices, by state or by belief."""
    if problem.num_actions != 2:
        raise ValueError("whittle is for systems with two actions: use index")
    return whittle_indices(relaxed(problem).arms)


def relax_truncate(problem: SystemProblem) -> SystemPolicy:
    """Each sensor's own optimum at the network's price, with a lottery for the places."""
    _, graphs, arms, bound = relaxed(problem)
    scores, table_of = mixed_gains(Bandit(arms, problem.kind_of, problem.limit), bound)
    choices = [arm.solve(price).commands() for price in bound.interval for arm in arms]
    ranking = {"scores": tuple(scores), "table_of": table_of, "by_lottery": True}
    return _policy(problem, _readers(problem, graphs), choices, **ranking)


def network_opt(problem: SystemProblem) -> SystemPolicy:
    """The joint optimum, with every state in view."""
    solution, actions = joint_solution(replace(problem, kind="observed"))
    joint = actions[solution.policy.argmax(axis=1)]
    return _policy(problem, _readers(problem, []), [], joint=joint)


def joint_transitions(problem: SystemProblem) -> float:
    """About how many entries the joint problem's matrices have."""
    if problem.num_sensors > 8:
        return math.inf
    by_action = [len(tables_of(each).targets) / each.num_actions for each in problem.sensors]
    others, size = problem.num_actions - 1, problem.num_sensors
    actions = sum(math.comb(size, k) * others**k for k in range(problem.limit + 1))
    return math.prod(by_action) * actions


@cached_few
def joint_solution(problem: SystemProblem) -> tuple[Solution, Ints]:
    """The whole network's optimum, and the sensors' actions that each of its actions stands for."""
    size, remedy = joint_transitions(problem), "use fewer or smaller systems"
    checks.size("transitions of the joint problem", size, MAX_TRANSITIONS, remedy)
    every = itertools.product(range(problem.num_actions), repeat=problem.num_sensors)
    actions = np.array([own for own in every if np.count_nonzero(own) <= problem.limit], np.int64)
    return joint_mdp(list(map(mdp_of, problem.sensors)), actions).solve(), actions


def fixed(first_only: bool) -> Callable[[SystemProblem], SystemPolicy]:
    """`greedy`, which always takes action 1, or `random`, which takes each as often."""

    def solve(problem: SystemProblem) -> SystemPolicy:
        count, kinds = problem.num_actions, len(problem.kinds)
        choice = np.eye(count)[1:2] if first_only else np.full((1, count), 1 / count)
        blind = Reader(np.empty((0, 0), np.float32))
        scores = (np.ones(1),) * kinds * problem.is_network
        return _policy(problem, [blind] * kinds, [choice] * kinds, scores=scores, by_lottery=True)

    return solve


def _readers(problem: SystemProblem, graphs: list[Graph]) -> list[Reader]:
    readers = [Reader(tables_of(kind).seen(problem.is_fully_observed)) for kind in problem.kinds]
    for at, graph in enumerate(graphs):
        if graph.beliefs.shape[1] > 1:
            split = split_of(problem.kinds[at])
            readers[at] = Reader(split.observations, split, graph.beliefs, graph.observation_of)
    return readers


def _policy(
    problem: SystemProblem, readers: list[Reader], choices: list[Floats], **rest: Any
) -> SystemPolicy:
    common = (problem.read_as, tuple(readers), problem.kind_of, tuple(choices))
    return SystemPolicy(*common, max_updates=problem.limit, **rest)
