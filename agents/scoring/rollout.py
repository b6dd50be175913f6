"""Simulating any agent by stepping fresh environments."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from eh_aoi_env.agents.scoring.calling import Actor, stacked
from eh_aoi_env.agents.scoring.episodes import Plan
from eh_aoi_env.agents.scoring.setups import Setup
from eh_aoi_env.baselines.solvers.common import Floats
from eh_aoi_env.baselines.solvers.simulation import TOTALS
from eh_aoi_env.envs.central import NetworkEnv
from eh_aoi_env.envs.single import SingleSensorEnv
from eh_aoi_env.envs.vector import vector_env

_ROWS_AT_ONCE = 16_384
_SLOTS_PER_REPORT = 250


class _Episodes:
    """Episodes that run side by side, as the agent sees them."""

    def __init__(self, setup: Setup, seeds: range) -> None:
        task = setup.task
        self._sensors = len(task.network) if setup.per_sensor else 1
        self._inner = [make() for make in setup.inner_filters]
        self._outer = [make() for make in setup.outer_filters]
        self._native = None
        if setup.wrappers or len(seeds) == 1:
            form = NetworkEnv if task.is_network else SingleSensorEnv
            self._bases = [form(_task=task) for _ in seeds]
            self._envs = [setup.wrapped_copy(base) for base in self._bases]
            self._action_shape = self._envs[0].action_space.shape or ()
            first: Any = [env.reset(seed=s)[0] for env, s in zip(self._envs, seeds, strict=True)]
        else:
            self._native = vector_env(task, len(seeds), max_episode_steps=None)
            self._action_shape = self._native.single_action_space.shape or ()
            first = self._native.reset(seed=seeds.start)[0]
        self._count = len(seeds)
        self.action_size = int(np.prod(self._action_shape)) // self._sensors
        self.observations = self._seen(first)

    def step(self, actions: Any) -> None:
        actions = np.asarray(actions)
        if actions.size != self._count * self._sensors * self.action_size:
            hint = "; a policy for one sensor needs shared=True" if self.action_size > 1 else ""
            raise ValueError(
                f"the agent must return {self.action_size} value(s) for each observation, got "
                f"shape {actions.shape[1:]}{hint}"
            )
        actions = actions.reshape(self._count, *self._action_shape)
        if self._native is not None:
            self.observations = self._seen(self._native.step(actions)[0])
        else:
            pairs = zip(self._envs, actions, strict=True)
            self.observations = self._seen([env.step(action)[0] for env, action in pairs])

    def totals(self) -> Floats:
        """For each episode, `TOTALS` summed over the sensors, and then the slots played."""
        owners: list[Any] = self._bases if self._native is None else [self._native]
        states = [owner.hidden_state() for owner in owners]
        *totals, slots = (
            np.reshape([state[name] for state in states], (self._count, -1))
            for name in (*TOTALS, "slots")
        )
        return np.array([*(each.sum(axis=1) for each in totals), slots[:, 0]], np.float64).T

    def _seen(self, observations: Any) -> Any:
        for apply in self._inner:
            observations = apply(stacked(observations))
        if self._sensors > 1:
            observations = np.reshape(observations, (self._count * self._sensors, -1))
        for apply in self._outer:
            observations = apply(stacked(observations))
        if isinstance(observations, dict):
            rows = zip(*observations.values(), strict=True)
            return [dict(zip(observations, row, strict=True)) for row in rows]
        return observations


def roll_out(
    actor: Actor, setup: Setup, plan: Plan, advance_by: Callable[[float], Any]
) -> tuple[Floats, bool]:
    """Each episode's `TOTALS` per slot after the warm-up, and whether one of them fell silent.

    An agent that takes one observation at a time gets whole episodes one after another, so it may
    keep a memory of its own.
    """
    with _seeded_torch(plan.first_seed):
        trial = _Episodes(setup, range(1))
        actor.try_batching(trial.observations[0], trial.action_size)
        at_once = max(1, _ROWS_AT_ONCE // len(setup.task.network)) if actor.is_batched else 1
        seeds = range(plan.first_seed, plan.first_seed + plan.episodes)
        results, fell_silent = [], False
        for first in range(0, plan.episodes, at_once):
            group = seeds[first : first + at_once]
            episodes, marks = _Episodes(setup, group), []
            actor.restart()
            for left in (plan.warmup, plan.slots // 2, plan.slots - plan.slots // 2):
                while left:
                    now = min(left, _SLOTS_PER_REPORT)
                    for _ in range(now):
                        episodes.step(actor(episodes.observations))
                    left -= now
                    advance_by(now * len(group) / (plan.episodes * (plan.warmup + plan.slots)))
                marks.append(episodes.totals())
            counted = marks[2] - marks[0]  # A wrapper's step may be several slots.
            if (counted[:, -1] <= 0).any():
                raise ValueError(
                    "cannot score through a wrapper that resets or stops the environment"
                )
            results.append(counted[:, :-1] / counted[:, -1:])
            fell_silent |= not (marks[2] - marks[1])[:, TOTALS.index("commands")].all()
    return np.vstack(results), fell_silent


@contextmanager
def _seeded_torch(seed: int) -> Iterator[None]:
    """Make a torch policy's sampling repeatable, and leave the caller's generator as it was."""
    torch = sys.modules.get("torch")
    if torch is None:
        yield
        return
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed % 2**63 + seed // 2**32)
        yield
