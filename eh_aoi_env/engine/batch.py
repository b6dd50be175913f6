"""Copies of a network that step together. The engine under every compiled environment."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy import empty
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.dynamics import DROPPED
from eh_aoi_env.engine import kernels, noise
from eh_aoi_env.engine.ages import AgeTally
from eh_aoi_env.engine.belief import BeliefObserver
from eh_aoi_env.engine.belief_kernel import OPEN, PLAY, SKIP
from eh_aoi_env.engine.compiled_buffer import CompiledBuffer, is_compilable
from eh_aoi_env.engine.compiling import without_dispatch
from eh_aoi_env.engine.noise_buffer import NoiseBuffer, StreamBuffer
from eh_aoi_env.engine.packing import Packed, needs_buffer
from eh_aoi_env.engine.tiles import LANES, MAX_SLOTS, RECORD, by_row, new_tiles, put
from eh_aoi_env.network import Network
from eh_aoi_env.observations import COLUMNS, Layout

MAX_VALUES = 50_000_000  # Observation values in a batch.
_FLOAT32, _BOOL = np.dtype(np.float32), np.dtype(np.bool_)
_NO_BUFFER = np.zeros((0, 1, LANES), np.uint32)
_OPENED = ("key", "aofbl", "age", "since_failure", "battery", "inferred", "request", "outcome")
_PBSI = Layout()
_CLEARED = ("cost", "overflow", "commands", "wasted", "served")


class Batch:
    """`copies` independent networks. Row i·K + k of every array is sensor k of copy i.

    Attributes:
        clock: The slots played since the batch was made.
        drawn: Each keyword of `ranges`, shaped (copies, sensors).
    """

    def __init__(self, network: Network, copies: int, layout: Layout) -> None:
        self.rows = rows = copies * len(network)
        remedy = "use fewer environments or sensors"
        checks.size("observation values", rows * max(layout.width, 5), MAX_VALUES, remedy)
        self.network, self.copies, self.layout, self.size = network, copies, layout, len(network)

        self._buffer: NoiseBuffer | None = None
        if any(map(needs_buffer, network.kinds)):
            self._buffer = (CompiledBuffer if is_compilable(network) else StreamBuffer)(
                network, rows, layout.exogenous
            )
        self._packed = packed = Packed(network)
        self.world = kernels.World(
            tiles=new_tiles(rows),
            constants=packed.tiles(rows),
            tails=packed.tails,
            age_costs=packed.age_costs,
            buffer=_NO_BUFFER if self._buffer is None else self._buffer.entries,
        )
        self._records = new_tiles(rows if layout.kind == "raw" else 0, RECORD)
        self._beliefs = BeliefObserver(network, copies, layout) if layout.levels else None
        self._is_direct = layout.kind in ("pbsi", "raw")  # The kernel writes the observation.
        self._width = layout.width if self._is_direct else 5

        self.clock = self._buffer_start = self._refill_at = (
            0  # The reel's first place is slot `_buffer_start`.
        )
        self.drawn = packed.drawn(np.zeros((copies, self.size), np.uint64))
        self.tally: AgeTally | None = None
        self._began = np.zeros(copies, dtype=np.int64)
        self._dropped = np.zeros(rows, dtype=np.int64)
        self._just_dropped = np.zeros(rows, dtype=np.bool_)
        self._roots: NDArray[np.uint64] | None = None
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
        keys = self._next_keys(copies, seeds)
        rows = (copies[:, None] * self.size + np.arange(self.size)).ravel()
        if len(copies) == self.copies:
            self._buffer_start = self.clock - 1
        self._began[copies], self._refill_at, self.tally = self.clock, self.clock, None
        self._dropped[rows] = self._just_dropped[rows] = False

        drawn = self._packed.drawn(keys)
        for name, values in drawn.items():
            self.drawn[name][copies] = values
        fields = self._packed.drawn_fields(drawn)
        put(self.world.constants, rows, fields)
        if self._buffer is not None:
            self._buffer.start(rows, keys, self.position - 1)
        self._open(rows, keys, levels, fields)
        if self._beliefs is not None:
            events = np.full(self.rows, SKIP)
            events[rows] = OPEN
            self._beliefs(self._columns(_PBSI), events, self._hours())

    def step(
        self, commands: NDArray[np.int64]
    ) -> tuple[NDArray[np.float32], NDArray[np.float64], NDArray[np.bool_]]:
        """Play one slot, and return each row's observation, reward and whether it delivered.

        `commands` is a contiguous int64 array of one value per row, within the network's limit.
        """
        rows, clock, width = self.rows, self.clock, self._width
        if clock == self._refill_at:
            _check(commands)  # First, since winding drops the last slot's exogenous.
            self.refill()
        seen, rewards, delivered = empty(rows * width, _FLOAT32), empty(rows), empty(rows, _BOOL)
        given = (
            *self.world,
            self._records,
            clock - self._buffer_start,
            commands,
            seen,
            rewards,
            delivered,
        )
        if self._kernel is None:
            self._kernel = without_dispatch(kernels.step, *given)
        if not self._kernel(*given):
            _check(commands)
        self.clock = clock + 1
        if self.tally is not None:
            self.tally.add(delivered[: self.tally.rows])
        if self._is_direct:
            if width > 5:
                seen[5::width] = self._hours()
            return seen.reshape(rows, width), rewards, delivered
        if self._beliefs is not None:
            return self._beliefs(seen.reshape(rows, 5), PLAY, self._hours()), rewards, delivered
        return self.observe(), rewards, delivered

    def step_limited(
        self, bids: NDArray[np.float64]
    ) -> tuple[NDArray[np.float32], NDArray[np.float64], NDArray[np.bool_], NDArray[np.bool_]]:
        """`step` for finite bids. Also returns which ones were dropped."""
        commands, limit = empty(self.rows, np.int64), self.network.max_updates
        given = (self.world.tiles, bids, self.size, limit, self._dropped, commands)
        if self._admit is None:
            self._admit = without_dispatch(kernels.admit, *given)
        self._just_dropped = self._admit(*given)
        return *self.step(commands), self._just_dropped.copy()

    @property
    def position(self) -> int:
        """The next slot's place on the reel."""
        return self.clock - self._buffer_start

    def refill(self) -> int:
        """Draw more luck if it is used up, and return the slots that can be played before that."""
        left = MAX_SLOTS - int(self.elapsed().max())
        if left <= 0:
            raise checks.TooLargeError(f"an episode cannot pass {MAX_SLOTS:,} slots: reset it")
        if self._buffer is not None:
            length = self._buffer.entries.shape[1]
            if self.position == length:
                self._buffer.fill()
                self._buffer_start = self.clock
            left = min(left, length - self.position)
        self._refill_at = self.clock + left
        return left

    def observe(self) -> NDArray[np.float32]:
        """A fresh array with one observation per row."""
        if self._beliefs is not None:
            return self._beliefs(self._columns(_PBSI), SKIP, self._hours())
        return self._columns(self.layout)

    def _hours(self) -> NDArray[np.float32] | None:
        if self._buffer is None or not self.layout.time_of_day:
            return None
        return self._buffer.exogenous[:, self.position - 1, -1].ravel()[: self.rows]

    def _columns(self, layout: Layout) -> NDArray[np.float32]:
        observations = np.zeros((self.rows, layout.width), dtype=np.float32)
        for column, name in enumerate(COLUMNS[layout.kind]):
            if name not in layout.exogenous:
                observations[:, column] = self._flat(name)
        if self._buffer is not None:
            exogenous = self._buffer.exogenous[:, self.position - 1]
            for index in range(len(layout.exogenous)):
                observations[:, index - len(layout.exogenous)] = exogenous[:, index].ravel()[
                    : self.rows
                ]
        return observations

    def field(self, name: str) -> NDArray[Any]:
        """A copy of one field of the state, or of "dropped", shaped (copies, sensors)."""
        values = self._dropped.copy() if name == "dropped" else self._flat(name)
        if name == "outcome":
            values[self._just_dropped] = DROPPED
        wide = np.int64 if values.dtype.kind == "i" else values.dtype
        return values.astype(wide, copy=False).reshape(self.copies, self.size)

    def elapsed(self) -> NDArray[np.int64]:
        """The slots played in each copy's episode."""
        return self.clock - self._began

    def _flat(self, name: str) -> NDArray[Any]:
        is_record = name in (RECORD.names or ())
        return by_row(self._records if is_record else self.world.tiles, name, self.rows)

    def _next_keys(
        self, copies: NDArray[np.int64], seeds: Sequence[int | None]
    ) -> NDArray[np.uint64]:
        if self._roots is None:  # Not before, or the copies of a new batch would share their luck.
            self._roots = np.random.default_rng().integers(2**64, size=self.copies, dtype=np.uint64)
        self._episodes[copies] += 1
        for copy, seed in zip(copies, seeds, strict=False):
            if seed is not None:
                self._roots[copy], self._episodes[copy] = noise.root_key(seed), 0
        return noise.sensor_keys(self._roots[copies], self._episodes[copies], self.size)

    def _open(
        self,
        rows: NDArray[np.int64],
        keys: NDArray[np.uint64],
        levels: NDArray[np.int64] | None,
        drawn_fields: dict[str, Any],
    ) -> None:
        """Play slot 0 of `rows`, a sure delivery, in tiles of their own."""
        count, own_rows = len(rows), np.arange(len(rows))
        capacity, spent = (self._packed.by_sensor(name) for name in ("capacity", "update_energy"))
        if levels is None:
            levels = noise.starting_levels(keys, capacity - spent + 1)
        tiles, constants, buffer = new_tiles(count), self._packed.tiles(count), _NO_BUFFER
        batteries = np.broadcast_to(levels + spent, keys.shape).ravel()
        put(tiles, own_rows, {"key": keys.ravel(), "battery": batteries})
        put(constants, own_rows, drawn_fields)
        constants["success_below"] = noise.threshold(1.0)
        if self._buffer is not None:
            opening = self.world.buffer[rows // LANES, self.position - 1, rows % LANES] | 1
            buffer = np.resize(opening, (len(tiles), 1, LANES))

        world = self.world._replace(tiles=tiles, constants=constants, buffer=buffer)
        results = empty(count * 5, _FLOAT32), empty(count), empty(count, _BOOL)
        kernels.step(*world, self._records[:0], 0, np.ones(count, np.int64), *results)
        opened: dict[str, Any] = {name: by_row(tiles, name, count) for name in _OPENED}
        put(self.world.tiles, rows, opened | dict.fromkeys(_CLEARED, 0))
        if len(self._records):
            put(self._records, rows, {"reported": opened["inferred"], "failures": 0})


def _check(commands: NDArray[np.int64]) -> None:
    if len(wrong := commands[commands >> 1 != 0]):
        raise ValueError(f"an action must be 0 or 1, got {wrong[0]:g}")
