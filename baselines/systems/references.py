"""The reference policies of systems. In networks they are the built-in sensor's, on other arms."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from eh_aoi_env import checks
from eh_aoi_env.baselines import budget
from eh_aoi_env.baselines.policies.index import priced_gains
from eh_aoi_env.baselines.policies.relax_truncate import mixed_gains
from eh_aoi_env.baselines.solvers.common import Floats
from eh_aoi_env.baselines.solvers.indices import Indices, whittle_indices
from eh_aoi_env.baselines.solvers.pricing import Bandit, PricedBound, lagrangian_bound
from eh_aoi_env.baselines.systems.belief_graph import BELIEFS, Graph, graph_of
from eh_aoi_env.baselines.systems.mdp import MDP, Evaluation, Solution, joint_mdp, mdp_of
from eh_aoi_env.baselines.systems.policy import Reader, SystemPolicy
from eh_aoi_env.caching import cached_few
from eh_aoi_env.systems.enumeration import Ints, tables_of
from eh_aoi_env.systems.problem import SystemProblem

QUICK_TRANSITIONS, MAX_TRANSITIONS = 2e6, 5e7  # Of a joint problem.
_NETWORK_BELIEFS = 6_000  # For each kind, since a network is solved at many prices.


def limit_of(problem: SystemProblem) -> float:
    """The most commands in a slot, on average."""
    return problem.budget or problem.max_updates


def is_priced(problem: SystemProblem) -> bool:
    """Whether commands are limited, so that they have a price."""
    return limit_of(problem) < problem.num_sensors


def arms_of(problem: SystemProblem, seconds: float | None = None) -> tuple[list[MDP], list[Reader]]:
    """For each kind of sensor, the MDP of what the observation tells, and its reader."""
    if problem.is_fully_observed:
        readers = [Reader(tables_of(kind).whole) for kind in problem.kinds]
        return [mdp_of(kind) for kind in problem.kinds], readers
    graphs = graphs_of(problem, seconds)
    readers = list(map(Reader.of_graph, problem.kinds, graphs))
    return [
        MDP(g.mdp.moves, g.mdp.costs, g.mdp.start, g.mdp.guess, g.is_exact) for g in graphs
    ], readers


def graphs_of(problem: SystemProblem, seconds: float | None = None) -> list[Graph]:
    """Each kind's beliefs, grown at the price that commands would have with all in view."""
    price = priced_bound(replace(problem, kind="state")).price if is_priced(problem) else 0.0
    most, share = _NETWORK_BELIEFS if price else BELIEFS, seconds and seconds / len(problem.kinds)
    return [graph_of(kind, price, most, share) for kind in problem.kinds]


@cached_few
def priced_bound(problem: SystemProblem, seconds: float | None = None) -> PricedBound:
    """The Lagrangian bound, which for one system with no budget is its own."""
    arms, _ = arms_of(problem, seconds)
    if is_priced(problem):
        return lagrangian_bound(Bandit(arms, problem.kind_of, limit_of(problem)))
    lowers = [arm.solve().lower for arm in arms]
    if not problem.is_fully_observed:
        lowers = np.maximum(lowers, [graph.lower for graph in graphs_of(problem, seconds)]).tolist()
    return PricedBound(float(np.bincount(problem.kind_of) @ lowers), 0.0, (0.0, 0.0))


def optimum(problem: SystemProblem, *, seconds: float | None = None) -> SystemPolicy:
    """`oracle` with the whole state in view, and else `planner`: each within any budget."""
    (arm,), readers = arms_of(problem, seconds)

    def solve(price: float) -> SystemPolicy:
        return _policy(problem, readers, [arm.solve(price).policy])

    if not problem.budget:
        return solve(0.0)

    def mix(eager: SystemPolicy, sparing: SystemPolicy, share: float) -> SystemPolicy:
        return replace(
            eager, choices=(share * eager.choices[0] + (1 - share) * sparing.choices[0],)
        )

    def exact_rate(policy: SystemPolicy) -> float:
        return float(Evaluation(arm, policy.choices[0], exactly=True).frequencies()[:, 1:].sum())

    def act(policy: SystemPolicy) -> budget.Act:
        return lambda seen, *rest: policy.act(seen[:, None], *rest)

    rate_of = None if readers[0].split else exact_rate
    return budget.meeting(
        problem, solve, mix, rate_of, act, priced_bound(problem, *filter(None, [seconds])).price
    )


def index(problem: SystemProblem, *, price: float | None = None) -> SystemPolicy:
    """The highest priced gains."""
    arms, readers = arms_of(problem)
    price = priced_bound(problem).price if price is None else checks.number("price", price)
    scores = priced_gains(Bandit(arms, problem.kind_of, problem.limit), price)
    choices = [arm.solve(price).commands() for arm in arms]
    return _policy(problem, readers, choices, scores=tuple(scores))


def whittle(problem: SystemProblem) -> SystemPolicy:
    """The highest Whittle indices."""
    scores = tuple(each.table for each in indices_of(problem))
    choices = [np.tile([0.0, 1.0], (len(table), 1)) for table in scores]
    return _policy(problem, arms_of(problem)[1], choices, scores=scores)


@cached_few
def indices_of(problem: SystemProblem) -> list[Indices]:
    """Each kind's Whittle indices, by state or by belief."""
    if problem.num_actions != 2:
        raise ValueError("whittle is for systems with two actions: use index")
    return whittle_indices(arms_of(problem)[0])


def relax_truncate(problem: SystemProblem) -> SystemPolicy:
    """Each sensor's own optimum at the network's price, with a lottery for the places."""
    (arms, readers), bound = arms_of(problem), priced_bound(problem)
    scores, table_of = mixed_gains(Bandit(arms, problem.kind_of, problem.limit), bound)
    choices = [arm.solve(price).commands() for price in bound.interval for arm in arms]
    return _policy(
        problem, readers, choices, scores=tuple(scores), table_of=table_of, by_lottery=True
    )


def network_opt(problem: SystemProblem) -> SystemPolicy:
    """The joint optimum, with every state in view."""
    solution, actions = joint_solution(problem)
    joint = actions[solution.policy.argmax(axis=1)]
    return _policy(problem, arms_of(problem)[1], [], joint=joint)


def joint_transitions(problem: SystemProblem) -> float:
    """About how many entries the joint problem's matrices have."""
    if problem.num_sensors > 8:
        return math.inf
    by_action = [len(tables_of(each).targets) / each.num_actions for each in problem.sensors]
    others, size = problem.num_actions - 1, problem.num_sensors
    return math.prod(by_action) * sum(
        math.comb(size, k) * others**k for k in range(problem.limit + 1)
    )


@cached_few
def joint_solution(problem: SystemProblem) -> tuple[Solution, Ints]:
    """The whole network's optimum, and the sensors' actions that each of its actions stands for."""
    remedy = "use fewer or smaller systems"
    checks.size(
        "transitions of the joint problem", joint_transitions(problem), MAX_TRANSITIONS, remedy
    )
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


def _policy(
    problem: SystemProblem, readers: list[Reader], choices: list[Floats], **rest: Any
) -> SystemPolicy:
    view = "state" if problem.is_fully_observed else "observed"
    return SystemPolicy(
        view, tuple(readers), problem.kind_of, tuple(choices), max_updates=problem.limit, **rest
    )
