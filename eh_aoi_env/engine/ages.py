"""The distribution of each sensor's unclipped age, worked out from the slots in which it delivered.

Between two deliveries the age runs through 1, 2, … up to a peak, so the peaks say everything.
"""

from dataclasses import dataclass

import numpy as np

from eh_aoi_env.arrays import Flags, Floats, Ints
from eh_aoi_env.engine.compiling import compiled
from eh_aoi_env.engine.intrinsics import on_stack
from eh_aoi_env.engine.tiles import LANES, list_lanes

_LOGGED_VALUES = 2**18
_COMMON_CELLS = 2**21


@dataclass(frozen=True, eq=False)
class Ages:
    """The ages at which the slots of some episodes ended. Adding two pools their episodes.

    Attributes:
        runs: (n, 3): rows of (sensor, last age, count), each for that many runs of ages from 1 to
            the last. A negative count takes away the ages that came before the tally began.
        peaks: (sensors,): the sum of the ages at the start of the slots that delivered.
        deliveries: (sensors,): the number of those slots.
    """

    runs: Ints
    peaks: Ints
    deliveries: Ints

    def __add__(self, other: "Ages") -> "Ages":
        runs = _merged(np.concatenate([self.runs, other.runs]))
        return Ages(runs, self.peaks + other.peaks, self.deliveries + other.deliveries)

    @property
    def mean_age(self) -> Floats:
        """Each sensor's age after a slot, averaged over all the slots."""
        sensor, last, count = self.runs.T
        slots = last * count
        return np.asarray(
            np.bincount(sensor, slots * (last + 1.0) / 2) / np.bincount(sensor, slots)
        )

    @property
    def peak_age(self) -> Floats:
        """Each sensor's mean age at the start of a slot that delivers, or NaN if none did."""
        return np.asarray(self.peaks / np.where(self.deliveries, self.deliveries, np.nan))

    def survival(self, sensor: int | None = None) -> Floats:
        """Entry d is the share of slots that ended with an age above d. The last entry is 0.

        It is for one sensor, or else the mean over them.
        """
        runs = self.runs
        if sensor is not None:
            runs = runs[slice(*runs[:, 0].searchsorted([sensor, sensor + 1]))]
        reaching = np.bincount(runs[:, 1], runs[:, 2])[:0:-1].cumsum()  # From the oldest age down.
        above = np.append(np.trim_zeros(reaching.cumsum(), "f")[::-1], 0.0)
        return np.asarray(above / above[0])


