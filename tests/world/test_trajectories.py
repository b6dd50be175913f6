"""Each released ID keeps its trajectories. A change of behaviour needs a new version of the ID.

These are not independent truth, which the other tests supply: they only pin what was released.
"""

import gymnasium as gym
import numpy as np
import pytest

from eh_aoi_env import registration

# The total cost, and the sum of all observations, over two episodes of 1,100 slots from seed 0.
RELEASED = {
    "EHAoI/SingleSensor-v0": (16449, 34593.5495),
    "EHAoI/SingleSensor-Noiseless-v0": (10291, 23012.0000),
    "EHAoI/SingleSensor-VeryLossy-v0": (27010, 56593.1117),
    "EHAoI/SingleSensor-Poisson-v0": (8178, 26371.9679),
    "EHAoI/SingleSensor-SparseRequests-v0": (4810, 53499.0000),
    "EHAoI/SingleSensor-Bursty-v0": (37627, 304893.3176),
    "EHAoI/SingleSensor-Solar-v0": (32949, 120885.3580),
    "EHAoI/Network-v0": (1800761, 4881302.9844),
    "EHAoI/Network-LowEnergy-v0": (1800761, 4881302.9844),
    "EHAoI/Network-HighEnergy-v0": (1714331, 5891754.6499),
    "EHAoI/Network-MixedEnergy-v0": (1734988, 5610245.8538),
    "EHAoI/Network-Small-v0": (217100, 632692.9872),
    "EHAoI/SingleSensor-Deadline-v0": (362, 34593.5495),
    "EHAoI/SingleSensor-Priced-v0": (29649, 34593.5495),
    "EHAoI/SingleSensor-Unknown-v0": (9349, 31622.0000),
    "EHAoI/Network-Classic-v0": (58154, 117566.0000),
}


def fingerprint(env_id):
    env = gym.make(env_id)
    sensors = np.arange(np.prod(env.action_space.shape, dtype=int)).reshape(env.action_space.shape)
    cost = seen = 0.0
    for seed in (0, None):
        env.reset(seed=seed)
        for slot in range(1_100):
            observation, reward, *_ = env.step((slot + sensors) % 5 == 0)
            cost, seen = cost - reward, seen + observation.sum(dtype=float)
    return cost, seen


@pytest.mark.parametrize(
    "env_id", {**RELEASED, **registration.SINGLE_SENSORS, **registration.NETWORKS}
)
def test_released_trajectories_do_not_change(env_id):
    assert fingerprint(env_id) == pytest.approx(RELEASED[env_id], rel=1e-8)
