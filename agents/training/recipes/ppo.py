"""Stable-Baselines3's PPO from scratch, for one sensor.

Three things make it learn. `EnergyPrice` charges a command when it is issued. Short episodes,
bootstrapped at truncation, keep full batteries in the data. And the policy starts out commanding
about as often as energy arrives, so it does not begin by draining them.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from eh_aoi_env.agents.training.recipes.learner import MakeEnvs
from eh_aoi_env.agents.training.recipes.sb3_learner import Sb3Learner
from eh_aoi_env.problem import Problem
from eh_aoi_env.task import Task


@dataclass(frozen=True)
class Settings:
    """PPO's settings."""

    steps: int = 6_000_000  # Environment steps in all.
    envs: int = 256
    episode_slots: int = 2_000
    rollout_slots: int = 128  # Steps of each environment between updates.
    batch_size: int = 4_096
    epochs: int = 2
    learning_rate: float = 3e-3  # It falls linearly to 0.
    gamma: float = 0.995
    gae_lambda: float = 0.95
    entropy: float = 0.003
    width: int = 32  # Of both hidden layers.
    price: float | None = None  # Of a unit of energy. None takes `EnergyPrice`'s rule of thumb.


def defaults_for(task: Task) -> dict[str, Any]:
    """Gentler settings for hidden modes, where the usual ones often end in a policy that stalls."""
    if task.scenario.is_iid or task.layout.time_of_day:
        return {}
    sizes = {"steps": 3_000_000, "episode_slots": 500, "rollout_slots": 64, "batch_size": 2_048}
    rates = {"learning_rate": 1e-3, "gamma": 0.99, "gae_lambda": 0.9, "entropy": 0.0}
    return sizes | rates | {"epochs": 3, "width": 64}


def learner(
    task: Task,
    settings: Settings,
    seed: int,
    saved: Path | None,
    make_envs: MakeEnvs = Problem.make_vec,
) -> Sb3Learner:
    """A new learner, or the saved one."""
    network = task.network
    rollout = math.ceil(settings.envs / len(network)) * len(network) * settings.rollout_slots
    options: dict[str, Any] = {
        "n_steps": settings.rollout_slots,
        "batch_size": min(settings.batch_size, rollout),
        "n_epochs": settings.epochs,
        "gae_lambda": settings.gae_lambda,
        "ent_coef": settings.entropy,
    }
    result = Sb3Learner("PPO", task, settings, seed, saved, make_envs, **options)
    if saved is not None:
        return result

    # Start out commanding as often as the energy and the channel allow.
    harvest = sum(sensor.mean_harvest for sensor in network.sensors)
    rate = min(max(min(harvest, network.max_updates) / len(network), 0.01), 0.9)
    log_odds = math.log(rate / (1 - rate))
    # A bid is Gaussian, and the probit is close to the logit divided by 1.7.
    bias = log_odds / (1.7 if task.action == "priority" else 1)
    result.model.policy.action_net.bias.data[-1] = bias  # type: ignore[operator, union-attr]
    return result
