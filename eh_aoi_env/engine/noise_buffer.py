"""A batch's noise, drawn ahead for all its sensors, when it cannot be hashed on the spot."""

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import checks, moved
from eh_aoi_env.arrays import Ints, Singles, Words
from eh_aoi_env.engine.kernels import HARVEST_SHIFT, REQUEST_SHIFT
from eh_aoi_env.engine.sample_path import BLOCK, NoiseStream
from eh_aoi_env.engine.tiles import LANES, aligned_zeros
from eh_aoi_env.network import Network

MAX_VALUES = 400_000  # Sensors, each counted once more for each of its exogenous features.


class NoiseBuffer:
    """The noise of the next slots of every row. All rows are at one place, and refill together.

    Attributes:
        entries: (tiles, slots, LANES): a slot's harvest and channel and the next slot's requests,
            packed into one word as `kernels` reads it.
        exogenous: (tiles, slots, features, LANES): the columns of the observation after each slot
            that no action affects.
    """

    __setstate__ = moved.renamed(signs="exogenous", _tapes="_streams")

    def __init__(self, rows: int, slots: int, exogenous: int) -> None:
        tiles = -(-rows // LANES)
        self.entries = aligned_zeros((tiles, slots, LANES), np.uint32)
        self.exogenous = aligned_zeros((tiles, slots, exogenous, LANES), np.float32)

    def start(self, rows: Ints, keys: Words, first: int) -> None:
        """Begin the episodes of whole networks, and draw them from place `first` to the end.

        `keys` is shaped (networks, sensors), and `rows` lists those sensors in the same order.
        """
        raise NotImplementedError

    def fill(self) -> None:
        """Draw the next slots of every row."""
        raise NotImplementedError


class StreamBuffer(NoiseBuffer):
    """Draws each row from its own `NoiseStream`, in Python, so it serves any process."""

    def __init__(self, network: Network, rows: int, exogenous: tuple[str, ...]) -> None:
        what, remedy = "sensors whose noise is drawn in Python", "use fewer environments or sensors"
        checks.size(what, rows, MAX_VALUES // max(2, 1 + len(exogenous)), remedy)
        super().__init__(rows, BLOCK, len(exogenous))
        self._network, self._names = network, exogenous
        self._streams: dict[int, NoiseStream] = {}
        # The end of a row's last block, which did not fit since its episode began mid-buffer.
        self._spare: dict[int, tuple[NDArray[np.uint32], Singles]] = {}

    def start(self, rows: Ints, keys: Words, first: int) -> None:
        for own_rows, own_keys in zip(rows.reshape(keys.shape), keys.tolist(), strict=True):
            sensors = zip(own_rows.tolist(), own_keys, self._network.sensors, strict=True)
            for row, key, sensor in sensors:
                self._streams[row] = NoiseStream(sensor, key, own_keys[0], self._names)
                self._spare.pop(row, None)
        self._draw(rows.tolist(), first)

    def fill(self) -> None:
        self._draw(list(self._streams), 0)

    def _draw(self, rows: list[int], first: int) -> None:
        for row in rows:
            harvest, channel_up, requests, drawn = self._streams[row].next_block()
            packed = harvest << HARVEST_SHIFT | requests << REQUEST_SHIFT | channel_up
            entries, exogenous = packed.astype(np.uint32), drawn.T
            if row in self._spare:
                spare_entries, spare_exogenous = self._spare.pop(row)
                entries = np.concatenate([spare_entries, entries])
                exogenous = np.concatenate([spare_exogenous, exogenous])
            (number, lane), count = divmod(row, LANES), BLOCK - first
            self.entries[number, first:, lane] = entries[:count]
            self.exogenous[number, first:, :, lane] = exogenous[:count]
            if len(entries) > count:
                self._spare[row] = entries[count:].copy(), exogenous[count:].copy()


TapeReel = StreamBuffer  # Its name in released pickles.
