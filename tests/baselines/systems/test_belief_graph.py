"""The bound and the planner under partial observation, against brute force."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from eh_aoi_env import Scenario
from eh_aoi_env.agents import evaluate, reference_agent
from eh_aoi_env.baselines import exact_cost, lower_bound, solve
from eh_aoi_env.baselines.systems.belief_graph import graph_of
from eh_aoi_env.systems.partial_battery import PartialBattery

SHOWN = [0, 0, 1, 1]


def optimum_between(moves, costs, depth):
    """Two numbers around the POMDP's optimum, by value iteration over all the plans of `depth`.

    The hidden value is one bit, so a belief is a number, and each plan's cost is a line over it.
    The optimum lies between the least and the greatest that one more slot adds at any belief.
    """
    beliefs = np.linspace([1, 0], [0, 1], 2_001)
    lines, values = [np.zeros((1, 2))] * 2, []
    for _ in range(depth):
        pairs = np.array([np.append(*pair) for pair in itertools.product(*lines)])
        by_state = (costs + np.einsum("sat,pt->psa", moves, pairs)).transpose(0, 2, 1)
        plans = np.split(by_state.reshape(-1, 4), 2, axis=1)
        lines = [each[np.unique((beliefs @ each.T).argmin(axis=1))] for each in plans]
        values.append(np.array([(beliefs @ each.T).min(axis=1) for each in lines]))
    return (values[-1] - values[-2]).min(), (values[-1] - values[-2]).max()


@settings(max_examples=8)
@given(st.integers(0, 2**32), st.integers(2, 3))
def test_the_bound_rises_to_the_optimum_and_never_passes_it(dense, random_arrays, seed, actions):
    moves, costs = random_arrays(seed, 4, actions)
    system = dense(moves, costs, shown=SHOWN)
    low, high = optimum_between(moves, costs, depth=200)
    assert high - low < 1e-3
    bounds = [lower_bound(system, "state"), *(graph_of(system, 0.0, n).lower for n in (3, 2_000))]
    assert (np.diff([*bounds, high]) > -1e-6).all()
    assert bounds[-1] > low - 1e-3


def test_the_planner_costs_the_optimum(dense, random_arrays):
    moves, costs = random_arrays(1, 4, 3)
    env = gym.make("EHAoI/System-v0", system=dense(moves, costs, shown=SHOWN))
    report = evaluate(reference_agent("planner", env), env, episodes=640, slots=100, warmup=20)
    best = optimum_between(moves, costs, depth=200)[0]
    assert (
        abs(report.cost - best)
        < 2 * report.ci95
        < best - lower_bound(env.unwrapped.scenario, "state")
    )
    assert not report.privileged


@settings(max_examples=10)
@given(st.integers(0, 2**32))
def test_the_observed_belief_is_bayes_rule(dense, random_arrays, seed):
    (moves, costs), shown = random_arrays(seed, 5, 2), np.array([0, 1, 0, 1, 0])
    belief = np.full(5, 0.2)
    system = dense(moves, costs, belief, list(shown))
    env = gym.make("EHAoI/System-v0", system=system, observation="belief")
    seen, _ = env.reset(seed=seed)
    for action in np.random.default_rng(seed).integers(2, size=12):
        belief = belief * (shown == seen[0])
        belief /= belief.sum()
        np.testing.assert_allclose(seen[1:], belief, atol=1e-6)
        seen, belief = env.step(action)[0], belief @ moves[:, action]


@pytest.mark.parametrize(
    "keywords",
    [
        {"battery_capacity": 3, "max_age": 12},
        {"battery_capacity": 2, "max_age": 9, "energy_rate": 0.4, "request_prob": 0.3},
        {"battery_capacity": 4, "max_age": 8, "energy_rate": 0.25, "success_prob": 1.0},
    ],
)
def test_partial_battery_agrees_with_the_built_in_sensors_solvers(keywords):
    system, sensor = PartialBattery(**keywords), Scenario(**keywords)
    assert lower_bound(system, "state") == pytest.approx(lower_bound(sensor, "ebsi"), rel=1e-5)
    reached = exact_cost(sensor, solve("pbsi-opt", sensor)).cost
    assert lower_bound(sensor) * (1 - 1e-3) < graph_of(system, 0.0, 3_000).lower <= reached + 1e-7


def test_the_bound_says_when_the_reward_would_tell_more(dense, random_arrays):
    def notes(env):
        return " ".join(evaluate(reference_agent("greedy", env), env).notes)

    assert "reward" in notes(
        gym.make("EHAoI/System-v0", system=dense(*random_arrays(0, 4, 2), shown=SHOWN))
    )
    assert "reward" not in notes(gym.make("EHAoI/PartialBattery-v0", battery_capacity=2, max_age=4))
