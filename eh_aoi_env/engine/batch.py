"""The built-in sensor's simulator, under the vector, network and PettingZoo forms."""

from typing import Any

import numpy as np
from numpy import empty
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.arrays import Flags, Floats, Ints, Observations, Words
from eh_aoi_env.dynamics import DROPPED
from eh_aoi_env.engine import kernels, noise
from eh_aoi_env.engine.base_batch import BaseBatch
from eh_aoi_env.engine.belief import BeliefObserver
from eh_aoi_env.engine.belief_kernel import OPEN, PLAY, SKIP
from eh_aoi_env.engine.compiled_buffer import CompiledBuffer, is_compilable
from eh_aoi_env.engine.compiling import without_dispatch
from eh_aoi_env.engine.kernels import WIDTH
from eh_aoi_env.engine.noise_buffer import NoiseBuffer, StreamBuffer
from eh_aoi_env.engine.packing import CONSTANTS, Packed, needs_buffer
from eh_aoi_env.engine.tiles import LANES, MAX_SLOTS, RECORD, STATE, Tiles, by_row, new_tiles, put
from eh_aoi_env.moved import renamed
from eh_aoi_env.network import Network
from eh_aoi_env.observations import COLUMNS, Layout

MAX_VALUES = 50_000_000  # Observation values in a batch.
_FLOAT32, _BOOL = np.dtype(np.float32), np.dtype(np.bool_)
_NO_BUFFER = np.zeros((0, 1, LANES), np.uint32)
_OPENED = ("key", "aofbl", "age", "since_failure", "battery", "inferred", "request", "outcome")
_HIDDEN = ("battery", "fate", "cost", "commands", "wasted", "overflow", "dropped", "slots")
_PBSI = Layout()
_CLEARED = ("cost", "overflow", "commands", "wasted", "served")


class Batch(BaseBatch):
    """Copies of a network of built-in sensors.

    Attributes:
        drawn: Each keyword of `ranges`, shaped (copies, sensors).
    """

    info_names = ("delivered",)

    def __init__(self, network: Network, copies: int, layout: Layout) -> None:
        rows, remedy = copies * len(network), "use fewer environments or sensors"
        checks.size("observation values", rows * max(layout.width, WIDTH), MAX_VALUES, remedy)
        super().__init__(copies, len(network))
        self.network, self.layout = network, layout

        self._buffer: NoiseBuffer | None = None
        if any(map(needs_buffer, network.kinds)):
            kind = CompiledBuffer if is_compilable(network) else StreamBuffer
            self._buffer = kind(network, rows, layout.exogenous)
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
        self._width = layout.width if self._is_direct else WIDTH

        self._buffer_start = self._refill_at = 0  # The clock at its first entry, and at its end.
        self.drawn = packed.drawn(np.zeros((copies, self.size), np.uint64))

    def __setstate__(self, state: dict[str, Any]) -> None:
        renamed(_reel="_buffer", _wound="_buffer_start", _wind_at="_refill_at")(self, state)
        tiles, constants = self.world.tiles.view(STATE), self.world.constants.view(CONSTANTS)
        self.world = self.world._replace(tiles=tiles, constants=constants)

    @property
    def hidden_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*_HIDDEN, *self.drawn)

    @property
    def _keys(self) -> Tiles:
        return self.world.tiles

    def _start(self, copies: Ints, rows: Ints, keys: Words, levels: Ints | None) -> None:
        if len(copies) == self.copies:
            self._buffer_start = self.clock - 1
        self._refill_at = self.clock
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

    def step(self, commands: Ints) -> tuple[Observations, Floats, Flags]:
        rows, clock, width = self.rows, self.clock, self._width
        if clock == self._refill_at:
            _check(commands)  # First, since a refill drops the last slot's features.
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
        if self._is_direct:
            if width > WIDTH:
                seen[WIDTH::width] = self._hours()
            return seen.reshape(rows, width), rewards, delivered
        if self._beliefs is not None:
            return self._beliefs(seen.reshape(rows, WIDTH), PLAY, self._hours()), rewards, delivered
        return self.observe(), rewards, delivered

    @property
    def position(self) -> int:
        """The next slot's place in the noise buffer."""
        return self.clock - self._buffer_start

    def refill(self) -> int:
        """Draw more noise if it is used up, and return the slots that can be played before that."""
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

    def observe(self) -> Observations:
        if self._beliefs is not None:
            return self._beliefs(self._columns(_PBSI), SKIP, self._hours())
        return self._columns(self.layout)

    def _hours(self) -> Observations | None:
        if self._buffer is None or not self.layout.time_of_day:
            return None
        return self._buffer.exogenous[:, self.position - 1, -1].ravel()[: self.rows]

    def _columns(self, layout: Layout) -> Observations:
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

    def critic_values(self) -> NDArray[np.int16]:
        return self._flat("battery")

    def _flat(self, name: str) -> NDArray[Any]:
        if name in self.drawn:
            return self.drawn[name].flatten()
        if name == "fate":  # The released name of the outcome.
            return np.where(self._just_dropped, DROPPED, self._flat("outcome"))
        is_record = name in (RECORD.names or ())
        return by_row(self._records if is_record else self.world.tiles, name, self.rows)

    def _open(
        self,
        rows: Ints,
        keys: Words,
        levels: Ints | None,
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
        results = empty(count * WIDTH, _FLOAT32), empty(count), empty(count, _BOOL)
        kernels.step(*world, self._records[:0], 0, np.ones(count, np.int64), *results)
        opened: dict[str, Any] = {name: by_row(tiles, name, count) for name in _OPENED}
        put(self.world.tiles, rows, opened | dict.fromkeys(_CLEARED, 0))
        if len(self._records):
            put(self._records, rows, {"reported": opened["inferred"], "failures": 0})


def _check(commands: Ints) -> None:
    if len(wrong := commands[commands >> 1 != 0]):
        raise ValueError(f"an action must be 0 or 1, got {wrong[0]:g}")
