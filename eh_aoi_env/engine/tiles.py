"""How a batch stores its sensors: in tiles of `LANES`, where each field is a short array.

A row is one sensor of one sub-environment. Row r is lane r % LANES of tile r // LANES, with its age
at `tiles[r // LANES].age[r % LANES]`. The fields of a tile lie at fixed offsets, so one address
serves them all, and one SIMD instruction plays several lanes.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from eh_aoi_env.arrays import Ints
from eh_aoi_env.engine.compiling import inlined
from eh_aoi_env.engine.intrinsics import bits_of, lowest_bit

LANES = 64  # One for each bit of a word.
MAX_SLOTS = 2_000_000_002  # In one episode, so that ages and counts fit 32 bits.
Tiles = NDArray[np.void]


def record_type(fields: list[Any]) -> np.dtype[np.void]:
    """A structured dtype whose fields plain Python can read as attributes, as Numba does."""
    return np.dtype((np.record, np.dtype(fields, align=True)))


def tile_type(**fields: str) -> np.dtype[np.void]:
    """The record that holds each of these fields for `LANES` sensors."""
    return record_type([(name, code, (LANES,)) for name, code in fields.items()])


STATE = tile_type(
    key="u8",  # It moves on with each slot, so that the next slot is always its slot 0.
    aofbl="f8",
    cost="f8",  # This and the next three are totals since the episode began.
    overflow="i8",
    commands="i4",
    wasted="i4",
    age="i4",
    since_failure="i4",
    battery="i2",
    inferred="i2",
    request="i1",
    command="i1",  # For the next slot.
    served="i1",  # The requests of the slot just played.
    outcome="i1",
)
RECORD = tile_type(reported="i4", failures="i4")  # Kept only for the raw observation.


def new_tiles(rows: int, fields: np.dtype[np.void] = STATE) -> Tiles:
    """Zeroed tiles for `rows` sensors."""
    return aligned_zeros((-(-rows // LANES),), fields)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """`np.zeros`, starting on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, dtype=np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


def by_row(tiles: Tiles, name: str, rows: int) -> NDArray[Any]:
    """A copy of one field of the first `rows` sensors."""
    return tiles[name].flatten()[:rows]


def put(tiles: Tiles, rows: Ints, values: Mapping[str, ArrayLike]) -> None:
    """Set fields of these rows. Each of `values` holds one value for each row, or one for all."""
    places = np.divmod(rows, LANES)
    for name, column in values.items():
        tiles[name][places] = column


@inlined
def lanes_in(number: int, rows: int) -> int:
    """The lanes to play in the numbered tile: those in use, rounded up to whole vectors."""
    return min(LANES, (rows - number * LANES + 15) // 16 * 16)


@inlined
def locate(row: Any) -> tuple[Any, Any]:
    """The tile and the lane of a row. Unsigned indices spare the check for negative ones."""
    return np.uint64(row) // np.uint64(LANES), np.uint64(row) % np.uint64(LANES)


@inlined
def list_lanes(flags: Any, lanes: int, listed: Any) -> int:
    """Write to `listed` which of the first `lanes` have a flag, and return how many do.

    Rare events are then handled for those lanes alone. `flags` must hold `LANES` integers.
    """
    bits, count = bits_of(flags) & ~np.uint64(0) >> np.uint64(LANES - lanes), 0
    while bits:
        listed[np.uint64(count)] = lowest_bit(bits)
        bits &= bits - np.uint64(1)
        count += 1
    return count
