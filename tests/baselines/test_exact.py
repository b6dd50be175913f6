"""Exact costs against closed forms, a brute-force Markov chain, and the real environment."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eh_aoi_env import Scenario
from eh_aoi_env.agents import evaluate, reference_agent
from eh_aoi_env.baselines import Table, exact_cost, solve
from eh_aoi_env.baselines.table import age_thresholds
from eh_aoi_env.observations import Layout
from eh_aoi_env.task import Task


def brute_force(scenario, table):
    """The cost of the chain on (battery, inferred, slots since a failure, age), by squaring."""
    capacity, eta, xi = scenario.battery_capacity, scenario.request_prob, scenario.success_prob
    oldest = max(scenario.max_age, table.command.shape[2])
    ranges = (range(capacity + 1), range(capacity), range(table.doubts + 1), range(1, oldest + 1))
    index = {state: number for number, state in enumerate(itertools.product(*ranges))}
    moves, costs, start = np.zeros((len(index),) * 2), np.zeros(len(index)), np.zeros(len(index))

    def harvest(row, prob, battery, *rest):
        for units, mass in enumerate(scenario.harvest_pmf):
            row[index[min(battery + units, capacity), *rest]] += prob * mass

    for (battery, level, since, age), number in index.items():
        row = battery if table.memory == "true" else table.levels + since - 1 if since else level
        older, arrives = min(age + 1, oldest), xi * (battery > 0)
        failure_row = min(int(level == 0 or table.memory == "noiseless"), table.doubts)
        for request, prob in ((0, 1 - eta), (1, eta)):
            command = table.command[request, row, min(age, table.command.shape[2]) - 1]
            waited, left = min(since + (since > 0), table.doubts), max(battery - 1, 0)
            harvest(moves[number], prob * (1 - command), battery, level, waited, older)
            harvest(moves[number], prob * command * arrives, left, left, 0, 1)
            failed = prob * command * (1 - arrives)
            harvest(moves[number], failed, left, max(level - 1, 0), failure_row, older)
            stale = min(age + 1, scenario.max_age)
            costs[number] += prob * request * (stale - command * arrives * (stale - 1))
    for level in range(capacity):
        harvest(start, 1 / capacity, level, level, 0, 1)
    moves = (moves + np.eye(len(index))) / 2
    for _ in range(60):
        moves = moves @ moves
        moves /= moves.sum(axis=1, keepdims=True)
    return start @ moves @ costs


@given(
    pmf=st.sampled_from([(0.7, 0.3), (0.6, 0.1, 0.3), (0, 1), (1,)]),
    request=st.sampled_from([0.4, 1]),
    success=st.sampled_from([0, 0.6, 1]),
    capacity=st.integers(1, 3),
    max_age=st.integers(1, 4),
    form=st.sampled_from([("inferred", 0), ("inferred", 2), ("noiseless", 2), ("true", 0)]),
    seed=st.integers(0, 10**6),
)
@pytest.mark.parametrize("probs", [(0, 1), (0, 0.3, 1)])
def test_any_table_matches_the_full_chain(
    probs, pmf, request, success, capacity, max_age, form, seed
):
    scenario = Scenario(
        energy_pmf=pmf,
        request_prob=request,
        success_prob=success,
        battery_capacity=capacity,
        max_age=max_age,
    )
    levels = capacity + (form[0] == "true")
    command = np.random.default_rng(seed).choice(probs, size=(2, levels + form[1], 3))
    table = Table(command, levels, form[0])
    assert exact_cost(scenario, table).cost == pytest.approx(brute_force(scenario, table), rel=1e-9)


@pytest.mark.parametrize(("rate", "optimum"), [(0.1, 9.2129878), (0.3, 3.1957629)])
def test_the_unit_battery_optimum(rate, optimum):
    scenario = Scenario(
        energy_rate=rate, request_prob=1, success_prob=1, battery_capacity=1, max_age=400
    )
    assert exact_cost(scenario, solve("ebsi-opt", scenario)).cost == pytest.approx(
        optimum, abs=1e-7
    )


@pytest.mark.parametrize(("eta", "xi"), [(0.7, 0.7), (0.3, 0.5), (1, 1)])
def test_greedy_with_ample_energy(eta, xi):
    scenario = Scenario(energy_rate=1, request_prob=eta, success_prob=xi, max_age=400, weight=3)
    result = exact_cost(scenario, solve("greedy", scenario))
    assert result.cost == pytest.approx(3 * (eta + (1 - xi) / xi))
    rates = (result.command_rate, result.wasted_rate, result.overflow_rate)
    assert rates == pytest.approx((eta, eta * (1 - xi), 1 - eta))


def test_one_silent_row_is_a_trap_however_rarely_it_is_met():
    command = solve("cn", Scenario()).command.copy()
    command[:, 14] = 0
    result = exact_cost(Scenario(), Table(command, 15))
    assert (result.cost, result.stall_probability) == pytest.approx((0.7 * 48, 1))


@pytest.mark.parametrize("name", ["cn", "no", "oft", "ebsi-opt", "pbsi-opt", "greedy", "random"])
@pytest.mark.parametrize(
    "scenario",
    [
        Scenario(),
        Scenario(
            energy="poisson",
            energy_rate=0.4,
            request_prob=0.3,
            success_prob=0.5,
            battery_capacity=4,
        ),
    ],
    ids=["default", "poisson"],
)
def test_stepping_the_environment_agrees(name, scenario):
    task = Task(scenario, Layout("ebsi" if name == "ebsi-opt" else "pbsi"))
    agent = reference_agent(name, task)
    sizes = {"episodes": 2_000, "slots": 1_000, "warmup": 50 * scenario.battery_capacity}
    exact = evaluate(agent, task, bound=False)
    stepped = evaluate(agent, task, exact=False, bound=False, **sizes)
    assert (exact.exact, exact.ci95, stepped.exact) == (True, 0, False)
    assert abs(stepped.cost - exact.cost) < 2 * stepped.ci95 < 0.02 * exact.cost
    for rate in ("command_rate", "wasted_rate", "overflow_rate"):
        assert getattr(stepped, rate) == pytest.approx(getattr(exact, rate), abs=0.003)


@pytest.mark.parametrize(
    ("rate", "eta", "xi"), [(0.3, 0.7, 0.7), (0.5, 0.1, 1), (0.1, 0.2, 0.9), (0.9, 0.2, 0.4)]
)
def test_ofts_pruning_never_skips_the_best_pair(rate, eta, xi):
    scenario = Scenario(
        energy_rate=rate, request_prob=eta, success_prob=xi, battery_capacity=3, max_age=16
    )
    pairs = itertools.product([*range(1, 17), math.inf], repeat=2)
    best = min(exact_cost(scenario, age_thresholds(*pair)).cost for pair in pairs)
    assert exact_cost(scenario, solve("oft", scenario)).cost == pytest.approx(best, rel=1e-10)


def test_a_mean_age_far_beyond_the_listed_ages_is_the_geometric_one():
    sensor = Scenario(energy_rate=1, battery_capacity=1, max_age=3, success_prob=0.5)
    rare = Table(np.full((2, 1, 1), 1e-5), 1)
    assert exact_cost(sensor, rare).mean_age == pytest.approx(1 / (0.5 * 1e-5), rel=1e-4)
