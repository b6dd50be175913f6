"""Each form of environment, with its steps counted, its luck set apart and its secrets watched.

They are subclasses and not wrappers, so that `env.unwrapped` is counted too.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from eh_aoi_env.envs import options as accepted
from eh_aoi_env.envs.central import NetworkEnv
from eh_aoi_env.envs.parallel import NetworkParallelEnv
from eh_aoi_env.envs.single import SingleSensorEnv
from eh_aoi_env.envs.vector import NetworkVectorEnv, SingleSensorVectorEnv
from eh_aoi_env.experiments.benchmark.meter import HIDDEN_STATE, Meter
from eh_aoi_env.experiments.benchmark.watching import watched
from eh_aoi_env.task import Task

_SEEDS = 2**192  # Each run has two blocks of this many: for its own seeds, and for want of one.


class _Metered:
    """A mixin that goes before the environment's class."""

    def __init__(self, task: Task, meter: Meter, run_number: int, **options: Any) -> None:
        self._meter, self._first_seed = meter, 2 * run_number * _SEEDS
        self._tasks = (watched(task, meter), task)
        self._is_inside = self._has_started = False
        self._inside(super().__init__, **task.to_dict(), **options)
        self._copies = getattr(self, "num_envs", 1)

    def _define(self, task: Task) -> None:
        """The properties below stand in for the attributes that this would set."""

    @property
    def task(self) -> Task:
        """The environment's definition. Reading a rate from it marks the run as privileged."""
        return self._tasks[self._is_inside]

    @property
    def scenario(self) -> Any:
        """The task's scenario."""
        return self.task.scenario

    def reset(self, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        """Start an episode, on luck that no other run and no score meets."""
        if (options or {}).get("battery") is not None:
            self._meter.mark(HIDDEN_STATE)
        own = self._own_seed(seed) if np.ndim(seed) == 0 else list(map(self._own_seed, seed))
        result = self._inside(super().reset, seed=own, options=options)  # type: ignore[misc]
        self._has_started = True
        return result

    def step(self, action: Any) -> Any:
        """Play one slot, unless the budget is spent."""
        before = self._meter.spend(self._copies)
        result = self._inside(super().step, action)  # type: ignore[misc]
        self._meter.record(before, self._copies, -self._total(result[1]))
        return result

    def hidden_state(self, *names: str) -> Any:
        """What the node cannot see. Calling it marks the run as privileged."""
        if not self._is_inside:
            self._meter.mark(HIDDEN_STATE)
        return self._inside(super().hidden_state, *names)  # type: ignore[misc]

    def render(self) -> Any:
        """The last slots, for a person to look at."""
        return self._inside(super().render)  # type: ignore[misc]

    def _inside(self, method: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        """Call one of the environment's own methods, whose reads are not the learner's."""
        was_inside, self._is_inside = self._is_inside, True
        try:
            return method(*arguments, **keywords)
        finally:
            self._is_inside = was_inside

    def _own_seed(self, seed: Any) -> int | None:
        given = accepted.seed_of(seed)
        if given is not None:
            return self._first_seed + given % _SEEDS
        if self._has_started:
            return None
        return self._first_seed + _SEEDS + self._meter.ticket() * 2**32

    def _total(self, reward: Any) -> float:
        return float(reward.sum() if isinstance(reward, np.ndarray) else reward)


class MeteredSensor(_Metered, SingleSensorEnv):  # type: ignore[override]
    """One sensor."""


class MeteredNetwork(_Metered, NetworkEnv):  # type: ignore[override]
    """A network as one agent."""


class MeteredSensors(_Metered, SingleSensorVectorEnv):  # type: ignore[override]
    """Many copies of one sensor."""


class MeteredNetworks(_Metered, NetworkVectorEnv):  # type: ignore[override]
    """Many copies of a network."""


class MeteredParallel(_Metered, NetworkParallelEnv):  # type: ignore[override]
    """A network with an agent for each sensor."""

    def state(self) -> Any:
        """Every observation and every true battery. Calling it marks the run as privileged."""
        self._meter.mark(HIDDEN_STATE)
        return super().state()

    def _total(self, reward: Any) -> float:
        return float(sum(reward.values()) / (len(reward) if self.shares_reward else 1))
