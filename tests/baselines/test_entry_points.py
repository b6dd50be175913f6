"""What the public functions do alike for the built-in sensor and for a system."""

import math

import gymnasium as gym
import pytest

from eh_aoi_env.agents import Recorder, reference_agent
from eh_aoi_env.baselines import all_seen_problem, exact_cost, lower_bound, solve, solver_calls

SMALL = {"battery_capacity": 2, "max_age": 5}


@pytest.mark.parametrize("env_id", ["EHAoI/SingleSensor-v0", "EHAoI/PartialBattery-v0"])
def test_each_call_of_a_solver_counts_once_and_a_recorders_report_does_not(env_id):
    env = Recorder(gym.make(env_id, **SMALL), warmup=0)
    scenario, before = env.unwrapped.task.scenario, solver_calls.count
    for seed in range(2):
        env.reset(seed=seed)
        env.step(0)
    assert env.report().difference is not None
    assert solver_calls.count == before

    exact_cost(scenario, solve("greedy", scenario))
    lower_bound(scenario)
    all_seen_problem(scenario)
    reference_agent("greedy", env_id)
    assert solver_calls.count == before + 5


def test_a_systems_exact_cost_has_no_ages():
    system = gym.make("EHAoI/PartialBattery-v0", **SMALL).unwrapped.task.scenario
    found = exact_cost(system, solve("greedy", system))
    assert all(map(math.isnan, (found.mean_age, found.peak_age, *found.survival)))
