"""The observations and rewards of `learnable`, for a system.

Nothing is known of what its values mean. Each is scaled by the range that it can take, which no
probability affects, and the reward is centred and scaled by a running mean of the cost.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from eh_aoi_env.arrays import Flags, Floats, Ints, Observations
from eh_aoi_env.checks import TooLargeError
from eh_aoi_env.problem import Problem
from eh_aoi_env.shaper import Shaper
from eh_aoi_env.systems.enumeration import tables_of
from eh_aoi_env.systems.system import System

_USUAL_SPAN = 32.0  # Of a value whose range is not known.


class SystemShaper(Shaper):
    """See `Shaper`. Each value is shown twice: in proportion, and with its low end spread out.

    Where the state is partly hidden, a memory adds the slots since the last command and what was
    observed just after it.
    """

    def __init__(self, problem: Problem, kinds: Sequence[System], hides: bool, copies: int) -> None:
        names = [*problem.columns, *(f"low_{name}" for name in problem.columns)]
        self.remembers = hides and problem.observation == "observed"
        if self.remembers:
            names += ["since_command", *(f"last_{name}" for name in names)]
        super().__init__(tuple(names), copies, problem.budget)
        self.episode_slots = 1_000

        self._low, high = np.zeros((2, len(problem.columns)), np.float32)
        high += 1
        try:
            seen = np.vstack([tables_of(k).seen(problem.is_fully_observed) for k in kinds])
            self._low[: seen.shape[1]], high[: seen.shape[1]] = seen.min(axis=0), seen.max(axis=0)
        except TooLargeError:
            high *= _USUAL_SPAN
        self._span = np.where(high > self._low, high - self._low, np.float32(1))
        rows = copies * problem.num_sensors
        self._held = np.zeros((rows, 2 * len(problem.columns)), np.float32)
        self._since = np.zeros((rows, 1), np.float32)
        self._sums = np.zeros(3)  # Of the sensors' slots, their costs, and the costs' sizes.
        self._offset, self.scale, self.command_worth = 0.0, 1.0, 1.0

    def start(self, observations: Observations, rows: Ints) -> Observations:
        return self._features(observations, rows)

    def advance(
        self, observations: Observations, rewards: Floats | float, actions: ArrayLike
    ) -> tuple[Observations, Floats]:
        self._since += 1
        self._sums += (rows := len(self._since)), -np.sum(rewards), np.sum(np.abs(rewards))
        if self._sums[0] == rows or not self._offset:
            self.estimate()
        return self._features(observations, np.ravel(actions) > 0), np.full(rows, self._offset)

    def estimate(self) -> None:
        slots, cost, size = self._sums
        if size:
            self._offset, self.scale = cost / slots, 10 * size / slots
            self.command_worth = 1.5 * self.scale
        self._sums *= 0.9

    def _features(self, observations: Observations, renewed: Ints | Flags) -> Observations:
        above = observations.reshape(-1, len(self._span)) - self._low
        knee = np.sqrt(self._span)
        spread = np.abs(above) / (np.abs(above) + knee) * (1 + 1 / knee)
        scaled = np.hstack([3 * above / self._span - 1, 4 * spread - 2]).clip(-10, 10)
        if not self.remembers:
            return scaled.ravel()
        self._held[renewed], self._since[renewed] = scaled[renewed], 0
        return np.hstack([scaled, 4 * self._since / (self._since + 6) - 2, self._held]).ravel()
