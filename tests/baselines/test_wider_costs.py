"""The cost keywords and Markov processes, against values from outside the project."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

from eh_aoi_env import Scenario
from eh_aoi_env.baselines import all_seen_problem, exact_cost, lower_bound, solve, theta
from eh_aoi_env.baselines.table import age_thresholds
from eh_aoi_env.checks import TooLargeError

# From an independent implementation: the fully observed optimum, the optimum if commands reveal
# all, and the costs of commanding on every request, and on requests from age 10 on.
# fmt: off
ROWS = [
    ({"age_cost": "power:2"},
        (39.43457, 39.87498, 168.5358, 63.61184)),
    ({"age_cost": "deadline:15"},
        (0.003757858, 0.003908889, 0.1803505, 0.04373455)),
    ({"command_cost": 30.0},
        (7.980086, 7.990796, 28.91465, 10.2851)),
    ({"update_energy": 2, "energy_rate": 0.3},
        (3.639844, 3.660767, 5.233341, 4.042886)),
    ({"num_users": 3, "request_prob": 0.4},
        (7.500112, 7.527391, 13.74867, 8.845622)),
    ({"energy": "markov"},
        (9.986306, 10.3834, 17.56764, 13.14121)),
    ({"requests": "bursty"},
        (3.890757, 3.9099, 7.374958, 4.200981)),
    ({"channel": "gilbert-elliott"},
        (6.253113, 7.74628, 10.5327, 9.650124)),
]
# fmt: on


def cost(name, scenario):
    return exact_cost(scenario, solve(name, scenario)).cost


@pytest.mark.parametrize(("keywords", "values"), ROWS, ids=[str(row[0]) for row in ROWS])
def test_independent_costs(keywords, values):
    scenario, (fully_observed, revealed, *tables) = Scenario(**keywords), values
    assert cost("oracle", scenario) == pytest.approx(fully_observed, rel=1e-5)
    assert lower_bound(scenario, "state") == pytest.approx(fully_observed, rel=1e-5)
    assert lower_bound(scenario) >= revealed * (1 - 1e-5)
    ours = [exact_cost(scenario, age_thresholds(age, math.inf)).cost for age in (1, 10)]
    assert ours == pytest.approx(tables, rel=1e-5)
    assert theta(scenario) is None
    if scenario.is_iid:
        assert 1 <= cost("pbsi-opt", scenario) / lower_bound(scenario) <= 1.001


@settings(max_examples=25)
@given(
    rate=st.floats(0.02, 0.9),
    request=st.floats(0.1, 1),
    success=st.floats(0.1, 1),
    capacity=st.integers(1, 6),
    steps=st.lists(st.sampled_from([0, 0, 0.5, 1, 7]), min_size=1, max_size=14),
    command_cost=st.sampled_from([0, 0.3, 5, 1_000]),
    update_energy=st.integers(1, 3),
    users=st.integers(1, 4),
)
def test_bounds_and_policies_are_in_order_under_any_mix_of_keywords(
    rate, request, success, capacity, steps, command_cost, update_energy, users
):
    scenario = Scenario(
        energy="poisson",
        energy_rate=rate,
        request_prob=request,
        success_prob=success,
        battery_capacity=capacity,
        max_age=len(steps),
        age_cost=np.cumsum(steps),
        command_cost=command_cost,
        update_energy=min(update_energy, capacity),
        num_users=users,
    )
    fully_observed, bound = cost("ebsi-opt", scenario), lower_bound(scenario)
    slack = 1e-6 * (1 + bound)  # The solvers' own tolerance.
    assert (
        fully_observed - slack <= lower_bound(scenario, "ebsi") <= fully_observed <= bound + slack
    )
    assert bound <= cost("pbsi-opt", scenario) <= cost("oft", scenario) + slack
    assert bound <= min(cost(name, scenario) for name in ("cn", "no", "greedy", "random"))


def test_pbsi_opt_leaves_the_local_optimum_of_a_dear_command():
    scenario = Scenario(
        energy_rate=0.158,
        request_prob=0.48,
        success_prob=0.21,
        battery_capacity=17,
        max_age=39,
        age_cost="power:2.51",
        command_cost=7334,
        update_energy=3,
    )
    assert cost("pbsi-opt", scenario) <= 1.01 * lower_bound(scenario)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"age_cost": "power:2", "command_cost": 9, "update_energy": 2, "num_users": 2},
        {"energy": "markov", "requests": "bursty", "channel": "gilbert-elliott"},
    ],
    ids=["paper", "keywords", "bursty"],
)
def test_mdpsolver_finds_the_same_optimum_of_the_exported_problem(keywords):
    mdpsolver = pytest.importorskip("mdpsolver")
    scenario = Scenario(energy_rate=0.2, battery_capacity=4, max_age=12, **keywords)
    problem, model = all_seen_problem(scenario), mdpsolver.model()
    wait, command = (each.tolil() for each in problem.transitions)
    model.mdp(
        rewards=(-problem.costs).tolist(),
        tranMatProbs=[list(pair) for pair in zip(wait.data, command.data, strict=True)],
        tranMatColumns=[list(pair) for pair in zip(wait.rows, command.rows, strict=True)],
    )
    model.solve(criterion="average", tolerance=1e-8)
    actions = np.array(model.getPolicy())

    moves = np.where(actions[:, None], command.toarray(), wait.toarray())
    balance = np.vstack([moves.T - np.eye(len(moves)), np.ones(len(moves))])
    shares = np.linalg.lstsq(balance, np.eye(len(balance))[-1], rcond=None)[0]
    theirs = shares @ problem.costs[np.arange(len(actions)), actions]
    assert cost("oracle", scenario) == pytest.approx(theirs, rel=1e-7)

    seen = {name: problem.states[name] for name in problem.states.dtype.names}
    assert shares @ (solve("oracle", scenario).chances(seen) != actions) < 1e-6


def test_the_export_refuses_what_is_no_small_finite_problem():
    with pytest.raises(ValueError, match="finite problem"):
        all_seen_problem(Scenario(energy="solar"))
    with pytest.raises(TooLargeError):
        all_seen_problem(Scenario(battery_capacity=5_000, max_age=10**5))


def in_continuous_time(figure, success=1.0, power=1, **keywords):
    """`figure(scenario, rate)` extrapolated to a harvest rate of 0, from 0.04 and 0.02."""
    values = []
    for rate in (0.04, 0.02):
        max_age = round(14 / (rate * success))
        scenario = Scenario(
            energy_rate=rate,
            request_prob=1,
            success_prob=success,
            max_age=max_age,
            age_cost=(rate * (np.arange(max_age) + 0.5)) ** power,
            **keywords,
        )
        values.append(figure(scenario, rate))
    return 2 * values[1] - values[0]


@pytest.mark.parametrize("erasure", [0, 0.3, 0.5])
def test_a_unit_battery_meets_the_closed_form_of_poisson_energy(erasure):
    wait = erasure / (1 - erasure)
    spread = (2 * erasure - erasure**2) / (2 * (1 - erasure) ** 2)
    root = brentq(lambda age: math.exp(wait - age) + spread - age**2 / 2, 0.1, 5)
    ours = in_continuous_time(lambda s, _: cost("ebsi-opt", s), 1 - erasure, battery_capacity=1)
    assert ours == pytest.approx(root, abs=1e-4)


@pytest.mark.parametrize(("capacity", "power"), [(2, 1), (1, 2), (3, 2), (2, 0.5)])
def test_the_optimal_cost_is_the_age_cost_at_the_full_batterys_threshold(capacity, power):
    def check(scenario, _):
        optimum, threshold = (
            cost("ebsi-opt", scenario),
            solve("ebsi-opt", scenario).thresholds()[-1],
        )
        assert scenario.age_costs[threshold - 1] <= optimum <= scenario.age_costs[threshold]
        return optimum

    limit = in_continuous_time(check, power=power, battery_capacity=capacity)
    if (capacity, power) == (2, 1):
        assert limit == pytest.approx(0.7197, abs=2e-4)
