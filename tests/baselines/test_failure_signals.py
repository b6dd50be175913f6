"""The bounds in which a failure gives only a noisy signal of the battery."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eh_aoi_env import Scenario
from eh_aoi_env.baselines import exact_cost, lower_bound, solve
from eh_aoi_env.baselines.solvers import failure_signals
from eh_aoi_env.baselines.solvers.relaxation import relaxed
from eh_aoi_env.pomdp.sensor import model_of


def best_cost(scenario):
    return exact_cost(scenario, solve("pbsi-opt", scenario)).cost


def rounds_of(scenario):
    model = model_of(scenario)
    return failure_signals.signalled_bounds(model, relaxed(model))


@given(seed=st.integers(0, 999), states=st.integers(1, 6))
def test_a_split_is_a_signal(seed, states):
    rng = np.random.default_rng(seed)
    masses, beliefs = rng.random((2, 9, states)) * (rng.random((2, 9, states)) < 0.7)
    beliefs[:, 0] += 0.01
    beliefs /= beliefs.sum(axis=1, keepdims=True)
    certain, shares = failure_signals._split(masses, beliefs)
    assert min(certain.min(), shares.min()) >= 0
    np.testing.assert_allclose(certain + shares @ beliefs, masses, rtol=0, atol=1e-15)


@given(
    energy=st.sampled_from(["bernoulli", "poisson"]),
    rate=st.floats(0.05, 0.9),
    success=st.floats(0.1, 0.9),
    capacity=st.integers(2, 4),
    update_energy=st.integers(1, 2),
    command_cost=st.sampled_from([0, 5, 40]),
    age_cost=st.sampled_from([None, "power:2", "deadline:6"]),
)
def test_no_round_passes_a_policys_exact_cost(
    energy, rate, success, capacity, update_energy, command_cost, age_cost
):
    scenario = Scenario(
        energy=energy,
        energy_rate=rate,
        success_prob=success,
        battery_capacity=capacity,
        update_energy=update_energy,
        command_cost=command_cost,
        age_cost=age_cost,
        max_age=10,
    )
    assert max(itertools.islice(rounds_of(scenario), 2), default=0) <= best_cost(scenario)


def test_the_rounds_can_close_the_optimality_gap():
    scenario = Scenario(
        energy_rate=0.556,
        request_prob=0.75,
        success_prob=0.35,
        battery_capacity=2,
        max_age=30,
        age_cost="exponential:0.18",
        update_energy=2,
        num_users=4,
        command_cost=55.23,
    )
    cost = best_cost(scenario)
    assert 1.05 * relaxed(model_of(scenario)).lower < cost
    assert max(rounds_of(scenario)) <= cost <= 1.0001 * max(rounds_of(scenario))


@pytest.mark.parametrize(
    "keywords",
    [
        {"success_prob": 0.28, "energy_rate": 0.28, "battery_capacity": 5, "command_cost": 25},
        {"success_prob": 0.3, "energy_rate": 0.47, "update_energy": 3, "command_cost": 30},
        {"energy_rate": 0.05, "request_prob": 0.3, "num_users": 3, "max_age": 7},
    ],
    ids=str,
)
def test_bad_channels_and_short_ages_are_certified(keywords):
    scenario = Scenario(**keywords)
    assert lower_bound(scenario) <= best_cost(scenario) <= 1.01 * lower_bound(scenario)
