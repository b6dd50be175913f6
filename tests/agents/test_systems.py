"""Scoring, recording, `learnable` and saved agents, on systems."""

import json

import gymnasium as gym
import numpy as np
import pytest

import eh_aoi_env
from eh_aoi_env.agents import Recorder, ReferenceAgent, compare, evaluate, reference_agent
from eh_aoi_env.wrappers import learnable

SHORT = {"episodes": 4, "slots": 60, "warmup": 10}
HARQ = {"id": "EHAoI/Harq-v0", "max_age": 8, "battery_capacity": 2}
HIDDEN = {"id": "EHAoI/PartialBattery-v0", "max_age": 5, "battery_capacity": 2, "energy_rate": 0.4}
PAIR = {"num_sensors": 2, "success_prob": [0.5, 0.9]}


def rule(seen):
    return int(seen[0] > 2)


def test_evaluate_and_recorder_equal_a_plain_loop():
    env, costs = Recorder(gym.make(**HARQ), warmup=10), []
    for seed in range(2**32, 2**32 + 4):  # The episodes of a score's seed 0.
        seen, _ = env.reset(seed=seed)
        for slot in range(70):
            seen, reward, *_ = env.step(rule(seen))
            costs += [-reward] * (slot >= 10)
    recorded, evaluated = env.report(), evaluate(rule, gym.make(**HARQ), **SHORT)
    assert recorded.cost == pytest.approx(np.mean(costs)) == evaluated.cost
    assert recorded.bound == evaluated.bound < recorded.cost
    table = compare(gym.make(**HARQ), {"mine": rule}, **SHORT)
    assert recorded.difference == pytest.approx(table["mine"].difference)


@pytest.mark.parametrize("keywords", [HIDDEN, HIDDEN | PAIR, HARQ | {"num_sensors": 3}])
def test_a_reference_played_by_hand_has_no_difference_from_itself(keywords):
    envs = Recorder(gym.make_vec(num_envs=3, **keywords), warmup=5)
    agent = reference_agent(
        "index" if "num_sensors" in keywords else "planner", gym.make(**keywords)
    )
    (seen, _), state = envs.reset(seed=0), None
    for _ in range(40):
        actions, state = agent.predict(seen, state)
        seen = envs.step(actions)[0]
    assert envs.report().difference == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("observation", ["observed", "belief", "state"])
def test_compare_marks_what_sees_more_and_leaves_out_what_is_not_defined(observation):
    table = compare(gym.make(**HIDDEN, observation=observation), **SHORT)
    assert not table.skipped
    assert table["oracle"].privileged == (observation != "state")
    assert ("planner" in table.results) == (observation != "state")
    assert table["oracle"].gap == pytest.approx(0, abs=1e-6)
    stored = json.loads(json.dumps(table["greedy"].to_dict(), allow_nan=False))
    assert stored["mean_age"] is stored["wasted_rate"] is stored["additive_gap"] is None
    assert "nan" not in repr(table).lower()


def test_reading_the_hidden_state_changes_the_bound():
    class Peek(gym.ObservationWrapper):
        def observation(self, seen):
            return seen + 0 * self.unwrapped.hidden_state()["state"].battery

    plain, peeking = (
        evaluate(rule, wrap(gym.make(**HIDDEN)), **SHORT) for wrap in (gym.Wrapper, Peek)
    )
    assert (plain.privileged, peeking.privileged) == (False, True)
    assert peeking.bound < plain.bound


@pytest.mark.parametrize(
    ("keywords", "names"),
    [
        (HARQ | {"budget": 0.2}, ["oracle", "random"]),
        (HIDDEN, ["planner", "greedy"]),
        (HIDDEN | {"observation": "belief"}, ["planner"]),
        (HIDDEN | PAIR, ["index", "relax-truncate", "random"]),
        (HIDDEN | PAIR | {"observation": "state"}, ["network-opt", "whittle"]),
    ],
)
def test_a_saved_agent_scores_the_same(keywords, names, tmp_path):
    env = gym.make(**keywords)
    for name in names:
        agent = reference_agent(name, env)
        agent.save(tmp_path / name)
        loaded = ReferenceAgent.load(tmp_path / name)
        assert loaded.task == agent.task
        before, after = (evaluate(each, env, bound=False, **SHORT) for each in (agent, loaded))
        assert (after.cost, after.command_rate) == (before.cost, before.command_rate)


@pytest.mark.parametrize("change", [lambda table: table[:-1], lambda table: 2 * table])
def test_a_damaged_agent_is_refused(change, tmp_path):
    reference_agent("oracle", gym.make(**HARQ)).save(path := tmp_path / "agent.npz")
    with np.load(path) as stored:
        arrays = dict(stored)
    np.savez(path, **arrays | {"choices": change(arrays["choices"])})
    with pytest.raises(ValueError, match="cannot be opened"):
        ReferenceAgent.load(path)


def test_an_agent_in_another_setting_is_scored_there_and_says_so():
    agent, other = (
        reference_agent("planner", gym.make(**HIDDEN)),
        gym.make(**HIDDEN, success_prob=0.4),
    )
    assert "solved for PartialBattery" in " ".join(evaluate(agent, other, **SHORT).notes)
    for env_id in (
        "EHAoI/SingleSensor-v0",
        "EHAoI/Harq-v0",
        "EHAoI/VersionAge-v0",
        "EHAoI/ChannelProbe-v0",
    ):
        with pytest.raises(ValueError, match="solved for"):
            evaluate(agent, env_id, **SHORT)


@pytest.mark.parametrize(
    "keywords", [HARQ, HIDDEN, HIDDEN | PAIR, HIDDEN | {"observation": "belief"}]
)
def test_learnable_scales_every_form_alike_and_keeps_the_cost(keywords):
    env, envs = learnable(gym.make(**keywords)), learnable(gym.make_vec(num_envs=1, **keywords))
    env.action_space.seed(0)
    np.testing.assert_array_equal(env.reset(seed=0)[0], envs.reset(seed=0)[0][0])
    for _ in range(40):
        seen, reward, *_ = env.step(action := env.action_space.sample())
        batch, rewards, *_ = envs.step(np.array([action]))
        assert seen in env.observation_space
        assert max(abs(seen).max(), abs(reward)) < 2.01
        np.testing.assert_allclose([reward, *seen], [*rewards, *batch[0]], atol=1e-6)
    costs = [
        evaluate(lambda seen: action, each, bound=False, **SHORT).cost
        for each in (env, gym.make(**keywords))
    ]
    assert costs[0] == pytest.approx(costs[1])


def test_one_rule_is_shared_by_the_pettingzoo_agents():
    keywords = {"system": "eh_aoi_env.systems.harq:Harq", "max_age": 8, "num_sensors": 3}
    shared = evaluate(rule, eh_aoi_env.parallel_env(**keywords), bound=False, **SHORT)
    central = evaluate(
        lambda seen: 1 * (seen[::3] > 2),
        gym.make("EHAoI/System-v0", **keywords),
        bound=False,
        **SHORT,
    )
    assert (shared.cost, shared.dropped_rate) == (central.cost, central.dropped_rate)
    assert shared.dropped_rate > 0
