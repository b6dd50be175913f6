"""What our own agents share: they read a task's unwrapped observations, through `predict`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from eh_aoi_env import checks
from eh_aoi_env.arrays import Flags, Observations
from eh_aoi_env.baselines.interface import Policy
from eh_aoi_env.keywords import DEFAULTS
from eh_aoi_env.problem import Problem


class TaskAgent(ABC):
    """An agent for one task, with Stable-Baselines3's `predict`."""

    notes: tuple[str, ...] = ()  # Passed on to its reports.

    def __init__(self, task: Problem) -> None:
        self.task = task
        self.observation_space = task.observation_space()
        self.action_space = task.action_space()

    def predict(
        self,
        observation: ArrayLike | Mapping[str, ArrayLike],
        state: object = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Any, Any]:
        """The action, and the next state of the agent's memory.

        Args:
            observation: One observation shaped (values,), a batch shaped (n, values), or
                PettingZoo's dict of them.
            state: What the last call returned, for an agent with memory. `None` begins episodes.
            episode_start: Which of the observations begin an episode, shaped (n,).
            deterministic: False lets a trained agent sample its actions.

        Returns:
            The actions in the same form, and the state for the next call.
        """
        if isinstance(observation, Mapping):
            return self._by_agent(observation, state, episode_start, deterministic)
        values = np.asarray(observation, dtype=np.float32)
        width = self.task.num_sensors * len(self.task.columns)
        if values.ndim > 2 or values.shape[-1:] != (width,):
            raise ValueError(
                f"the agent expects {self.task.view}, of shape ({width},), or a batch of them; "
                f"got shape {values.shape}"
            )
        if not np.isfinite(values).all():
            raise ValueError("the observation must be finite")
        batch, starts = values.reshape(-1, width), np.asarray(episode_start, dtype=bool).ravel()
        if len(starts) not in (1, len(batch)):
            raise ValueError(f"episode_start has {len(starts)} flags for {len(batch)} observations")
        starts = np.full(len(batch), starts | (state is None))
        actions, state = self._act(batch, state, starts, deterministic)
        shape = (*values.shape[:-1], *(self.action_space.shape or ()))
        return actions.reshape(shape).astype(self.action_space.dtype), state

    @abstractmethod
    def for_task(self, task: Problem) -> "TaskAgent":
        """The same policy for another task, or the reason why it cannot act there."""

    @abstractmethod
    def as_policy(self) -> Policy | None:
        """The table or scheduler behind the agent, if any. It allows exact or compiled scoring."""

    def notes_for(self, task: Problem) -> list[str]:
        """What a report should say of the agent's being scored in `task`, besides its `notes`."""
        return []

    @abstractmethod
    def _act(
        self,
        observations: Observations,
        state: object,
        starts: Flags,
        deterministic: bool,
    ) -> tuple[NDArray[Any], object]:
        """An action for every sensor of every row, and the next state."""

    def _by_agent(
        self,
        observations: Mapping[str, ArrayLike],
        state: object,
        episode_start: ArrayLike | None,
        deterministic: bool,
    ) -> tuple[dict[str, Any], Any]:
        names = self.task.agents
        if missing := [name for name in names if name not in observations]:
            raise ValueError(f"no observation for {missing[0]!r}")
        joint = np.concatenate([observations[name] for name in names])
        actions, state = self.predict(joint, state, np.any(episode_start), deterministic)
        actions = np.ravel(actions)
        listed = actions[:, None] if self.task.action == "priority" else actions.tolist()
        return dict(zip(names, listed, strict=True)), state


def trained_on(trained: Problem, scored: Problem) -> tuple[str, ...]:
    """A note of the keywords in which an agent's own scenario differs from the scored one."""
    if trained.scenario == scored.scenario:
        return ()
    shown = (f"{name}={then}" for name, then, _ in differences(trained, scored))
    return (f"trained on {', '.join(shown) or repr(trained.scenario)}",)


def differences(left: Problem, right: Problem) -> list[tuple[str, ...]]:
    """Each keyword in which two problems differ, with its two values as messages show them."""
    try:
        one, other = left.to_dict(), right.to_dict()
    except ValueError:  # A live process has no keywords.
        return []
    # What one leaves unset while the other sets it is its default.
    return [
        (name, *(checks.shown(each.get(name, DEFAULTS.get(name))) for each in (one, other)))
        for name in one | other
        if one.get(name) != other.get(name)
    ]
