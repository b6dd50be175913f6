"""PPO as most people first run it: SB3's defaults, one environment, no wrappers. It fails."""

from dataclasses import dataclass
from pathlib import Path

from eh_aoi_env.agents.training.recipes.learner import MakeEnvs
from eh_aoi_env.agents.training.recipes.sb3_learner import Sb3Learner
from eh_aoi_env.problem import Problem
from eh_aoi_env.task import Task


@dataclass(frozen=True)
class Settings:
    """Everything else is SB3's default."""

    steps: int = 150_000


def learner(
    task: Task,
    settings: Settings,
    seed: int,
    saved: Path | None,
    make_envs: MakeEnvs = Problem.make_vec,
) -> Sb3Learner:
    """A new learner, or the saved one."""
    return Sb3Learner("PPO", task, settings, seed, saved, make_envs, shaped=False)
