"""Stepping every form of environment the same way: rows of observations for rows of actions."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np
from pettingzoo import AECEnv, ParallelEnv
from pettingzoo.utils.conversions import aec_to_parallel_wrapper


class Form:
    """A Gymnasium environment, which has one row. It is reset whenever it terminates.

    Attributes:
        earned: The sum of all the rewards that came out.
    """

    def __init__(self, env: Any) -> None:
        self.env, self.rows, self.earned = env, 1, 0.0

    def reset(self, seed: int | None) -> Any:
        """The first observations."""
        return [self.env.reset(seed=seed)[0]]

    def step(self, actions: Any) -> Any:
        """The next observations."""
        observation, reward, terminated, _, _ = self.env.step(actions[0])
        self.earned += float(reward)
        return self.reset(None) if terminated else [observation]

    def masks(self) -> Any:
        """Each row's valid actions, as sb3-contrib asks for them."""
        return [self.env.get_wrapper_attr("action_masks")()]


class _Vector(Form):
    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self.rows = env.num_envs

    def reset(self, seed: int | None) -> Any:
        return by_row(self.env.reset(seed=seed)[0])

    def step(self, actions: Any) -> Any:
        observations, rewards, *_ = self.env.step(stacked(actions))
        self.earned += float(np.sum(rewards))
        return by_row(observations)

    def masks(self) -> Any:
        return list(self.env.unwrapped.call("action_masks"))


class _Sb3Vector(_Vector):
    def reset(self, seed: int | None) -> Any:
        with suppress(AttributeError):  # SuperSuit's cannot be seeded, so the meters see to it.
            self.env.seed(seed)
        return by_row(self.env.reset())

    def masks(self) -> Any:
        return self.env.env_method("action_masks")


class _Parallel(Form):
    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self._agents = list(env.possible_agents)
        self.rows = len(self._agents)

    def reset(self, seed: int | None) -> Any:
        return self._listed(self.env.reset(seed=seed)[0])

    def step(self, actions: Any) -> Any:
        observations, rewards, *_ = self.env.step(dict(zip(self._agents, actions, strict=True)))
        self.earned += float(sum(rewards.values()))
        return self._listed(observations) if self.env.agents else self.reset(None)

    def _listed(self, observations: Any) -> Any:
        if len(observations) < self.rows:
            raise ValueError("cannot score a PettingZoo environment from which some agents leave")
        return [observations[agent] for agent in self._agents]


def form_of(env: Any) -> Form:
    """The way to step `env`."""
    if isinstance(env, AECEnv):
        return _Parallel(aec_to_parallel_wrapper(env))
    if isinstance(env, ParallelEnv):
        return _Parallel(env)
    if isinstance(env, gym.Env):
        return Form(env)
    return _Vector(env) if isinstance(env, gym.vector.VectorEnv) else _Sb3Vector(env)


def stacked(rows: Any) -> Any:
    """A list of observations or actions as one batch."""
    if isinstance(rows, list) and isinstance(rows[0], Mapping):
        return {key: stacked([row[key] for row in rows]) for key in rows[0]}
    return np.asarray(rows)


def by_row(batch: Any) -> Any:
    """A batch as something whose items are its rows."""
    if isinstance(batch, Mapping):
        rows = zip(*map(by_row, batch.values()), strict=True)
        return [dict(zip(batch, row, strict=True)) for row in rows]
    return list(zip(*map(by_row, batch), strict=True)) if isinstance(batch, tuple) else batch
