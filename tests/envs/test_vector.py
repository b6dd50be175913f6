"""The native vector environments against Gymnasium's `SyncVectorEnv` of scalar ones."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

import eh_aoi_env  # noqa: F401

SINGLE, SMALL = "EHAoI/SingleSensor-v0", "EHAoI/Network-Small-v0"
WORLDS = [
    (SINGLE, {}),
    (SINGLE, {"observation": "belief", "energy": "poisson", "energy_rate": 0.4}),
    (SINGLE, {"observation": "ebsi", "energy_pmf": [0.8, 0, 0.1, 0.1], "weight": 0.3}),
    (SINGLE, {"observation": "nbsi", "energy_rate": 1, "success_prob": 0}),
    (SINGLE, {"trace": [0, 0, 300, 900, 20], "trace_step_seconds": 1000, "time_of_day": True}),
    ("EHAoI/SingleSensor-Bursty-v0", {}),
    ("EHAoI/SingleSensor-Solar-v0", {}),
    (SMALL, {}),
    (SMALL, {"action": "priority", "observation": "belief", "battery_capacity": [3, 5] * 5}),
    (SMALL, {"energy": ["markov", "solar"] * 5, "channel": "gilbert-elliott"}),
]


def pair(env_id, mode=AutoresetMode.NEXT_STEP, count=3, **keywords):
    native = gym.make_vec(env_id, count, autoreset_mode=mode, **keywords)
    options = {"vectorization_mode": "sync", "vector_kwargs": {"autoreset_mode": mode}}
    native.action_space.seed(0)
    return native, gym.make_vec(env_id, count, **options, **keywords)


@pytest.mark.parametrize(("env_id", "keywords"), WORLDS)
def test_long_episodes_agree_step_for_step(env_id, keywords, same):
    native, sync = pair(env_id, max_episode_steps=1_100, **keywords)
    same(native.reset(seed=11), sync.reset(seed=11))
    rng = np.random.default_rng(0)
    for slot in range(1_200):
        actions = native.action_space.sample() * (rng.random() < (1 if slot % 400 < 100 else 0.2))
        same(native.step(actions), sync.step(actions))
    hidden = native.unwrapped.hidden_state()
    for name, values in sync.envs[2].unwrapped.hidden_state().items():
        np.testing.assert_array_equal(hidden[name][2], values)


@pytest.mark.parametrize(("env_id", "count"), [(SINGLE, 300), (SMALL, 31)])
@pytest.mark.parametrize("energy", ["poisson", "markov"])
def test_batches_of_several_tiles_agree(env_id, count, energy, same):
    native, sync = pair(env_id, count=count, energy=energy, energy_rate=0.4, max_episode_steps=25)
    same(native.reset(seed=0), sync.reset(seed=0))
    for _ in range(40):
        actions = native.action_space.sample()
        same(native.step(actions), sync.step(actions))


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("limit", [1, 7])
@pytest.mark.parametrize(("env_id", "keywords"), [WORLDS[0], WORLDS[1], WORLDS[6], WORLDS[7]])
def test_autoreset_modes_masks_and_seed_lists(env_id, keywords, limit, mode, same):
    native, sync = pair(env_id, mode, max_episode_steps=limit, **keywords)
    assert native.metadata["autoreset_mode"] is mode
    same(native.reset(seed=[5, 2**70, 5]), sync.reset(seed=[5, 2**70, 5]))
    for slot in range(40):
        actions = native.action_space.sample()
        result = native.step(actions)
        same(result, sync.step(actions))
        mask = result[3] & (mode is AutoresetMode.DISABLED) | (np.arange(3) == slot % 11)
        if mask.any():
            seeds = [None, slot, None]
            same(*(each.reset(seed=seeds, options={"reset_mask": mask}) for each in (native, sync)))


@pytest.mark.parametrize("mode", ["sync", "async", "vector_entry_point"])
def test_the_time_limit_holds_in_every_mode(mode):
    spawn = {"vector_kwargs": {"context": "spawn"}} if mode == "async" else {}
    envs = gym.make_vec(f"eh_aoi_env:{SINGLE}", 2, mode, max_episode_steps=7, **spawn)
    envs.reset(seed=0)
    assert [envs.step(np.zeros(2, int))[3].all() for _ in range(7)] == [False] * 6 + [True]
    envs.close()


def test_a_native_spec_makes_the_same_environment(same):
    envs = gym.make_vec(SINGLE, 4, success_prob=0.2)
    same(envs.reset(seed=0), gym.make_vec(envs.spec).reset(seed=0))


def test_disabled_autoreset_refuses_to_step_past_the_end():
    envs = gym.make_vec(SINGLE, 2, max_episode_steps=1, autoreset_mode="Disabled")
    envs.reset()
    envs.step([0, 0])
    with pytest.raises(gym.error.ResetNeeded):
        envs.step([0, 0])
