"""PPO that starts as a clone of a reference policy, and then improves on it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from eh_aoi_env.agents.reference import reference_agent
from eh_aoi_env.agents.training.recipes import ppo
from eh_aoi_env.agents.training.recipes.learner import MakeEnvs, one_torch_thread, training_seed
from eh_aoi_env.agents.training.recipes.sb3_learner import Sb3Learner
from eh_aoi_env.arrays import Ints, Singles
from eh_aoi_env.features import FeatureMap
from eh_aoi_env.problem import Problem
from eh_aoi_env.task import Task


@dataclass(frozen=True)
class Settings(ppo.Settings):
    """PPO's settings, and those of the cloning before it."""

    steps: int = 1_500_000
    learning_rate: float = 5e-4
    teacher: str = "cn"
    cloning_updates: int = 1_000
    hesitation: float = 0.7  # The share of the teacher's commands held back, to reach high ages.


def defaults_for(task: Task) -> dict[str, object]:
    """The defaults of `ppo` on this task, except `steps` and `learning_rate`."""
    return {k: v for k, v in ppo.defaults_for(task).items() if k not in ("steps", "learning_rate")}


@one_torch_thread()
def learner(
    task: Task,
    settings: Settings,
    seed: int,
    saved: Path | None,
    make_envs: MakeEnvs = Problem.make_vec,
) -> Sb3Learner:
    """A new learner that imitates the teacher, or the saved one."""
    student = ppo.learner(task, settings, seed, saved, make_envs)
    student.privileged += f", with {settings.teacher} as its teacher"
    if saved is None:
        features, actions = _demonstrations(task, settings, seed, make_envs)
        _clone(student.model.policy, features, actions, settings.cloning_updates)
    return student


def _demonstrations(
    task: Task, settings: Settings, seed: int, make_envs: MakeEnvs
) -> tuple[Singles, Ints]:
    """The features that the teacher met, shaped (steps, features), and its action at each."""
    teacher, rng = reference_agent(settings.teacher, task), np.random.default_rng(seed)
    envs = make_envs(task, 1_024, max_episode_steps=None)
    observations, _ = envs.reset(seed=training_seed(seed, 0) + 2**23)
    seen, taught = [], []
    for _ in range(200):
        actions, _ = teacher.predict(observations)
        seen.append(observations)
        taught.append(actions)
        observations, *_ = envs.step(actions * (rng.random(len(actions)) >= settings.hesitation))
    return FeatureMap(task)(np.concatenate(seen)), np.concatenate(taught)


def _clone(policy: Any, features: Singles, actions: Ints, updates: int) -> None:
    """Behaviour cloning: fit the policy to the teacher's actions by cross-entropy."""
    import torch

    inputs, targets = torch.as_tensor(features), torch.as_tensor(actions)
    optimizer = torch.optim.Adam(policy.parameters(), lr=3e-3)
    for _ in range(updates):
        batch = torch.randint(len(inputs), (512,))
        logits = policy.get_distribution(inputs[batch]).distribution.logits
        # Smoothing keeps the clone random enough to explore.
        loss = torch.nn.functional.cross_entropy(logits, targets[batch], label_smoothing=0.02)
        optimizer.zero_grad()
        loss.backward()  # type: ignore[no-untyped-call]
        optimizer.step()
