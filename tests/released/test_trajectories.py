"""Each released ID keeps its trajectories. A change of behaviour needs a new version of the ID.

These are not independent truth, which the other tests supply: they only pin what was released.
"""

import hashlib
import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import eh_aoi_env  # noqa: F401

RELEASED = json.loads(Path(__file__).with_name("trajectories.json").read_text())


def trajectory_hash(env_id):
    """A digest of every observation, reward and info of two episodes of 1,100 slots."""
    env, digest = gym.make(env_id), hashlib.sha256()
    sensors = np.arange(np.prod(env.action_space.shape, dtype=int)).reshape(env.action_space.shape)
    for seed in (0, None):
        digest.update(env.reset(seed=seed)[0].tobytes())
        for slot in range(1_100):
            observation, reward, *flags, info = env.step((slot + sensors) % 5 == 0)
            values = np.hstack([observation, reward, *flags, *(info[key] for key in sorted(info))])
            digest.update(values.astype("<f4").tobytes())
    return digest.hexdigest()[:24]


@pytest.mark.parametrize("env_id", RELEASED)
def test_released_trajectories_do_not_change(env_id):
    assert trajectory_hash(env_id) == RELEASED[env_id]


def test_every_id_is_pinned():
    assert {env_id for env_id in gym.registry if env_id.startswith("EHAoI/")} == {
        *RELEASED,
        "EHAoI/System-v0",  # It plays whatever system it is given.
    }
