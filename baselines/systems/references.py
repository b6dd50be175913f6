"""The reference policies of systems. In networks they are the built-in sensor's, on other arms."""

import itertools
import math
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from eh_aoi_env import checks
from eh_aoi_env.arrays import Floats, Ints
from eh_aoi_env.baselines import budget
from eh_aoi_env.baselines.policies.index import priced_gains
from eh_aoi_env.baselines.policies.relax_truncate import mixed_gains
from eh_aoi_env.baselines.solvers.indices import Indices, whittle_indices
from eh_aoi_env.baselines.solvers.pricing import Bandit, PricedBound, lagrangian_bound
from eh_aoi_env.baselines.systems.belief_graph import Graph, graph_of
from eh_aoi_env.baselines.systems.mdp import MDP, Solution, joint_mdp, mdp_of
from eh_aoi_env.baselines.systems.policy import Reader, SystemPolicy
from eh_aoi_env.caching import cached_few
from eh_aoi_env.systems.enumeration import tables_of
from eh_aoi_env.systems.problem import SystemProblem

QUICK_TRANSITIONS, MAX_TRANSITIONS = 2e6, 5e7  # Of a joint problem.
BELIEFS = 24_000  # The uncertain ones in a graph, unless a time is given.
_PRICED_BELIEFS = (1_000, 6_000)  # To find the price, and then at it. Many prices will be solved.


def hides_state(problem: SystemProblem) -> bool:
    """Whether the observation leaves the state in doubt, or may."""
    if problem.is_fully_observed or not problem.has_observe:
        return False
    with suppress(checks.TooLargeError):
        return any(tables_of(each).split.state_at.shape[1] > 1 for each in problem.kinds)
    return True


def relaxed(
    problem: SystemProblem, seconds: float | None = None, in_view: bool = False
) -> tuple[list[Graph], PricedBound]:
    """Each kind of sensor alone, with a price in place of any limit on commands, and that bound.

    With `in_view`, it is as if the whole state were observed.
    """
    seconds = None if seconds is None else checks.positive("seconds", seconds) / len(problem.kinds)
    hides = hides_state(problem) and not in_view
    return _relaxed(replace(problem, observation="observed"), hides, seconds)


@cached_few
def _relaxed(
    problem: SystemProblem, hides: bool, seconds: float | None
) -> tuple[list[Graph], PricedBound]:
    kind_of, limit = problem.kind_of, problem.budget or problem.max_updates
    if limit >= problem.num_sensors:
        graphs = [graph_of(kind, 0.0, BELIEFS * hides, seconds) for kind in problem.kinds]
        return graphs, PricedBound(sum(graphs[kind].lower for kind in kind_of), 0.0, (0.0, 0.0))
    price = 0.0
    for most, time in zip((0, *_PRICED_BELIEFS * hides), (None, None, seconds), strict=False):
        # At the price itself, a policy that never commands may be optimal, and meet no belief.
        graphs = [graph_of(kind, 0.95 * price, most, time) for kind in problem.kinds]
        price = (bound := lagrangian_bound(Bandit(_arms(graphs), kind_of, limit))).price
    return graphs, bound


def _arms(graphs: list[Graph]) -> list[MDP]:
    return [copy(each.mdp) for each in graphs]  # An arm remembers its last solve.


def optimum(problem: SystemProblem, *, seconds: float | None = None) -> SystemPolicy:
    """`oracle` with the whole state in view, and else `planner`: each within any budget."""
    graphs, bound = relaxed(problem, seconds)
    (arm,), readers = _arms(graphs), _readers(problem, graphs)

    def solve(price: float) -> SystemPolicy:
        return _policy(problem, readers, [arm.solve(price).policy])

    def mix(eager: SystemPolicy, sparing: SystemPolicy, share: float) -> SystemPolicy:
        return replace(eager, choices=share * eager.choices + (1 - share) * sparing.choices)

    def rate(policy: SystemPolicy) -> float:
        return float(arm.frequencies(policy.choices, exactly=True)[:, 1:].sum())

    if not problem.budget:
        return solve(0.0)
    exact_rate = None if hides_state(problem) else rate
    return budget.meeting(problem, solve, mix, exact_rate, lambda each: each.act, bound.price)


