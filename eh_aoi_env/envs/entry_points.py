"""What `gym.make` calls for the IDs whose keywords decide the class: systems, and Learnable."""

from typing import Any

import gymnasium as gym

from eh_aoi_env.arrays import Observations
from eh_aoi_env.envs.definition import read_problem
from eh_aoi_env.envs.vector import NativeVectorEnv


def make(render_mode: str | None = None, **keywords: object) -> gym.Env[Observations, Any]:
    """One sensor, or with `num_sensors` or a list of systems a network."""
    return read_problem(keywords, also=("render_mode",)).make_env(render_mode=render_mode)


def make_vec(num_envs: int = 1, **keywords: object) -> NativeVectorEnv:
    """The native vector form of the same."""
    names = {"max_episode_steps", "autoreset_mode", "render_mode"} & keywords.keys()
    options = {name: keywords.pop(name) for name in names}
    envs: NativeVectorEnv = read_problem(keywords).make_vec(num_envs, **options)
    return envs


make.metadata = NativeVectorEnv.metadata  # type: ignore[attr-defined]
