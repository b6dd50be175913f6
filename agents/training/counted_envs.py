"""Each form of environment, with its steps counted, its own sample paths, and its rates watched.

They are subclasses and not wrappers, so that `env.unwrapped` is counted too.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from eh_aoi_env.agents.training.stand_ins import watched
from eh_aoi_env.agents.training.step_counter import HIDDEN_STATE, REPLAYS, StepCounter
from eh_aoi_env.envs import options as accepted
from eh_aoi_env.envs.central import NetworkEnv
from eh_aoi_env.envs.definition import Info, Listener
from eh_aoi_env.envs.parallel import NetworkParallelEnv
from eh_aoi_env.envs.single import SingleSensorEnv
from eh_aoi_env.envs.system import SystemEnv
from eh_aoi_env.envs.vector import NetworkVectorEnv, SingleSensorVectorEnv
from eh_aoi_env.problem import Problem

_SEEDS = 2**192  # Each run has two blocks of this many: for its own seeds, and for want of one.


class _Counted:
    """A mixin that goes before the environment's class."""

    def __init__(
        self, problem: Problem, counter: StepCounter, run_number: int, **options: object
    ) -> None:
        self._counter, self._first_seed = counter, 2 * run_number * _SEEDS
        self._problems = (watched(problem, counter), problem)
        self._is_inside = self._has_started = False
        self._new_seeds: list[int] = []
        self._player = 0  # The identity of the object that last stepped in these episodes.
        self._inside(super().__init__, _task=problem, **options)
        self._listeners: tuple[Listener, ...] = (counter,)
        self._copies = getattr(self, "num_envs", 1)

    def _define(self, task: Problem) -> None:
        """The properties below stand in for the attributes that this would set."""

    @property
    def task(self) -> Problem:
        """The environment's problem. Reading a rate from it marks the run as privileged."""
        return self._problems[self._is_inside]

    @property
    def scenario(self) -> Any:
        """The problem's scenario."""
        return self.task.scenario

    def reset(self, seed: Any = None, options: Info | None = None) -> Any:
        """Start an episode, on a sample path that no other run and no score meets."""
        if (options or {}).get("battery") is not None:
            self._counter.mark(HIDDEN_STATE)
        own = self._own_seed(seed) if np.ndim(seed) == 0 else list(map(self._own_seed, seed))
        result = self._inside(super().reset, seed=own, options=options)  # type: ignore[misc]
        self._has_started = True
        if own is not None:
            seeds = own if isinstance(own, list) else range(own, own + self._copies)
            mask = (options or {}).get("reset_mask", [True] * self._copies)
            self._new_seeds = [s for s, is_reset in zip(seeds, mask, strict=True) if is_reset and s]
            self._player = 0
        return result

    def step(self, action: object) -> Any:
        """Play one slot, unless the budget is spent."""
        self._counter.spend(self._copies)
        if self._player != id(self):
            if self._player:  # This is a copy, which will meet what the original meets.
                self._counter.mark(REPLAYS)
            self._counter.note_played(self._new_seeds)
            self._new_seeds, self._player = [], id(self)
        return self._inside(super().step, action)  # type: ignore[misc]

    def hidden_state(self, *names: str) -> Any:
        """What the node cannot see. Calling it marks the run as privileged."""
        return self._inside(super().hidden_state, *names)  # type: ignore[misc]

    def render(self) -> Any:
        """The last slots, for a person to look at."""
        return self._inside(super().render)  # type: ignore[misc]

    def _inside(self, method: Callable[..., Any], *arguments: object, **keywords: object) -> Any:
        """Call one of the environment's own methods, whose reads are not the learner's."""
        was_inside, self._is_inside = self._is_inside, True
        try:
            return method(*arguments, **keywords)
        finally:
            self._is_inside = was_inside

    def _own_seed(self, seed: object) -> int | None:
        given = accepted.seed_of(seed)
        if given is not None:
            return self._first_seed + given % _SEEDS
        if self._has_started:
            return None
        return self._first_seed + _SEEDS + self._counter.ticket() * 2**32


class CountedSensor(_Counted, SingleSensorEnv):  # type: ignore[override, misc]
    """One built-in sensor."""


class CountedSystem(_Counted, SystemEnv):  # type: ignore[override]
    """One system."""


class CountedNetwork(_Counted, NetworkEnv):  # type: ignore[override]
    """A network as one agent."""


class CountedSensors(_Counted, SingleSensorVectorEnv):  # type: ignore[override]
    """Many copies of one sensor or system."""


class CountedNetworks(_Counted, NetworkVectorEnv):  # type: ignore[override]
    """Many copies of a network."""


class CountedParallel(_Counted, NetworkParallelEnv):  # type: ignore[override]
    """A network with an agent for each sensor."""


SCALAR_FORMS = {
    f"{base.__module__}:{base.__name__}": form
    for form, base in ((CountedSensor, SingleSensorEnv), (CountedSystem, SystemEnv))
}
