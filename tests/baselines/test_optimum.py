"""The optimum and the bounds for one sensor."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eh_aoi_env import Scenario
from eh_aoi_env.baselines import Table, exact_cost, lower_bound, solve, theta
from eh_aoi_env.baselines.solvers import block_mdp, relaxation
from eh_aoi_env.baselines.solvers.genie import genie_problem
from eh_aoi_env.checks import TooLargeError
from eh_aoi_env.pomdp.sensor import model_of

POLICIES = ("pbsi-opt", "cn", "no", "oft", "greedy", "random")


def cost(name, scenario):
    return exact_cost(scenario, solve(name, scenario)).cost


def relaxed(scenario, horizon, **options):
    return relaxation.solve_relaxation(genie_problem(model_of(scenario), horizon, **options))


def check_the_order(scenario):
    costs = {name: cost(name, scenario) for name in POLICIES}
    ebsi, bound = cost("ebsi-opt", scenario), lower_bound(scenario)
    slack = 1e-6 * (1 + bound)  # The solvers' own tolerance.
    assert (theta(scenario) or 0) <= ebsi + slack
    assert ebsi - slack <= lower_bound(scenario, "ebsi") <= ebsi
    assert ebsi <= bound + slack
    assert bound <= costs["pbsi-opt"] <= min(costs.values()) + slack
    return bound


@given(
    energy=st.sampled_from(["bernoulli", "poisson"]),
    rate=st.floats(1e-4, 1),
    request=st.floats(0.01, 1),
    success=st.floats(0.01, 1),
    capacity=st.integers(1, 8),
    max_age=st.integers(1, 30),
    seed=st.integers(0, 99),
)
def test_theta_ebsi_bound_and_every_policy_are_in_order(
    energy, rate, request, success, capacity, max_age, seed
):
    scenario = Scenario(
        energy=energy,
        energy_rate=rate,
        request_prob=request,
        success_prob=success,
        battery_capacity=capacity,
        max_age=max_age,
    )
    bound = check_the_order(scenario)
    refined = relaxed(scenario, 64, hide_losses=True)
    assert refined.cost - 1e-5 <= refined.lower <= cost("pbsi-opt", scenario)
    arbitrary = Table(np.random.default_rng(seed).random((2, capacity + 3, max_age)), capacity)
    assert bound <= exact_cost(scenario, arbitrary).cost


@pytest.mark.parametrize(("capacity", "max_age"), [(1, 1), (1, 12), (4, 1), (4, 12)])
def test_corners_are_solved(capacity, max_age):
    for rate, request, success in itertools.product((0, 1e-6, 0.5, 1), (0, 0.5, 1), (0, 0.5, 1)):
        scenario = Scenario(
            energy_rate=rate,
            request_prob=request,
            success_prob=success,
            battery_capacity=capacity,
            max_age=max_age,
        )
        bound = check_the_order(scenario)
        if 0 in (rate, request, success) or max_age == 1:
            assert bound == pytest.approx(request * max_age, abs=1e-6)


@pytest.mark.parametrize(
    "keywords",
    [
        {"energy_rate": 1},  # A constant harvest: the three-point pmf is 0/0.
        {"energy_rate": 1, "request_prob": 1, "success_prob": 1},  # A periodic chain.
        {"energy_pmf": [0, 0, 1]},
        {"battery_capacity": 1, "energy_rate": 0.5},  # The pmf divides by zero.
        {"battery_capacity": 2, "energy_rate": 0.9, "request_prob": 0.1},  # No integer action.
        {"energy_rate": 0.005},  # Blocks with no update.
    ],
    ids=str,
)
def test_cn_stays_near_the_optimum_in_the_block_mdps_corners(keywords):
    scenario = Scenario(**keywords)
    optimum = lower_bound(scenario, "ebsi", request_only=True)
    assert optimum <= cost("cn", scenario) <= 1.1 * optimum


@pytest.mark.parametrize(
    ("energy", "channels"), [("bernoulli", (1, 0.7, 0.4)), ("poisson", (1, 0.7, 0.3))]
)
def test_pbsi_opt_is_within_a_quarter_percent_on_the_papers_grids(energy, channels):
    for success, percent in itertools.product(channels, range(10, 31, 2)):
        scenario = Scenario(energy=energy, energy_rate=percent / 100, success_prob=success)
        ours = cost("pbsi-opt", scenario)
        assert ours <= 1.0025 * lower_bound(scenario)
        assert ours <= min(cost(name, scenario) for name in ("cn", "no", "oft"))
        if success == 1:
            assert ours == pytest.approx(cost("no", scenario), rel=1e-6)


def test_a_shorter_horizon_only_lowers_the_bound():
    slow = Scenario(energy_rate=0.01, battery_capacity=3, max_age=30)
    bounds = [relaxed(slow, horizon).lower for horizon in (1, 2, 8, 64, 512)]
    assert (np.diff(bounds) > -1e-8).all()
    assert bounds[0] < bounds[-1] <= cost("pbsi-opt", slow)


def test_the_bound_holds_when_the_iteration_stops_early(monkeypatch):
    monkeypatch.setattr(relaxation, "TOLERANCE", 1e6)
    first_guess = relaxed(Scenario(), 64)
    assert first_guess.lower < 4.476744 < first_guess.cost - 0.01


def test_theta_is_absent_where_it_is_invalid():
    assert theta(Scenario(success_prob=0.02)) is None
    assert theta(Scenario(energy="markov")) is None
    assert theta(Scenario(energy_rate=0)) == pytest.approx(0.7 * 48)


def test_weights_scale_costs_and_bounds():
    heavy = Scenario(weight=5)
    figures = (cost("cn", heavy), lower_bound(heavy), theta(heavy))
    assert figures == pytest.approx((5 * 4.566968, 5 * 4.476744, 5 * 4.12483), rel=1e-6)


def test_the_block_mdp_does_not_depend_on_a_large_max_age():
    short, long = (block_mdp.post_update_values(Scenario(max_age=age)) for age in (48, 10**6))
    assert long.iterations <= 2 * short.iterations
    assert math.isclose(long.gain, short.gain, rel_tol=1e-3)


@pytest.mark.parametrize("name", ["cn", "no", "oft", "ebsi-opt", "pbsi-opt"])
def test_sizes_beyond_a_solver_are_refused(name):
    with pytest.raises(TooLargeError, match="over the limit"):
        solve(name, Scenario(battery_capacity=10_000, max_age=10**6))


def test_solvers_refuse_to_pass_off_other_processes_as_iid():
    unknown = Scenario(ranges={"success_prob": [0.4, 0.9]})
    assert lower_bound(unknown) is None
    for scenario in (unknown, Scenario(energy="solar")):
        with pytest.raises(ValueError, match=r"i\.i\.d\."):
            exact_cost(scenario, solve("cn", scenario))
