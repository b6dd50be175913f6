"""The slot's rule against the paper's equations, worked by hand and by Bayes' rule."""

import math

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from eh_aoi_env import Scenario
from eh_aoi_env.dynamics import DELIVERED, EMPTY, IDLE, LOST, charged_odds, run_slot

SINGLE = "EHAoI/SingleSensor-v0"
SENSOR = Scenario(weight=2).constants


@pytest.mark.parametrize(
    ("state", "request_command_harvest_channel", "expected"),
    [
        ((5, 3, 7, 0.0, 0), (1, 0, 1, 1), (6, 3, 8, 0.0, 0, IDLE, 0, 16.0)),
        ((5, 3, 7, 0.0, 2), (1, 1, 1, 1), (5, 4, 1, 0.0, 0, DELIVERED, 0, 2.0)),
        ((5, 3, 7, 0.0, 0), (0, 1, 0, 0), (4, 2, 8, 0.0, 1, LOST, 0, 0.0)),
        ((15, 14, 60, 0.0, 0), (1, 0, 2, 1), (15, 14, 61, 0.0, 0, IDLE, 2, 96.0)),
        ((15, 14, 3, 0.0, 0), (1, 1, 1, 1), (15, 14, 1, 0.0, 0, DELIVERED, 0, 2.0)),
        ((1, 0, 9, 2.5, 3), (0, 0, 0, 1), (1, 0, 10, 3.5, 4, IDLE, 0, 0.0)),
    ],
)
def test_slots_worked_by_hand(state, request_command_harvest_channel, expected):
    assert run_slot(*state, *request_command_harvest_channel, SENSOR) == expected


@pytest.mark.parametrize(("age", "aofbl", "waited"), [(10, 0.0, 10), (30, 2.5, 2.5), (1, 0.0, 1)])
def test_aofbl_follows_the_papers_recursion(age, aofbl, waited):
    theta = 1 - 0.88**waited
    expected = 0.3 * (waited - theta / 0.12) / (1 - 0.7 * theta) + 1
    battery, _, _, result, _, fate, _, _ = run_slot(0, 0, age, aofbl, 1, 1, 1, 1, 1, SENSOR)
    assert (battery, fate) == (1, EMPTY)  # This slot's harvest comes too late for the command.
    assert result == pytest.approx(expected, abs=1e-8)


@given(st.floats(1, 1e7), st.floats(1e-9, 37))
def test_the_series_matches_expm1(waited, hazard):
    exact = -math.expm1(-waited * hazard)
    odds = charged_odds(waited, hazard)
    assert odds / (1 + odds) == pytest.approx(exact, rel=1e-9)


@given(
    rate=st.sampled_from([0, 0.05, 0.5, 1]),
    request=st.sampled_from([0, 0.3, 1]),
    success=st.sampled_from([0, 0.5, 1]),
    capacity=st.integers(1, 5),
    max_age=st.integers(1, 9),
    actions=st.lists(st.booleans(), min_size=1, max_size=80),
)
def test_invariants(rate, request, success, capacity, max_age, actions):
    keywords = {"energy_rate": rate, "request_prob": request, "success_prob": success}
    env = gym.make(SINGLE, battery_capacity=capacity, max_age=max_age, **keywords)
    before, _ = env.reset(seed=len(actions))
    for action in actions:
        after, reward, terminated, _, info = env.step(action)
        assert after in env.observation_space
        assert not terminated
        assert after[1] <= env.unwrapped.hidden_state()["battery"] <= capacity
        assert after[2] == (1 if info["delivered"] else before[2] + 1)
        assert reward == -before[0] * min(after[2], max_age)
        assert after[3] == 0 or (after[3] >= 1 and after[1] == 0)
        before = after


def test_noise_does_not_depend_on_actions():
    def noise(commands):
        env = gym.make(SINGLE, observation="ebsi", battery_capacity=9_000)
        seen = [env.reset(seed=3, options={"battery": 4_000})[0]]
        delivered = []
        for command in commands:
            observation, *_, info = env.step(command)
            seen.append(observation)
            delivered.append(info["delivered"])
        requests, battery, _ = np.array(seen).T
        return requests, np.diff(battery) + commands, np.array(delivered)

    sometimes = np.random.default_rng(0).integers(2, size=3_000)
    always, other = noise(np.ones_like(sometimes)), noise(sometimes)
    np.testing.assert_array_equal(always[0], other[0])
    np.testing.assert_array_equal(always[1], other[1])
    np.testing.assert_array_equal(always[2] & (sometimes == 1), other[2])


@pytest.mark.parametrize(
    ("keywords", "pmf"),
    [
        ({"energy_rate": 0.3}, [0.7, 0.3]),
        ({"energy": "poisson", "energy_rate": 1.5}, stats.poisson(1.5).pmf(range(8))),
        ({"energy_pmf": [0.5, 0.2, 0, 0.3]}, [0.5, 0.2, 0, 0.3]),
    ],
)
def test_draws_have_the_stated_distributions_and_are_independent(keywords, pmf):
    envs = gym.make_vec(SINGLE, 2_000, observation="ebsi", battery_capacity=9_000, **keywords)
    before, _ = envs.reset(seed=0, options={"battery": 4_000})
    draws = []
    for _ in range(100):
        after, *_, info = envs.step(np.ones(2_000))
        draws.append([after[:, 1] - before[:, 1] + 1, after[:, 0], info["delivered"]])
        before = after
    harvest, request, arrived = np.array(draws).transpose(1, 0, 2)
    for units, mass in enumerate(pmf):
        assert (harvest == units).mean() == pytest.approx(mass, abs=0.005)
    assert (request.mean(), arrived.mean()) == pytest.approx((0.7, 0.7), abs=0.005)
    series = [
        each[window].ravel()
        for each in (harvest, request, arrived)
        for window in (np.s_[1:, 1:], np.s_[:-1, 1:], np.s_[1:, :-1])
    ]
    assert np.abs(np.corrcoef(series) - np.eye(9)).max() < 0.01


def test_the_start_is_a_delivery_of_a_uniform_level():
    observations, _ = gym.make_vec(SINGLE, 30_000).reset(seed=0)
    assert (observations[:, 2:] == [1, 0, 0]).all()
    counts = np.bincount(observations[:, 1].astype(int))
    assert len(counts) == 15
    assert stats.chisquare(counts).pvalue > 0.001


def test_the_belief_is_the_frequency_of_the_true_battery():
    """Among environments with the same history, batteries are distributed as the belief says."""
    keywords = {"energy": "poisson", "energy_rate": 0.4, "success_prob": 0.3, "battery_capacity": 3}
    envs = gym.make_vec(SINGLE, 100_000, observation="belief", **keywords)
    envs.reset(seed=0, options={"battery": 1})
    undelivered = np.ones(100_000, dtype=bool)
    for action in (0, 1, 1, 0, 0, 1, 0):
        observations, *_, info = envs.step(np.full(100_000, action))
        undelivered &= ~info["delivered"]
    batteries = envs.unwrapped.hidden_state()["battery"][undelivered]
    frequencies = np.bincount(batteries) / len(batteries)
    np.testing.assert_allclose(observations[undelivered][0, 2:], frequencies, atol=0.008)
