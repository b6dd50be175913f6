"""DQN from scratch, on the wrappers and short episodes that the `ppo` recipe explains."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eh_aoi_env.agents.training.recipes.learner import MakeEnvs, one_torch_thread
from eh_aoi_env.envs.vector import vector_env
from eh_aoi_env.task import Task

if TYPE_CHECKING:
    from eh_aoi_env.agents.training.recipes.sb3_learner import Sb3Learner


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


@one_torch_thread()
def learner(
    task: Task, settings: Settings, seed: int, saved: Path | None, make_envs: MakeEnvs = vector_env
) -> "Sb3Learner":
    """A new learner, or the saved one with an empty replay buffer."""
    from eh_aoi_env.agents.training.recipes.sb3_learner import Sb3Learner, reopened, shaped_envs

    # isort: split
    from stable_baselines3 import DQN
    from stable_baselines3.common.utils import LinearSchedule

    envs = shaped_envs(task, settings, make_envs)
    options: dict[str, Any] = {
        "learning_rate": LinearSchedule(settings.learning_rate, 0.0, 1.0),
        "buffer_size": settings.buffer_size,
        "learning_starts": settings.learning_starts,
        "batch_size": settings.batch_size,
        "gamma": settings.gamma,
        "n_steps": settings.return_slots,
        "target_update_interval": settings.target_interval,
        "exploration_fraction": 0.3,
        "exploration_initial_eps": settings.exploration,
        "exploration_final_eps": settings.final_exploration,
        "policy_kwargs": {"net_arch": [settings.width] * 2},
    }
    if saved is None:
        model = DQN("MlpPolicy", envs, train_freq=1, seed=seed, device="cpu", **options)
    else:
        # SB3 sets its n-step buffer up again by itself, and warns if it finds the saved one.
        fresh_buffer: dict[str, Any] = {"replay_buffer_class": None, "replay_buffer_kwargs": {}}
        model = reopened(DQN, saved, envs, custom_objects=fresh_buffer, **options)
        model.learning_starts += model.num_timesteps
    return Sb3Learner(model, task, settings.steps, seed)
