"""One sensor's luck, drawn ahead in blocks.

Entry t of the tape holds the harvest and the channel of slot t, and the request of slot t + 1.
Slot 0 is the delivery that opens the episode. For i.i.d. processes the tape has exactly the draws
that the compiled kernels compute on the spot.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.engine import luck
from eh_aoi_env.processes.protocol import MAX_UNITS, Process, draw_checked
from eh_aoi_env.scenario import Scenario

BLOCK = 1024


class Block(NamedTuple):
    """The luck of `BLOCK` slots."""

    harvest: NDArray[np.int64]  # (BLOCK,), clipped at the capacity
    channel_up: NDArray[np.bool_]  # (BLOCK,)
    next_request: NDArray[np.bool_]  # (BLOCK,)
    hour: NDArray[np.float32] | None  # (BLOCK,), at the end of the slot


class _Stream:
    """A process with its generator and its state."""

    def __init__(self, process: Process, seed: list[int], high: float) -> None:
        self.process, self.high = process, high
        self.rng = np.random.default_rng(seed)
        self.state = process.start(self.rng)

    def draw(self) -> NDArray[np.float64]:
        values, self.state = draw_checked(self.process, self.rng, self.state, BLOCK, self.high)
        return values


class Tape:
    """An episode's luck for one sensor.

    Args:
        key: The sensor's key for the episode.
        shared_key: The key of the network's first sensor, which seeds `shared` processes.
        with_hours: Whether blocks carry the time of day.
    """

    def __init__(self, scenario: Scenario, key: int, shared_key: int, with_hours: bool) -> None:
        self._scenario, self._with_hours = scenario, with_hours
        self._key = np.array([key], dtype=np.uint64)
        self._slot = 0
        self._carry = (key & 0xFFFFFFFF) / 2**32  # The part of a unit that is already harvested.
        self._energy, self._requests, self._channel = (
            None
            if process is None
            else _Stream(
                process,
                seed=[shared_key if getattr(process, "shared", False) else key, position],
                high=MAX_UNITS if position == 0 else 1.0,
            )
            for position, process in enumerate(scenario.processes)
        )

    def next_block(self) -> Block:
        """Draw the next `BLOCK` slots."""
        scenario = self._scenario
        slots = np.arange(self._slot, self._slot + BLOCK, dtype=np.uint64)
        self._slot += BLOCK
        first = luck.word(self._key, slots, luck.HARVEST_AND_REQUEST)
        second = luck.word(self._key, slots, luck.CHANNEL)

        hour = None
        if self._energy is None:
            thresholds = scenario.harvest_thresholds
            harvest = len(thresholds) - thresholds[::-1].searchsorted(first >> luck.HALF, "right")
        else:
            if self._with_hours:
                clock = self._energy.process.hours  # type: ignore[attr-defined]
                hour = np.asarray(clock(self._energy.state, BLOCK), dtype=np.float32)
            harvest = self._whole_units(self._energy.draw())
        request_prob = self._requests.draw() if self._requests else scenario.request_prob
        success_prob = self._channel.draw() if self._channel else scenario.success_prob
        return Block(
            harvest=harvest,
            channel_up=(second >> luck.HALF) < luck.threshold(success_prob),
            next_request=(first & luck.LOW_HALF) < luck.threshold(request_prob),
            hour=hour,
        )

    def _whole_units(self, energy: NDArray[np.float64]) -> NDArray[np.int64]:
        total = self._carry + energy.cumsum()
        units = total.astype(np.int64)
        self._carry = float(total[-1] - units[-1])
        units[1:] -= units[:-1].copy()
        return np.asarray(np.minimum(units, self._scenario.battery_capacity))
