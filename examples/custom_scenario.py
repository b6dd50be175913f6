"""Register a scenario of your own, with an energy process of your own.

From this folder, the command line finds it too: eh-aoi compare custom_scenario:Farm/Wind-v0
"""

import gymnasium as gym
import numpy as np

import eh_aoi_env
from eh_aoi_env.agents import compare


class Wind:
    """A small turbine. Its power is the cube of a wind speed that drifts."""

    def __init__(self, scale=0.04):
        self.scale = scale

    def start(self, rng):
        return rng.normal()

    def draw(self, rng, gust, slots):
        gusts = np.empty(slots)
        for slot, noise in enumerate(rng.normal(size=slots)):
            gusts[slot] = gust = 0.96 * gust + 0.28 * noise
        return self.scale * np.clip(1 + gusts, 0, None) ** 3, gust


eh_aoi_env.register(
    "Farm/Wind-v0",
    energy={"entry_point": "custom_scenario:Wind", "kwargs": {"scale": 0.04}},
    success_prob=0.8,
    battery_capacity=10,
)

if __name__ == "__main__":
    print(compare(gym.make("Farm/Wind-v0"), policies=["oft", "greedy"], episodes=16))