class AgeTally:
    """Counts the ages of copies of a network, from the slot at which they have these `ages`.

    `ages` is shaped (copies, sensors). A row is one sensor of one copy, in that array's order.
    Without `counting`, no row counts until `begin`.
    """

    def __init__(self, ages: Ints, counting: bool = True) -> None:
        self.rows, self._sensors = ages.size, ages.shape[1]
        # A row that is not being counted belongs to a spare sensor after the last.
        self._sensor_of = np.full(ages.size, self._sensors, np.int64)
        self._clock = 0
        self._born = np.zeros(ages.size, np.int64)  # The clock when each row's age was last 1.
        # Most peaks are low, and are counted in a table. The others are listed.
        columns = min(_COMMON_CELLS // self._sensors, 512)
        self._common = np.zeros((self._sensors + 1, columns), np.int64)
        self._rare = self._unfinished = np.zeros((0, 3), np.int64)
        self.log = bytearray()  # Whether each row delivered, in the slots not yet counted.
        if counting:
            self.begin(np.arange(ages.size, dtype=np.int64), ages.ravel())

    def begin(self, rows: Ints, ages: Ints) -> None:
        """Count these `rows` from now on. They have these `ages`."""
        self.count_log()
        self._sensor_of[rows], self._born[rows] = rows % self._sensors, self._clock + 1 - ages
        before = _runs(self._sensor_of[rows], ages, -1)
        self._unfinished = _merged(np.concatenate([self._unfinished, before]))

    def end(self, rows: Ints) -> None:
        """Stop counting these `rows`."""
        self.count_log()
        running = _runs(self._sensor_of[rows], self._clock + 1 - self._born[rows], 1)
        self._unfinished = _merged(np.concatenate([self._unfinished, running]))
        self._sensor_of[rows] = self._sensors

    def add(self, delivered: Flags) -> None:
        """Note one slot, given whether each row delivered."""
        self.log += delivered.tobytes()
        if len(self.log) >= _LOGGED_VALUES:
            self.count_log()

    def add_slots(self, delivered: Flags) -> None:
        """Note many slots, given a contiguous array shaped (slots, rows)."""
        rare = _count_peaks(delivered, self._clock, self._born, self._sensor_of, self._common)
        self._clock += len(delivered)
        if len(rare):
            self._rare = _merged(np.concatenate([self._rare, _runs(rare[:, 0], rare[:, 1], 1)]))

    def result(self) -> Ages:
        """The ages of the slots so far, of which there must be some."""
        self.count_log()
        sensors, peaks = self._common.nonzero()
        ended = np.concatenate([_runs(sensors, peaks, self._common[sensors, peaks]), self._rare])
        totals, deliveries = np.zeros((2, len(self._common)), np.int64)
        np.add.at(totals, ended[:, 0], ended[:, 1] * ended[:, 2])
        np.add.at(deliveries, ended[:, 0], ended[:, 2])
        running = _runs(self._sensor_of, self._clock + 1 - self._born, 1)
        runs = _merged(np.concatenate([self._unfinished, ended, running]))
        return Ages(runs[runs[:, 0] < self._sensors], totals[:-1], deliveries[:-1])

    def count_log(self) -> None:
        """Count the slots in `log`, and empty it."""
        log, self.log = self.log, bytearray()
        self.add_slots(np.frombuffer(log, np.bool_).reshape(-1, self.rows))


def _runs(sensors: Ints, last_ages: Ints, counts: Ints | int) -> Ints:
    """Rows for `Ages.runs`."""
    return np.stack(np.broadcast_arrays(sensors, last_ages, counts), axis=1, dtype=np.int64)


def _merged(runs: Ints) -> Ints:
    """The same runs, sorted, with one row for each sensor and last age."""
    codes, which = np.unique(runs[:, 0] << 32 | runs[:, 1], return_inverse=True)
    counts = np.zeros(len(codes), np.int64)
    np.add.at(counts, which, runs[:, 2])
    return _runs(codes >> 32, codes & 2**32 - 1, counts)


@compiled
def _count_peaks(delivered: Flags, clock: int, born: Ints, sensor_of: Ints, common: Ints) -> Ints:
    """Count peaks in `common[sensor, peak]`, and return the (sensor, peak) of those too high.

    `delivered` is shaped (slots, rows). `born` and `sensor_of` are by row, and `born` moves on.
    """
    slots, rows = delivered.shape
    rare = np.empty((rows * (slots // common.shape[1] + 1), 2), np.int64)
    flags, fresh, listed = on_stack(LANES, np.bool_), on_stack(LANES, np.uint8), 0
    for slot in range(slots):
        now = clock + slot + 1
        for first in range(0, rows, LANES):
            own, lanes = delivered[slot, first:], min(LANES, rows - first)
            if lanes == LANES:
                count = list_lanes(own, lanes, fresh)
            else:  # `list_lanes` reads a whole tile, which would pass the end of the log.
                for lane in range(lanes):
                    flags[lane] = own[lane]
                count = list_lanes(flags, lanes, fresh)
            for index in range(count):
                place = np.uint64(first + fresh[index])
                peak, born[place] = now - born[place], now
                if peak < common.shape[1]:
                    common[np.uint64(sensor_of[place]), np.uint64(peak)] += 1
                else:
                    rare[listed, 0], rare[listed, 1] = sensor_of[place], peak
                    listed += 1
    return rare[:listed]
