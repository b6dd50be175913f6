"""Stepping every form of environment the same way: rows of observations for rows of actions."""

import sys
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np
from pettingzoo import AECEnv, ParallelEnv
from pettingzoo.utils.conversions import aec_to_parallel_wrapper

# An observation or an action for each row. The user's wrappers decide its type: a list, an array
# or a tensor.
Rows = Any


class Form:
    """A Gymnasium environment, which has one row. It is reset whenever it terminates.

    Attributes:
        earned: The sum of the rewards that came out, by row in a vector.
    """

    def __init__(self, env: Any) -> None:
        self.env, self.rows, self.has_tensors = env, 1, False
        self.earned: Any = 0.0

    @property
    def action_shape(self) -> tuple[int, ...] | None:
        """The shape of one row's action, if that is an array."""
        return space_of(self.env, "action").shape

    def native(self, actions: Rows) -> Rows:
        """Actions as tensors, if that is what the observations are."""
        return sys.modules["torch"].as_tensor(actions) if self.has_tensors else actions

    def reset(self, seed: int | None) -> Rows:
        """The first observations."""
        observation = self.env.reset(seed=seed)[0]
        self.has_tensors = hasattr(observation, "detach")
        return [observation]

    def step(self, actions: Rows) -> Rows:
        """The next observations."""
        observation, reward, terminated, _, _ = self.env.step(self.native(actions[0]))
        self.earned += float(reward)
        return self.reset(None) if terminated else [observation]

    def masks(self) -> Rows:
        """Each row's valid actions, as sb3-contrib asks for them."""
        return [self.env.get_wrapper_attr("action_masks")()]


class _Vector(Form):
    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self.rows = env.num_envs

    def reset(self, seed: int | None) -> Rows:
        observations = self.env.reset(seed=seed)[0]
        self.has_tensors = hasattr(observations, "detach")
        return by_row(observations)

    def step(self, actions: Rows) -> Rows:
        observations, rewards, *_ = self.env.step(self.native(stacked(actions)))
        self.earned = self.earned + np.asarray(rewards, np.float64)
        return by_row(observations)

    def masks(self) -> Rows:
        return list(self.env.unwrapped.call("action_masks"))


class _Sb3Vector(_Vector):
    def reset(self, seed: int | None) -> Rows:
        with suppress(AttributeError):  # SuperSuit's cannot be seeded, so a guard sees to it.
            self.env.seed(seed)
        return by_row(self.env.reset())

    def masks(self) -> Rows:
        return self.env.env_method("action_masks")


class _Parallel(Form):
    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self._agents = list(env.possible_agents)
        self.rows = len(self._agents)

    def reset(self, seed: int | None) -> Rows:
        return self._listed(self.env.reset(seed=seed)[0])

    def step(self, actions: Rows) -> Rows:
        observations, rewards, *_ = self.env.step(dict(zip(self._agents, actions, strict=True)))
        self.earned += float(sum(rewards.values()))
        return self._listed(observations) if self.env.agents else self.reset(None)

    def _listed(self, observations: Mapping[str, object]) -> Rows:
        if len(observations) < self.rows:
            raise ValueError("cannot score a PettingZoo environment from which some agents leave")
        return [observations[agent] for agent in self._agents]


def form_of(env: object) -> Form:
    """The way to step `env`."""
    if isinstance(env, AECEnv):
        return _Parallel(aec_to_parallel_wrapper(env))
    if isinstance(env, ParallelEnv):
        return _Parallel(env)
    if isinstance(env, gym.Env):
        return Form(env)
    return _Vector(env) if isinstance(env, gym.vector.VectorEnv) else _Sb3Vector(env)


def stacked(rows: Rows) -> Any:
    """A list of observations or actions as one batch."""
    if isinstance(rows, list) and isinstance(rows[0], Mapping):
        return {key: stacked([row[key] for row in rows]) for key in rows[0]}
    if isinstance(rows, list) and hasattr(rows[0], "detach"):
        return sys.modules["torch"].stack(rows)
    return rows if hasattr(rows, "detach") else np.asarray(rows)


def by_row(batch: object) -> Rows:
    """A batch as something whose items are its rows."""
    if isinstance(batch, Mapping):
        rows = zip(*map(by_row, batch.values()), strict=True)
        return [dict(zip(batch, row, strict=True)) for row in rows]
    return list(zip(*map(by_row, batch), strict=True)) if isinstance(batch, tuple) else batch


def joined(batches: list[Rows]) -> Rows:
    """Several environments' rows as one list."""
    return batches[0] if len(batches) == 1 else [row for batch in batches for row in batch]


def space_of(env: object, kind: str) -> gym.Space[Any]:
    """The "observation" or "action" space of one row: one environment, or one agent."""
    space: gym.Space[Any] | None = None
    if isinstance(env, AECEnv | ParallelEnv):
        space = getattr(env, f"{kind}_space")(env.possible_agents[0])
    elif isinstance(env, gym.vector.VectorEnv):
        space = getattr(env, f"single_{kind}_space", None)
    return getattr(env, f"{kind}_space") if space is None else space
