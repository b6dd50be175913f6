"""PPO as most people first run it: SB3's defaults, one environment, no wrappers. It fails."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from eh_aoi_env.agents.training.recipes.learner import MakeEnvs, one_torch_thread
from eh_aoi_env.envs.vector import vector_env
from eh_aoi_env.task import Task

if TYPE_CHECKING:
    from eh_aoi_env.agents.training.recipes.sb3_learner import Sb3Learner


@dataclass(frozen=True)
class Settings:
    """Everything else is SB3's default."""

    steps: int = 150_000


@one_torch_thread()
def learner(
    task: Task, settings: Settings, seed: int, saved: Path | None, make_envs: MakeEnvs = vector_env
) -> "Sb3Learner":
    """A new learner, or the saved one."""
    from eh_aoi_env.agents.sb3 import NativeVecEnv
    from eh_aoi_env.agents.training.recipes.sb3_learner import Sb3Learner, reopened

    # isort: split
    from stable_baselines3 import PPO

    envs = NativeVecEnv(make_envs(task, 1, autoreset_mode="SameStep"))
    if saved is None:
        model = PPO("MlpPolicy", envs, seed=seed, device="cpu")
    else:
        model = reopened(PPO, saved, envs)
    return Sb3Learner(model, task, settings.steps, seed, shaped=False)
