"""`budget`, for the built-in sensor and for the system that restates it."""

import gymnasium as gym
import numpy as np
import pytest

from eh_aoi_env.agents import evaluate, reference_agent

SMALL = {"battery_capacity": 3, "max_age": 16, "energy_rate": 0.25}
BOTH = ["EHAoI/SingleSensor-v0", "EHAoI/PartialBattery-v0"]


def scored(name, env_id, **keywords):
    env = gym.make(env_id, **keywords)
    return evaluate(reference_agent(name, env), env, episodes=128, slots=1_000, warmup=200)


def test_the_built_in_sensor_mixes_two_thresholds():
    ample = {"energy_rate": 1.0, "request_prob": 1.0, "success_prob": 0.8, "battery_capacity": 2}
    report = scored("pbsi-opt", BOTH[0], budget=0.3, **ample)
    assert (report.bound, report.cost, report.command_rate) == pytest.approx(
        (2.63, 2.63, 0.3), abs=1e-4
    )


@pytest.mark.parametrize("budget", [0.03, 0.15, 0.9])
def test_both_kinds_have_the_same_constrained_optimum(budget):
    tuned, general = (
        scored("oracle", each, observation="state", budget=budget, **SMALL) for each in BOTH
    )
    for report in (tuned, general):
        assert report.feasible
        assert (report.bound, report.cost) == pytest.approx((general.cost,) * 2, rel=1e-4)


def test_both_kinds_meet_a_budget_with_the_battery_hidden(monkeypatch):
    monkeypatch.setattr("eh_aoi_env.baselines.budget._SLOTS", 150)
    keywords = SMALL | {"battery_capacity": 2, "max_age": 10, "budget": 0.15}
    tuned, general = scored("pbsi-opt", BOTH[0], **keywords), scored("planner", BOTH[1], **keywords)
    assert tuned.feasible
    assert general.feasible
    assert tuned.gap < 0.005
    assert tuned.bound * 0.998 < general.bound <= tuned.cost
    assert abs(general.gap) < 0.02


@pytest.mark.parametrize("env_id", BOTH)
def test_a_budget_is_reported_and_not_enforced(env_id):
    report = scored("greedy", env_id, observation="state", budget=0.1, **SMALL)
    assert (report.feasible, report.gap) == (False, None)
    assert report.command_rate > 0.1

    env, envs = gym.make(env_id, budget=0.1), gym.make_vec(env_id, 2, budget=0.1)
    env.reset(seed=0), envs.reset(seed=0)
    assert [env.step(action)[4]["cost"] for action in (1, 1, 0)] == [1, 1, 0]
    assert envs.step(np.array([0, 1]))[4]["cost"].tolist() == [0, 1]


@pytest.mark.parametrize("env_id", BOTH)
@pytest.mark.parametrize("budget", [0, -0.1, 1.5, "0.3", np.nan])
def test_a_budget_is_a_share_of_the_slots(env_id, budget):
    with pytest.raises(ValueError, match="budget"):
        gym.make(env_id, budget=budget)