def index(problem: SystemProblem, *, price: float | None = None) -> SystemPolicy:
    """The highest priced gains."""
    graphs, bound = relaxed(problem)
    arms, price = _arms(graphs), bound.price if price is None else checks.number("price", price)
    scores = priced_gains(Bandit(arms, problem.kind_of, problem.max_updates), price)
    choices = [arm.solve(price).commands() for arm in arms]
    return _policy(problem, _readers(problem, graphs), choices, scores=np.hstack(scores))


def whittle(problem: SystemProblem) -> SystemPolicy:
    """The highest Whittle indices."""
    scores = np.hstack([each.table for each in indices_of(problem)])
    choices = [np.tile([0.0, 1.0], (len(scores), 1))]
    return _policy(problem, _readers(problem, relaxed(problem)[0]), choices, scores=scores)


@cached_few
def indices_of(problem: SystemProblem) -> list[Indices]:
    """Each kind's Whittle indices, by state or by belief."""
    if problem.num_actions != 2:
        raise ValueError("whittle is for systems with two actions: use index")
    return whittle_indices(_arms(relaxed(problem)[0]))


def relax_truncate(problem: SystemProblem) -> SystemPolicy:
    """Each sensor's own optimum at the network's price, with a lottery for the places."""
    graphs, bound = relaxed(problem)
    arms = _arms(graphs)
    scores, kind_of = mixed_gains(Bandit(arms, problem.kind_of, problem.max_updates), bound)
    choices = [arm.solve(price).commands() for price in bound.interval for arm in arms]
    policy = _policy(problem, 2 * _readers(problem, graphs), choices, scores=np.hstack(scores))
    return replace(policy, kind_of=kind_of, by_lottery=True)


def network_opt(problem: SystemProblem) -> SystemPolicy:
    """The joint optimum, with every state in view."""
    solution, actions = joint_solution(replace(problem, observation="observed"))
    readers = [Reader(tables_of(kind).seen(problem.is_fully_observed)) for kind in problem.kinds]
    joint = actions[solution.policy.argmax(axis=1)]
    return _policy(problem, readers, [np.empty((0, problem.num_actions))], joint=joint)


def joint_transitions(problem: SystemProblem) -> float:
    """About how many entries the joint problem's matrices have, if they can be counted."""
    count, size = problem.num_actions, problem.num_sensors
    with suppress(checks.TooLargeError):
        checks.size("sensors", size, 8, "use index")
        ways = sum(math.comb(size, k) * (count - 1) ** k for k in range(problem.max_updates + 1))
        return ways * math.prod(len(tables_of(s).outcomes.targets) / count for s in problem.sensors)
    return math.inf


@cached_few
def joint_solution(problem: SystemProblem) -> tuple[Solution, Ints]:
    """The whole network's optimum, and the sensors' actions that each of its actions stands for."""
    size, remedy = joint_transitions(problem), "use fewer or smaller systems"
    checks.size("transitions of the joint problem", size, MAX_TRANSITIONS, remedy)
    every = itertools.product(range(problem.num_actions), repeat=problem.num_sensors)
    actions = np.array([own for own in every if np.count_nonzero(own) <= problem.max_updates])
    return joint_mdp(list(map(mdp_of, problem.sensors)), actions).solve(), actions


def blind(first_only: bool, problem: SystemProblem) -> SystemPolicy:
    """`greedy`, which always takes action 1, or `random`, which takes each as often."""
    count, kinds = problem.num_actions, len(problem.kinds)
    choice = np.eye(count)[1] if first_only else np.full(count, 1 / count)
    readers = [Reader(np.empty((1, 0), np.float32))] * kinds
    scores = np.ones(kinds) if problem.is_network else None
    return _policy(problem, readers, [choice] * kinds, scores=scores, by_lottery=True)


def _readers(problem: SystemProblem, graphs: list[Graph]) -> list[Reader]:
    return [
        Reader(tables.seen(problem.is_fully_observed))
        if points is None
        else Reader(tables.split.observations, points, tables)
        for tables, points, *_ in graphs
    ]


def _policy(
    problem: SystemProblem, readers: list[Reader], choices: list[Floats], **rest: Any
) -> SystemPolicy:
    common = (problem.observation, tuple(readers), problem.kind_of, problem.max_updates)
    return SystemPolicy(*common, np.vstack(choices), **rest)
