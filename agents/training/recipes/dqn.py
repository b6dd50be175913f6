"""DQN from scratch, on the wrappers and short episodes that the `ppo` recipe explains."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from eh_aoi_env.agents.training.recipes.learner import MakeEnvs
from eh_aoi_env.agents.training.recipes.sb3_learner import Sb3Learner
from eh_aoi_env.problem import Problem
from eh_aoi_env.task import Task


@dataclass(frozen=True)
class Settings:
    """DQN's settings."""

    steps: int = 4_000_000  # Environment steps in all.
    envs: int = 256  # One update follows each step of them all.
    episode_slots: int = 500
    buffer_size: int = 1_000_000
    learning_starts: int = 5_000
    batch_size: int = 1_024
    learning_rate: float = 1e-3  # It falls linearly to 0.
    gamma: float = 0.98
    return_slots: int = 8  # The n of n-step returns. With 1, the policy is far noisier.
    target_interval: int = 20_000  # Environment steps between copies to the target network.
    exploration: float = 0.05  # Low from the start, since random commands drain the battery.
    final_exploration: float = 0.02
    width: int = 64  # Of both hidden layers.
    price: float | None = None  # Of a unit of energy. None takes `EnergyPrice`'s rule of thumb.


def learner(
    task: Task,
    settings: Settings,
    seed: int,
    saved: Path | None,
    make_envs: MakeEnvs = Problem.make_vec,
) -> Sb3Learner:
    """A new learner, or the saved one with an empty replay buffer."""
    options: dict[str, Any] = {
        "train_freq": 1,
        "buffer_size": settings.buffer_size,
        "learning_starts": settings.learning_starts,
        "batch_size": settings.batch_size,
        "n_steps": settings.return_slots,
        "target_update_interval": settings.target_interval,
        "exploration_fraction": 0.3,
        "exploration_initial_eps": settings.exploration,
        "exploration_final_eps": settings.final_exploration,
    }
    if saved:  # SB3 sets its n-step buffer up again by itself, and warns if it finds the saved one.
        options["custom_objects"] = {"replay_buffer_class": None, "replay_buffer_kwargs": {}}
    result = Sb3Learner("DQN", task, settings, seed, saved, make_envs, **options)
    result.model.learning_starts += result.steps  # type: ignore[attr-defined]
    return result
