"""A batch's luck, drawn ahead for all its sensors, when it cannot be hashed on the spot."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.engine.kernels import HARVEST_SHIFT, REQUEST_SHIFT
from eh_aoi_env.engine.sample_path import BLOCK, NoiseStream
from eh_aoi_env.engine.tiles import LANES, aligned_zeros
from eh_aoi_env.network import Network

MAX_VALUES = 400_000  # Sensors, each counted once more for each of its exogenous.


class NoiseBuffer:
    """The next slots of every row. All rows are at the same place, and wind on together.

    Attributes:
        entries: Shaped (tiles, slots, LANES), and packed as the kernels read them.
        exogenous: Shaped (tiles, slots, exogenous, LANES): what the observation after each slot shows.
    """

    def __init__(self, rows: int, slots: int, exogenous: int) -> None:
        tiles = -(-rows // LANES)
        self.entries = aligned_zeros((tiles, slots, LANES), np.uint32)
        self.exogenous = aligned_zeros((tiles, slots, exogenous, LANES), np.float32)

    def start(self, rows: NDArray[np.int64], keys: NDArray[np.uint64], first: int) -> None:
        """Begin the episodes of whole networks, and draw them from place `first` to the end.

        `keys` is shaped (copies, sensors).
        """
        raise NotImplementedError

    def fill(self) -> None:
        """Draw the next slots of every row."""
        raise NotImplementedError


class StreamBuffer(NoiseBuffer):
    """Draws each row from its own `NoiseStream`, in Python, so it serves any process."""

    def __init__(self, network: Network, rows: int, exogenous: tuple[str, ...]) -> None:
        what, remedy = "sensors whose luck is drawn in Python", "use fewer environments or sensors"
        checks.size(what, rows, MAX_VALUES // max(2, 1 + len(exogenous)), remedy)
        super().__init__(rows, BLOCK, len(exogenous))
        self._network, self._names = network, exogenous
        self._tapes: dict[int, NoiseStream] = {}
        self._spare: dict[int, tuple[Any, Any]] = {}  # What is drawn, and did not fit the reel.

    def start(self, rows: NDArray[np.int64], keys: NDArray[np.uint64], first: int) -> None:
        """Begin the episodes of whole networks, and draw them from place `first` to the end."""
        networks: list[Any] = np.split(rows, len(keys))
        for own_rows, own_keys in zip(networks, keys.tolist(), strict=True):
            sensors = zip(own_rows.tolist(), own_keys, self._network.sensors, strict=True)
            for row, key, sensor in sensors:
                self._tapes[row] = NoiseStream(sensor, key, own_keys[0], self._names)
                self._spare.pop(row, None)
        self._draw(rows.tolist(), first)

    def fill(self) -> None:
        """Draw the next slots of every row."""
        self._draw(list(self._tapes), 0)

    def _draw(self, rows: list[int], first: int) -> None:
        for row in rows:
            harvest, channel_up, requests, drawn = self._tapes[row].next_block()
            packed = harvest << HARVEST_SHIFT | requests << REQUEST_SHIFT | channel_up
            entries: NDArray[Any] = packed.astype(np.uint32)
            exogenous: NDArray[Any] = drawn.T
            if row in self._spare:
                pairs = zip(self._spare.pop(row), (entries, exogenous), strict=True)
                entries, exogenous = map(np.concatenate, pairs)
            (number, lane), count = divmod(row, LANES), BLOCK - first
            self.entries[number, first:, lane] = entries[:count]
            self.exogenous[number, first:, :, lane] = exogenous[:count]
            if len(entries) > count:
                self._spare[row] = entries[count:].copy(), exogenous[count:].copy()
