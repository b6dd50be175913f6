"""A system's optimum, exact costs and matrices, against other solvers and closed forms."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from eh_aoi_env.agents import compare, evaluate, tabulate
from eh_aoi_env.baselines import all_seen_problem, exact_cost, lower_bound, solve
from eh_aoi_env.baselines.solvers.common import ConvergenceError
from eh_aoi_env.systems.harq import Harq

SIZES = (st.integers(0, 2**32), st.integers(2, 9), st.integers(2, 4))


def average(moves, costs, actions):
    """A rule's cost, from its chain's stationary distribution."""
    states = np.arange(len(costs))
    return np.linalg.matrix_power(moves[states, actions], 2**14)[0] @ costs[states, actions]


@settings(max_examples=25)
@given(*SIZES, st.sampled_from([0, -20]))
def test_the_optimum_is_mdpsolvers(dense, random_arrays, seed, states, actions, shift):
    mdpsolver = pytest.importorskip("mdpsolver")
    moves, costs = random_arrays(seed, states, actions)
    costs += shift
    peer = mdpsolver.model()
    peer.mdp(rewards=(-costs).tolist(), tranMatWithZeros=moves.tolist())
    peer.solve(criterion="average", tolerance=1e-9, parallel=False)
    best, system = average(moves, costs, peer.getPolicy()), dense(moves, costs)
    assert best - 1e-5 < lower_bound(system) <= best + 1e-9
    assert exact_cost(system, solve("oracle", system)).cost == pytest.approx(best, abs=1e-6)


@settings(max_examples=15)
@given(*SIZES)
def test_a_memoryless_rule_has_its_exact_cost(dense, random_arrays, seed, states, actions):
    moves, costs = random_arrays(seed, states, actions)
    shown, rule = np.arange(states) % 3, np.random.default_rng(seed).integers(actions, size=3)
    found = exact_cost(dense(moves, costs, shown=list(shown)), lambda seen: rule[int(seen[0])])
    assert found.cost == pytest.approx(average(moves, costs, rule[shown]))
    commands = np.tile(np.arange(actions) > 0, (states, 1))
    assert found.command_rate == pytest.approx(average(moves, commands, rule[shown]), abs=1e-8)


def test_a_rule_costs_the_same_exactly_and_in_simulation():
    def rule(seen):
        return np.where(seen[..., 1] > 0, 2, seen[..., 0] >= 4)

    env = gym.make("EHAoI/Harq-v0")
    exact = evaluate(tabulate(rule, env), env)
    assert exact.exact
    assert exact.cost == pytest.approx(exact_cost(Harq(), rule).cost)
    simulated = evaluate(rule, env, episodes=96, slots=250, warmup=100, exact=False, batched=True)
    assert abs(simulated.cost - exact.cost) < 2 * simulated.ci95 < 0.15 * exact.cost


@settings(max_examples=10)
@given(*SIZES)
def test_the_exported_matrices_are_the_systems(dense, random_arrays, seed, states, actions):
    moves, costs = random_arrays(seed, states, actions)
    problem = all_seen_problem(dense(moves, costs))
    order = problem.states["value_0"].astype(int)
    assert sorted(order) == list(range(states))
    np.testing.assert_allclose(problem.costs, costs[order])
    for action, matrix in enumerate(problem.transitions):
        np.testing.assert_allclose(matrix.toarray(), moves[order, action][:, order], atol=1e-15)


@settings(max_examples=60)
@given(*SIZES)
def test_any_chain_is_solved_rightly_or_refused(dense, seed, states, actions):
    """Nearly sure moves give periods and closed classes. The truth is the multichain LP."""
    from scipy.optimize import linprog

    rng, eye = np.random.default_rng(seed), np.eye(states)
    onwards = np.maximum(
        rng.integers(states, size=(2, states, actions)), np.arange(states)[:, None] - 1
    )
    share = rng.choice([0.0, 0.0, 0.5], size=(states, actions, 1))
    moves, costs = (
        share * eye[onwards[0]] + (1 - share) * eye[onwards[1]],
        rng.integers(9, size=(states, actions)),
    )
    change, own = (eye[:, None] - moves).reshape(-1, states), eye.repeat(actions, axis=0)
    rows = np.block([[change, 0 * change], [own, change]])
    limits = np.append(np.zeros(costs.size), costs)
    gains = linprog(np.repeat([-1, 0], states), rows, limits, bounds=(None, None)).x[:states]
    system = dense(moves, costs)
    reached = all_seen_problem(system).states["value_0"].astype(int)
    if gains[0] > gains[reached].min() + 1e-6:
        with pytest.raises(ConvergenceError, match="closed class"):
            lower_bound(system)
    else:
        assert lower_bound(system) == pytest.approx(gains[0], abs=1e-4)
        assert exact_cost(system, solve("oracle", system)).cost == pytest.approx(gains[0], abs=1e-4)


@pytest.mark.parametrize("period", [2, 7, 300])
def test_a_long_cycle_is_solved(dense, period):
    moves = np.roll(np.eye(period), 1, axis=1)[:, None].repeat(2, axis=1)
    costs = np.random.default_rng(period).random((period, 2))
    assert lower_bound(dense(moves, costs)) == pytest.approx(costs.min(axis=1).mean(), rel=1e-6)


def test_closed_classes_that_differ_are_scored_with_no_bound(dense):
    system = dense(np.eye(2)[:, None].repeat(2, axis=1), [[1, 2], [5, 9]], first=[0.25, 0.75])
    table = compare(gym.make("EHAoI/System-v0", system=system))
    assert "closed class" in table.skipped["oracle"]
    assert table["greedy"].cost == pytest.approx(0.25 * 2 + 0.75 * 9)
    assert table["greedy"].bound is None
