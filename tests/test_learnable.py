"""`learnable` changes what a learner is shown, and never what is played."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given, settings
from hypothesis import strategies as st
from pettingzoo.test import parallel_api_test

import eh_aoi_env
from eh_aoi_env.agents import evaluate, reference_agent
from eh_aoi_env.wrappers import learnable

SENSOR, NETWORK = "EHAoI/SingleSensor-v0", "EHAoI/Network-Small-v0"
OPTIONS = (
    *({"age_cost": "deadline:5"}, {"command_cost": 3}, {"update_energy": 2}, {"num_users": 3}),
    *({"energy": "solar", "time_of_day": True}, {"channel": "gilbert-elliott"}),
    *({"observation": kind} for kind in ("raw", "nbsi", "ebsi", "belief")),
)


@settings(max_examples=20)
@given(st.lists(st.sampled_from(OPTIONS), max_size=3), st.booleans(), st.integers(0, 99))
def test_scalar_and_vector_forms_agree_and_play_what_the_bare_one_plays(options, network, seed):
    keywords = {key: value for each in options for key, value in each.items()}
    env_id = NETWORK if network else SENSOR
    bare, env = gym.make(env_id, **keywords), learnable(gym.make(env_id, **keywords))
    envs = learnable(gym.make_vec(env_id, 1, **keywords))
    for each in (bare, env, envs, bare.action_space):
        each.reset(seed=seed) if hasattr(each, "reset") else each.seed(seed)
    for _ in range(60):
        action = bare.action_space.sample()
        seen, reward, *_, info = env.step(action)
        batch, rewards, *_ = envs.step(np.array([action]))
        np.testing.assert_equal(info, bare.step(action)[-1])
        assert seen in env.observation_space
        np.testing.assert_allclose(batch[0], seen, atol=1e-6)
        assert rewards[0] == pytest.approx(reward, abs=1e-6)


def test_a_large_batch_shows_each_row_what_a_small_one_does():
    large, small = (learnable(gym.make_vec(SENSOR, count)) for count in (600, 88))
    for envs, seed in ((large, 0), (small, 512)):
        envs.shaper.estimate = lambda: None
        envs.reset(seed=seed)
    for actions in np.random.default_rng(0).random((150, 600)) < 0.2:
        for whole, part in zip(large.step(actions)[:2], small.step(actions[512:]), strict=False):
            np.testing.assert_array_equal(whole[512:], part)


def test_the_observation_is_what_the_manual_lists():
    bare, env = gym.make(SENSOR), gym.make("EHAoI/SingleSensor-Learnable-v0")
    bare.reset(seed=3), env.reset(seed=3)
    for slot in range(400):
        request, level, age, aofbl, since = bare.step(int(slot % 7 == 0))[0]
        age = min(age, 48)
        expected = (
            *(2 * request - 1, 2 * level / 15 - 1, 2 / (1 + level) - 1, 6 * age / 48 - 1.5),
            *(1.5 - 4 / age**0.5, 2 * (min(age + 1, 48) / 48) ** 0.5 - 1),
            2 / min(since, 48) ** 0.5 if aofbl else 0,
        )
        np.testing.assert_allclose(env.step(int(slot % 7 == 0))[0], expected, atol=1e-5)


def test_the_shaping_cancels_over_time():
    """With its estimates held, the shaped reward is the true one, centred and scaled."""
    bare = gym.make_vec(SENSOR, 16)
    envs = learnable(gym.make_vec(SENSOR, 16), episode_slots=10_000)
    envs.shaper.estimate = lambda: None
    cn, observations = reference_agent("cn", bare), bare.reset(seed=0)[0]
    envs.reset(seed=0)
    added = []
    for _ in range(3_000):
        actions = cn.predict(observations)[0]
        observations, rewards, *_ = bare.step(actions)
        added.append(envs.step(actions)[1] * envs.shaper.scale - rewards)
    drift = np.cumsum(np.array(added) - envs.shaper.scale / 10, axis=0)
    worth_of_a_full_battery = 20 * envs.shaper._sensors["price"][0]
    assert 0 < np.abs(drift).max() < worth_of_a_full_battery


def test_a_unit_is_never_dearer_than_what_an_update_can_save():
    """Deliveries are further apart than the maximum age here, where PPO would stop commanding."""
    scarce = {"energy_rate": 0.04, "success_prob": 0.4, "request_prob": 0.5}
    bare = gym.make_vec(SENSOR, 256, **scarce)
    envs = learnable(gym.make_vec(SENSOR, 256, **scarce), episode_slots=10_000)
    cn, seen = reference_agent("cn", bare), bare.reset(seed=0)[0]
    envs.reset(seed=0)
    charges = []
    for slot in range(1_500):
        actions, level = cn.predict(seen)[0], seen[:, 1]
        seen, rewards, *_ = bare.step(actions)
        added = (envs.step(actions)[1] - 0.1) * envs.shaper.scale - rewards
        if slot > 1_100:  # By now the estimates have settled.
            charges.extend(-added[(seen[:, 4] == 1) & (level >= 1)])
    most_saved = 0.4 * 0.5 * sum(range(48))  # ξ η Σ (48 − age).
    assert 0.3 * most_saved < max(charges) < most_saved


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_episodes_are_short_and_begin_with_a_fresh_memory(mode):
    envs = gym.make_vec("EHAoI/SingleSensor-Bursty-v0", 2, autoreset_mode=mode)
    envs = learnable(envs, episode_slots=30)
    first, ones = envs.reset(seed=0)[0], np.ones(2, int)
    steps = [envs.step(ones) for _ in range(30 + (mode == "NextStep"))]
    assert [bool(step[3].all()) for step in steps[:30]] == [False] * 29 + [True]
    memory = slice(envs.shaper.names.index("recent_harvest"), None)
    np.testing.assert_array_equal(steps[-1][0][:, memory], first[:, memory])
    assert (steps[-2][0][:, memory] != first[:, memory]).any()


@pytest.mark.parametrize("name", ["SingleSensor", "Network-Small"])
def test_the_ids_pass_the_checker_copy_and_pickle(name):
    env = gym.make(f"EHAoI/{name}-Learnable-v0")
    with pytest.warns(UserWarning, match="different from the unwrapped"):
        check_env(env, skip_render_check=True)
    env.reset(seed=0)
    env.step(action := env.action_space.sample())
    copies = copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    expected = env.step(action)[:2]
    for each in copies:
        np.testing.assert_equal(each.step(action)[:2], expected)


def test_pettingzoos_form_pays_each_sensor_as_the_vector_form_does():
    size = {"num_sensors": 3, "max_updates": 1, "action": "priority"}
    parallel_api_test(learnable(eh_aoi_env.parallel_env(**size)), num_cycles=20)
    env = learnable(eh_aoi_env.parallel_env(reward="own", **size))
    envs = learnable(gym.make_vec("EHAoI/Network-v0", 1, **size))
    env.reset(seed=1), envs.reset(seed=1)
    for bids in np.random.default_rng(0).uniform(-1, 1, (40, 3, 1)).astype(np.float32):
        rewards = env.step(dict(zip(env.agents, bids, strict=True)))[1]
        envs.step(bids.T)
        np.testing.assert_allclose(list(rewards.values()), envs.sensor_rewards[0], atol=1e-6)


def test_an_agent_is_scored_through_it_by_the_true_cost():
    sizes = {"episodes": 2, "slots": 900, "warmup": 0, "bound": False}
    shaped = evaluate(lambda seen: int(seen[3] > -0.3), learnable(gym.make(SENSOR)), **sizes)
    plain = evaluate(lambda seen: int(seen[2] >= 10), SENSOR, **sizes)
    assert (shaped.cost, shaped.privileged) == (plain.cost, False)


def test_it_must_come_first():
    with pytest.raises(ValueError, match="before any other wrapper"):
        learnable(gym.wrappers.FrameStackObservation(gym.make(SENSOR), 2))


def test_a_synchronous_vector_shows_what_the_native_one_does():
    """Their rewards differ, since the native one pools its estimates of the rates."""
    native, synchronous = (
        learnable(gym.make_vec(SENSOR, 2, vectorization_mode=mode), episode_slots=7)
        for mode in ("vector_entry_point", "sync")
    )
    np.testing.assert_allclose(native.reset(seed=3)[0], synchronous.reset(seed=3)[0])
    for actions in np.random.default_rng(0).integers(2, size=(20, 2)):
        ours, theirs = native.step(actions), synchronous.step(actions)
        np.testing.assert_allclose(ours[0], theirs[0])
        np.testing.assert_array_equal(ours[3], theirs[3])


def test_agents_that_act_in_turn_get_what_the_parallel_ones_do():
    size = {"num_sensors": 2, "max_updates": 1}
    parallel, in_turn = (
        learnable(eh_aoi_env.parallel_env(**size)),
        learnable(eh_aoi_env.env(**size)),
    )
    parallel.reset(seed=3), in_turn.reset(seed=3)
    for actions in np.random.default_rng(0).integers(2, size=(20, 2)).tolist():
        seen, rewards, *_ = parallel.step(dict(zip(parallel.agents, actions, strict=True)))
        for action in actions:
            in_turn.step(action)
        assert in_turn.rewards == rewards
        np.testing.assert_array_equal(in_turn.observe("sensor_1"), seen["sensor_1"])
