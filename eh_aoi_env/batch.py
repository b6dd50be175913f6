"""Copies of a network that step together. The engine under every compiled environment."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import checks, kernels, luck
from eh_aoi_env.belief import Beliefs
from eh_aoi_env.network import Network
from eh_aoi_env.observations import COLUMNS, Layout
from eh_aoi_env.tape import BLOCK, Tape

MAX_VALUES = 50_000_000  # Observation values in a batch.
MAX_TAPES = 200_000  # Sensors in a batch whose processes are not i.i.d.
_NEVER = 2**62


class Batch:
    """`copies` independent networks. Row i·K + k of every array is sensor k of copy i."""

    def __init__(self, network: Network, copies: int, layout: Layout) -> None:
        rows = copies * len(network)
        remedy = "use fewer environments or sensors"
        checks.size("observation values", rows * max(layout.width, 5), MAX_VALUES, remedy)
        taped = 0 if network.is_iid else rows
        checks.size("sensors that are not i.i.d.", taped, MAX_TAPES, remedy)

        self.network, self.copies, self.layout, self.size = network, copies, layout, len(network)
        self.sensors = np.zeros(rows, dtype=kernels.SENSOR)
        self.sensors["kind"] = np.tile(network.kind_of, copies)
        self.kinds, self.thresholds = _pack_kinds(network)
        self.tape = np.zeros((taped, BLOCK), dtype=np.uint16)
        self.slots_on_tape = _NEVER  # How many slots can be played before `wind` must draw more.

        self._rows = np.arange(rows)
        self._tapes: dict[int, Tape] = {}
        self._drawn = np.zeros(copies, dtype=np.int64)
        self._hours = np.zeros((rows if layout.time_of_day else 0, BLOCK), dtype=np.float32)
        self._hour = np.zeros(rows, dtype=np.float32)
        self._beliefs = Beliefs(network, copies, layout.levels) if layout.levels else None
        self._is_plain = layout == Layout() and not taped
        self._roots = np.random.default_rng().integers(2**64, size=copies, dtype=np.uint64)
        self._episodes = np.zeros(copies, dtype=np.uint64)

    def reset(
        self,
        copies: NDArray[np.int64],
        seeds: Sequence[int | None] = (),
        levels: NDArray[np.int64] | None = None,
    ) -> None:
        """Start the next episode of `copies`, or the first episode of a seed where one is given.

        `levels` fixes the battery that each sensor's opening delivery reports.
        """
        self._episodes[copies] += 1
        for copy, seed in zip(copies, seeds, strict=False):
            if seed is not None:
                self._roots[copy], self._episodes[copy] = luck.root_key(seed), 0
        keys = luck.sensor_keys(self._roots[copies], self._episodes[copies], self.size)
        if levels is None:
            levels = luck.starting_levels(keys, self.kinds["capacity"][self.network.kind_of])
        rows = self._rows.reshape(self.copies, self.size)[copies].ravel()
        self.sensors["key"][rows] = keys.ravel()
        self.sensors["slot"][rows] = self.sensors["request"][rows] = 0
        self.sensors["battery"][rows] = np.broadcast_to(levels + 1, keys.shape).ravel()

        if len(self.tape):
            for copy, own_keys in zip(copies.tolist(), keys.tolist(), strict=True):
                for index, sensor in enumerate(self.network.sensors):
                    tape = Tape(sensor, own_keys[index], own_keys[0], self.layout.time_of_day)
                    self._tapes[copy * self.size + index] = tape
            self._drawn[copies] = 0
            self._draw(copies)
        kernels.open_episodes(self.sensors, self.kinds, self.thresholds, self.tape, rows)
        self._follow(rows)
        self.wind()

    def step(
        self, commands: NDArray[np.float64]
    ) -> tuple[NDArray[np.float32], NDArray[np.float64], NDArray[np.bool_]]:
        """Play one slot, and return each row's observation, reward and whether it delivered.

        `commands` must respect the network's limit already; `admit` sees to that.
        """
        rows = len(commands)
        pbsi, rewards = np.empty((rows, 5), np.float32), np.empty(rows)
        delivered = np.empty(rows, np.bool_)
        if not kernels.step(
            self.sensors, self.kinds, self.thresholds, self.tape, commands, pbsi, rewards, delivered
        ):
            wrong = commands[(commands != 0) & (commands != 1)][0]
            raise ValueError(f"an action must be 0 or 1, got {wrong:g}")
        if self._is_plain:
            return pbsi, rewards, delivered
        self._follow(self._rows)
        self.slots_on_tape -= 1
        if self.slots_on_tape == 0:
            self.wind()
        return pbsi if self.layout == Layout() else self.observe(), rewards, delivered

    def step_limited(
        self, bids: NDArray[np.float64]
    ) -> tuple[NDArray[np.float32], NDArray[np.float64], NDArray[np.bool_], NDArray[np.bool_]]:
        """`step` for finite bids, which it overwrites. Also returns which ones were dropped."""
        dropped = kernels.admit(self.sensors, bids, self.size, self.network.max_updates)
        observations, rewards, delivered = self.step(bids)
        kernels.mark_dropped(self.sensors, dropped)
        return observations, rewards, delivered, dropped

    def observe(self) -> NDArray[np.float32]:
        """A fresh array with one observation per row."""
        observations = np.empty((len(self.sensors), self.layout.width), dtype=np.float32)
        leading = COLUMNS[self.layout.kind]
        for column, name in enumerate(leading):
            observations[:, column] = self.sensors[name]
        if self._beliefs is not None:
            observations[:, 2 : 2 + self.layout.levels] = self._beliefs.posterior
        if self.layout.time_of_day:
            observations[:, -1] = self._hour
        return observations

    def field(self, name: str) -> NDArray[np.generic]:
        """A copy of one field of the sensors' records, shaped (copies, sensors)."""
        return self.sensors[name].reshape(self.copies, self.size).copy()

    def wind(self) -> None:
        """Draw more luck for the copies that have used up their tape."""
        if len(self.tape):
            played = self.sensors["slot"][:: self.size].astype(np.int64)
            self._draw(np.flatnonzero(played == self._drawn))
            self.slots_on_tape = int((self._drawn - played).min())

    def _draw(self, copies: NDArray[np.int64]) -> None:
        for copy in copies.tolist():
            for row in range(copy * self.size, (copy + 1) * self.size):
                block = self._tapes[row].next_block()
                self.tape[row] = block.harvest * 4 + block.channel_up * 2 + block.next_request
                if block.hour is not None:
                    self._hours[row] = block.hour
        self._drawn[copies] += BLOCK

    def _follow(self, rows: NDArray[np.int64]) -> None:
        """Bring the belief and the clock of `rows` up to the slot just played."""
        if self._beliefs is not None:
            self._beliefs.update(rows, self.sensors["fate"][rows], self.sensors["inferred"][rows])
        if self.layout.time_of_day:
            self._hour[rows] = self._hours[rows, (self.sensors["slot"][rows] - 1) % BLOCK]


def _pack_kinds(network: Network) -> tuple[kernels.Records, NDArray[np.uint64]]:
    """A record and a row of harvest thresholds for each kind of sensor."""
    longest = max(len(kind.harvest_thresholds) for kind in network.kinds)
    thresholds = np.zeros((len(network.kinds), longest + 1), dtype=np.uint64)
    kinds = np.zeros(len(network.kinds), dtype=kernels.KIND)
    for index, kind in enumerate(network.kinds):
        thresholds[index, : len(kind.harvest_thresholds)] = kind.harvest_thresholds
        chances = luck.threshold([kind.request_prob, kind.success_prob])
        kinds[index] = (*kind.constants, *chances, *thresholds[index, :2])
    return kinds, thresholds
