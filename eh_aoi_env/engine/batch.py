"""Copies of a network that step together. The engine under every compiled environment."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy import empty
from numpy.typing import ArrayLike, NDArray

from eh_aoi_env import checks
from eh_aoi_env.dynamics import Constants
from eh_aoi_env.engine import kernels, luck
from eh_aoi_env.engine.belief import Beliefs
from eh_aoi_env.engine.compiling import without_dispatch
from eh_aoi_env.engine.kernels import LANES
from eh_aoi_env.engine.tape import BLOCK, Tape
from eh_aoi_env.network import Network
from eh_aoi_env.observations import COLUMNS, Layout

MAX_VALUES = 50_000_000  # Observation values in a batch.
MAX_TAPES = 200_000  # Sensors in a batch whose processes are not i.i.d.
_NEVER = 2**62
_FLOAT32, _BOOL = np.dtype(np.float32), np.dtype(np.bool_)


class Batch:
    """`copies` independent networks. Row i·K + k of every array is sensor k of copy i."""

    def __init__(self, network: Network, copies: int, layout: Layout) -> None:
        self.rows = rows = copies * len(network)
        remedy = "use fewer environments or sensors"
        checks.size("observation values", rows * max(layout.width, 5), MAX_VALUES, remedy)
        taped = 0 if network.is_iid else rows
        checks.size("sensors that are not i.i.d.", taped, MAX_TAPES, remedy)

        self.network, self.copies, self.layout, self.size = network, copies, layout, len(network)
        self.tiles, self.thresholds = _pack(network, copies)
        self.tape = np.zeros((taped, BLOCK), dtype=np.uint16)
        self.slots_on_tape = _NEVER  # How many slots can be played before `wind` must draw more.

        self._every_row = np.arange(rows)
        self._tapes: dict[int, Tape] = {}
        self._drawn = np.zeros(copies, dtype=np.int64)
        self._hours = np.zeros((rows if layout.time_of_day else 0, BLOCK), dtype=np.float32)
        self._hour = np.zeros(rows, dtype=np.float32)
        self._beliefs = Beliefs(network, copies, layout.levels) if layout.levels else None
        self._is_pbsi = layout == Layout()
        self._is_plain = self._is_pbsi and not taped
        self._roots = np.random.default_rng().integers(2**64, size=copies, dtype=np.uint64)
        self._episodes = np.zeros(copies, dtype=np.uint64)
        self._kernel: Any = None
        self._admit: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_kernel": None, "_admit": None}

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
            levels = luck.starting_levels(keys, self.field("capacity")[0])
        rows = self._every_row.reshape(self.copies, self.size)[copies].ravel()
        self._put("key", rows, keys.ravel())
        self._put("battery", rows, np.broadcast_to(levels + 1, keys.shape).ravel())

        if len(self.tape):
            for copy, own_keys in zip(copies.tolist(), keys.tolist(), strict=True):
                for index, sensor in enumerate(self.network.sensors):
                    tape = Tape(sensor, own_keys[index], own_keys[0], self.layout.time_of_day)
                    self._tapes[copy * self.size + index] = tape
            self._drawn[copies] = 0
            self._draw(copies)
        kernels.open_episodes(self.tiles, self.thresholds, self.tape, rows)
        self._follow(rows)
        self.wind()

    def step(
        self, commands: NDArray[np.float64]
    ) -> tuple[NDArray[np.float32], NDArray[np.float64], NDArray[np.bool_]]:
        """Play one slot, and return each row's observation, reward and whether it delivered.

        `commands` is a contiguous float64 array of one value per row, within the network's limit.
        """
        rows = self.rows
        pbsi, rewards, delivered = empty((rows, 5), _FLOAT32), empty(rows), empty(rows, _BOOL)
        if self._kernel is None:
            world = (self.tiles, self.thresholds, self.tape)
            self._kernel = without_dispatch(kernels.step, *world, rewards, pbsi, rewards, delivered)
        if not self._kernel(
            self.tiles, self.thresholds, self.tape, commands, pbsi, rewards, delivered
        ):
            wrong = commands[(commands != 0) & (commands != 1)][0]
            raise ValueError(f"an action must be 0 or 1, got {wrong:g}")
        if self._is_plain:
            return pbsi, rewards, delivered
        self._follow(self._every_row)
        self.slots_on_tape -= 1
        if self.slots_on_tape == 0:
            self.wind()
        return pbsi if self._is_pbsi else self.observe(), rewards, delivered

    def step_limited(
        self, bids: NDArray[np.float64]
    ) -> tuple[NDArray[np.float32], NDArray[np.float64], NDArray[np.bool_], NDArray[np.bool_]]:
        """`step` for finite bids, which it overwrites. Also returns which ones were dropped."""
        if self._admit is None:
            self._admit = without_dispatch(kernels.admit, self.tiles, bids, self.size, self.size)
        dropped = self._admit(self.tiles, bids, self.size, self.network.max_updates)
        return *self.step(bids), dropped

    def observe(self) -> NDArray[np.float32]:
        """A fresh array with one observation per row."""
        observations = np.empty((self.rows, self.layout.width), dtype=np.float32)
        for column, name in enumerate(COLUMNS[self.layout.kind]):
            observations[:, column] = self._flat(name)
        if self._beliefs is not None:
            observations[:, 2 : 2 + self.layout.levels] = self._beliefs.posterior
        if self.layout.time_of_day:
            observations[:, -1] = self._hour
        return observations

    def field(self, name: str) -> NDArray[Any]:
        """A copy of one field of the tiles, shaped (copies, sensors)."""
        return self._flat(name).reshape(self.copies, self.size)

    def elapsed(self) -> NDArray[np.int64]:
        """The slots played in each copy's episode."""
        return self.field("slot")[:, 0].astype(np.int64) - 1

    def wind(self) -> None:
        """Draw more luck for the copies that have used up their tape."""
        if len(self.tape):
            used = self.elapsed() + 1
            self._draw(np.flatnonzero(used == self._drawn))
            self.slots_on_tape = int((self._drawn - used).min())

    def _flat(self, name: str) -> NDArray[Any]:
        return self.tiles[name].flatten()[: self.rows]

    def _put(self, name: str, rows: NDArray[np.int64], values: ArrayLike) -> None:
        self.tiles[name][np.divmod(rows, LANES)] = values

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
            self._beliefs.update(rows, self._flat("fate")[rows], self._flat("inferred")[rows])
        if self.layout.time_of_day:
            self._hour[rows] = self._hours[rows, (self._flat("slot")[rows] - 1) % BLOCK]


