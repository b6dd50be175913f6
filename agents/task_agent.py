"""What our own agents share: they read a task's unwrapped observations, through `predict`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.baselines.catalog import Policy
from eh_aoi_env.task import Task


class TaskAgent(ABC):
    """An agent for one task, with Stable-Baselines3's `predict`."""

    notes: tuple[str, ...] = ()  # Passed on to its reports.

    def __init__(self, task: Task) -> None:
        self.task = task
        self.observation_space = task.observation_space()
        self.action_space = task.action_space()

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, None]:
        """The action for one observation, a batch, or a PettingZoo dict of observations."""
        if isinstance(observation, Mapping):
            return self._by_agent(observation, deterministic), None
        values = np.asarray(observation, dtype=np.float32)
        width = len(self.task.network) * self.task.layout.width
        if values.ndim > 2 or values.shape[-1:] != (width,):
            raise ValueError(
                f"the agent expects {self.task.layout}, of shape ({width},), or a batch of them; "
                f"got shape {values.shape}"
            )
        if not np.isfinite(values).all():
            raise ValueError("the observation must be finite")
        actions = self._act(values.reshape(-1, width), deterministic)
        shape = (*values.shape[:-1], *(self.action_space.shape or ()))
        return actions.reshape(shape).astype(self.action_space.dtype), None

    @abstractmethod
    def for_task(self, task: Task) -> "TaskAgent":
        """The same policy for another task, or the reason why it cannot act there."""

    @abstractmethod
    def as_policy(self) -> Policy | None:
        """The table or scheduler behind the agent, if any. It allows exact or compiled scoring."""

    @abstractmethod
    def _act(self, observations: NDArray[np.float32], deterministic: bool) -> NDArray[Any]:
        """An action for every sensor of every row."""

    def _by_agent(self, observations: Mapping[str, Any], deterministic: bool) -> dict[str, Any]:
        names = self.task.agents
        if missing := [name for name in names if name not in observations]:
            raise ValueError(f"no observation for {missing[0]!r}")
        joint = np.concatenate([observations[name] for name in names])
        actions = np.ravel(self.predict(joint, deterministic=deterministic)[0])
        listed = actions[:, None] if self.task.action == "priority" else actions.tolist()
        return dict(zip(names, listed, strict=True))
