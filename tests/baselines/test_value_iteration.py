"""The shared driver, and the solvers on periodic chains, steep costs and huge batteries."""

import itertools

import gymnasium as gym
import numpy as np
import pytest

from eh_aoi_env import Network, Scenario
from eh_aoi_env.agents import evaluate, reference_agent
from eh_aoi_env.baselines import exact_cost, lower_bound, solve
from eh_aoi_env.baselines.solvers.anderson import Mixer
from eh_aoi_env.baselines.solvers.common import ConvergenceError
from eh_aoi_env.baselines.solvers.periodic import solve_periodic
from eh_aoi_env.baselines.solvers.value_iteration import relative_value_iteration
from eh_aoi_env.checks import TooLargeError
from eh_aoi_env.pomdp.sensor import model_of

SINGLE = "EHAoI/SingleSensor-v0"
AMPLE = {"energy_rate": 1, "request_prob": 1, "battery_capacity": 1}


def iterate(moves, costs, **options):
    """`moves` is at [action, state, next state], and `costs` at [action, state]."""
    return relative_value_iteration(
        lambda values: (costs + moves @ values).min(axis=0),
        np.zeros(costs.shape[1]),
        **{"tolerance": 1e-8, "max_iterations": 10_000} | options,
    )


def best_of_all_policies(moves, costs):
    states, averages = np.arange(costs.shape[1]), []
    for policy in itertools.product(range(len(costs)), repeat=len(states)):
        stationary = np.linalg.matrix_power(moves[policy, states], 512)[0]
        averages.append(stationary @ costs[policy, states])
    return min(averages)


@pytest.mark.parametrize("seed", range(3))
def test_the_bounds_hold_the_best_policys_cost_however_early_it_stops(seed):
    rng = np.random.default_rng(seed)
    moves, costs = rng.dirichlet([0.5] * 4, (3, 4)), rng.random((3, 4))
    optimum, solved = best_of_all_policies(moves, costs), iterate(moves, costs)
    assert solved.cost == pytest.approx(optimum, rel=1e-8)
    for iterations in (1, 2, 5):
        early = iterate(moves, costs, max_iterations=iterations, must_converge=False)
        assert early.lower < optimum < early.upper


def test_a_cycle_converges_and_two_closed_classes_are_refused():
    cycle, costs = np.roll(np.eye(3), 1, axis=1)[None], np.array([[0.0, 1, 5]])
    assert iterate(cycle, costs).cost == pytest.approx(2)
    with pytest.raises(ConvergenceError, match="between 0 and 5"):
        iterate(np.eye(3)[None], costs, max_iterations=50)
    with pytest.raises(ConvergenceError, match="not finite"):
        iterate(cycle, costs * np.nan)


def steep(base, max_age):
    return {"max_age": max_age, "age_cost": float(base) ** np.arange(1, max_age + 1)}


@pytest.mark.parametrize(("success", "optimum"), [(1, 8.5), ([0.65, 0.8], 23.0558)])
def test_two_sensors_whose_costs_span_fourteen_orders(success, optimum):
    ages = np.arange(1.0, 31)
    keywords = {"success_prob": success, "max_age": 30, "age_cost": [ages**2, 3**ages]}
    network = Network.from_dict({"num_sensors": 2, "max_updates": 1, **AMPLE, **keywords})
    assert lower_bound(network) == pytest.approx(optimum, rel=2e-5)


@pytest.mark.parametrize(("base", "max_age", "success"), [(3, 30, 1), (3, 30, 0.9), (10, 15, 0.95)])
def test_steep_costs_keep_the_closed_form_of_always_commanding(base, max_age, success):
    scenario = Scenario(**AMPLE, **steep(base, max_age), success_prob=success)
    survival = (1 - success) ** np.arange(max_age)
    optimum = scenario.age_costs @ (survival - np.append(survival[1:], 0))
    assert optimum * (1 - 1e-8) <= lower_bound(scenario) <= optimum
    assert optimum * (1 - 2e-4) <= solve_periodic(model_of(scenario)).lower <= optimum


def test_the_planner_ignores_steep_costs_at_ages_that_never_occur():
    keywords = {"energy_rate": 1, "success_prob": 0.95, "requests": "bursty", "command_cost": 20}
    envs = [gym.make(SINGLE, **keywords, battery_capacity=2, **steep(3, age)) for age in (12, 30)]
    quick = {"episodes": 4, "slots": 500, "warmup": 0, "bound": False}
    short, long = (evaluate(reference_agent("planner", env), env, **quick).cost for env in envs)
    assert long == pytest.approx(short)


@pytest.mark.parametrize("length", [1, 1 + 1e-9])
@pytest.mark.parametrize("energy", [{"energy": "markov", "energy_burst": 1}, {}], ids=["3", "2"])
def test_chains_that_alternate_in_step_are_planned_for(energy, length):
    """The channel is up in every other slot. A request then costs 1, or 2 if it comes between."""
    env = gym.make(
        SINGLE,
        **energy,
        energy_rate=0.5 if energy else 1,
        requests="bursty",
        request_prob=0.5,
        request_burst=length,
        channel="gilbert-elliott",
        success_prob=0.5,
        fade_length=length,
        battery_capacity=3,
        max_age=8,
    )
    agent = reference_agent("planner", env)
    costs = set()
    for seed in range(6):
        observation, state, rewards = env.reset(seed=seed)[0], None, []
        for _ in range(60):
            action, state = agent.predict(observation, state)
            observation, reward, *_ = env.step(action)
            rewards.append(reward)
        costs.add(-np.mean(rewards[40:]))
    assert costs == {0.5, 1.0}
    scenario = env.unwrapped.task.scenario
    assert exact_cost(scenario, solve("oracle", scenario)).cost == pytest.approx(0.75)


def test_a_periodic_bound_is_that_of_the_most_favourable_alignment():
    requests = {"requests": "bursty", "request_prob": 0.5, "request_burst": 1}
    channel = {"channel": "gilbert-elliott", "success_prob": 0.5, "fade_length": 1}
    scenario = Scenario(energy_rate=1, battery_capacity=1, max_age=8, **requests, **channel)
    for bound in (solve_periodic(model_of(scenario)).lower, lower_bound(scenario)):
        assert 0.5 - 1e-6 <= bound <= 0.5


def test_a_battery_too_large_to_settle_is_refused_unless_energy_is_ample():
    with pytest.raises(TooLargeError, match="lower battery_capacity"):
        solve("planner", Scenario(energy="markov", battery_capacity=10_000))
    ample = Scenario(energy_rate=1, success_prob=1, requests="bursty", battery_capacity=10_000)
    assert solve_periodic(model_of(ample)).cost == pytest.approx(0.7, rel=1e-4)


@pytest.mark.parametrize("is_helpful", [True, False])
def test_acceleration_saves_iterations_or_is_given_up(is_helpful, monkeypatch):
    """On a slow random walk, where action 1 pays a little to drift towards the cheap end."""
    up, down = (np.eye(12)[np.clip(np.arange(12) + step, 0, 11)] for step in (1, -1))
    moves = np.array([(up + down) / 2, 0.48 * up + 0.52 * down])
    costs = np.linspace(1, 2, 12) + np.array([[0.0], [0.05]])
    if not is_helpful:
        monkeypatch.setattr(Mixer, "mixed", lambda self, point, step: 3 * point[::-1])
    plain, accelerated = iterate(moves, costs), iterate(moves, costs, accelerate=True)
    assert max(plain.lower, accelerated.lower) <= min(plain.upper, accelerated.upper)
    assert accelerated.iterations < (plain.iterations / 4 if is_helpful else plain.iterations + 20)