def _pack(network: Network, copies: int) -> tuple[kernels.Tiles, NDArray[np.uint64]]:
    """Tiles with every sensor's constants, and a row of harvest thresholds for each kind."""
    longest = max(len(kind.harvest_thresholds) for kind in network.kinds)
    thresholds = np.zeros((len(network.kinds), longest + 1), dtype=np.uint64)
    for row, kind in zip(thresholds, network.kinds, strict=True):
        row[: len(kind.harvest_thresholds)] = kind.harvest_thresholds
    constants = zip(*(kind.constants for kind in network.kinds), strict=True)
    by_kind: dict[str, Any] = dict(zip(Constants._fields, constants, strict=True)) | {
        "kind": np.arange(len(network.kinds)),
        "request_below": luck.threshold([kind.request_prob for kind in network.kinds]),
        "success_below": luck.threshold([kind.success_prob for kind in network.kinds]),
        "one_unit_below": thresholds[:, 0],
        "two_units_below": thresholds[:, 1],
    }
    tiles = kernels.new_tiles(copies * len(network))
    kind_of = np.resize(network.kind_of, (len(tiles), LANES))  # Spare lanes play along unseen.
    for name, values in by_kind.items():
        tiles[name] = np.asarray(values)[kind_of]
    return tiles, thresholds
