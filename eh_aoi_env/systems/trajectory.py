"""Stepping a system itself, in plain Python. The tables of `enumeration` make the same draws."""

from typing import Any

import numpy as np

from eh_aoi_env.engine import noise
from eh_aoi_env.systems.system import Branches, Rng, System, played

_SLOTS, _DRAWS = 128, 6  # How many are drawn ahead.


class Trajectory(Rng):
    """One episode of one system. Slot 0 is `start`.

    Args:
        key: The sensor's key for the episode.
    """

    def __init__(self, system: System, key: int) -> None:
        self._system, self._key, self._slot = system, np.array([key], np.uint64), 0
        self.state: object = None
        self.step(None)

    def step(self, action: int | None) -> float:
        """Play one slot, and return its cost."""
        if not self._slot % _SLOTS:
            self._ahead = self._uniforms(range(self._slot, self._slot + _SLOTS), range(_DRAWS))
        self._now, self._count = self._ahead[self._slot % _SLOTS], 0
        self.state, cost = played(self._system, self.state, action, self)
        self._slot += 1
        return cost

    def _draw(self, branches: Branches) -> Any:
        if self._count == len(self._now):
            more = range(self._count, 4 * self._count)
            self._now = self._now + self._uniforms(range(self._slot, self._slot + 1), more)[0]
        uniform, self._count = self._now[self._count], self._count + 1
        return next(value for value, _, cut in branches if uniform < cut)

    def _uniforms(self, slots: range, draws: range) -> list[list[float]]:
        bases = noise.word(self._key, np.array(slots, np.uint64), noise.CHANNEL)
        return list(noise.uniform(bases[:, None], np.array(draws, np.uint64)).tolist())
