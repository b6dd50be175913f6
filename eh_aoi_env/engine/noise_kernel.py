"""The noise of the built-in processes, compiled for many sensors. It equals a `NoiseStream`'s bits.

Each source (energy, requests, channel) is a Markov chain, of one mode if it is i.i.d. or a trace.
A chain seldom moves, so each lane holds the span of draws that keep its mode. SIMD code tests that
span, and only the lanes that leave it look up a table.

A trace repeats in laps. A lap is cut into equal ticks, so that every slot starts on one, and a
slot's energy is the difference between two entries of a table of running totals.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.arrays import Flags, Floats, Ints, Singles
from eh_aoi_env.engine import noise, pcg
from eh_aoi_env.engine.compiling import compiled_bare, inlined
from eh_aoi_env.engine.intrinsics import each_lane, on_stack
from eh_aoi_env.engine.kernels import HARVEST_SHIFT, REQUEST_SHIFT, count_further
from eh_aoi_env.engine.sample_path import BLOCK
from eh_aoi_env.engine.tiles import LANES, Tiles, lanes_in, list_lanes, record_type, tile_type
from eh_aoi_env.observations import MODES, Layout

ENERGY, REQUESTS, CHANNEL = range(3)
# The exogenous features are those of the "state" observation or none, and then perhaps the hour.
_STATE_FEATURES = Layout("state").exogenous
_MODE_FEATURES = tuple(map(_STATE_FEATURES.index, MODES))  # For each source.
_FRACTION_FEATURE = _STATE_FEATURES.index("fraction")
_STATE_WIDTH = len(_STATE_FEATURES)
# What a mode gives: `value` is units of energy, a hashed draw counts one if it is under `below`,
# and `law` is where in `Tables.tails` to find what it counts beyond one.
GIVES = {"value": "f8", "below": "i8", "law": "u4"}
# Its row of `bounds` begins at `row`. Mode j follows it if a draw lies between bounds j and j + 1.
MODE = record_type([*GIVES.items(), ("row", "u4")])
CHAIN = tile_type(
    **dict.fromkeys(("high", "low", "add_high", "add_low"), "u8"),  # Its PCG64 generator.
    least="i8",  # The draws from this one on, and under `beyond`, keep the mode.
    beyond="i8",
    **GIVES,
    first="u4",  # Where its modes begin in their table.
    mode="i4",
)
LANE = tile_type(
    key="u8",
    high="u8",  # The energy's generator again, `BLOCK` draws ahead, for rounding.
    low="u8",
    rounds="f8",  # 1 if the energy is rounded at random, and so leaves no fraction of its own.
    carry="f8",  # The fraction that the last block left,
    summed="f8",  # the energy of this block so far,
    units="f8",  # and the whole units of the two together.
    capacity="f8",
    lap_energy="f8",
    light="f8",  # The trace's total until now, from the lap in which the block began.
    laps="i4",
    stride_laps="i4",  # A slot lasts this many laps, and `stride` ticks.
    tick="i4",  # The place in the lap, which has `ticks` places.
    ticks="i4",
    stride="i4",
    first_tick="i4",  # Where its trace begins in `Tables.totals`.
    slot="i4",  # Within the block.
)
_A_HIGH, _A_LOW, _C_HIGH, _C_LOW = pcg.leap(BLOCK)
_ZERO = np.uint64(0)


class Tables(NamedTuple):
    """What all the lanes share. The flags say which passes any of them needs."""

    modes: NDArray[np.void]  # A `MODE` for each mode of each chain.
    bounds: Ints  # The chains' cumulative transition rows end to end, in draws.
    tails: Ints  # See `packing.packed_tails`.
    totals: Floats  # For each tick of each trace, its energy since the lap began.
    hours: Singles  # The time of day at each of those ticks.
    moves: Flags  # For each source, whether any chain has several modes.
    hashes_counts: bool
    hashes_channel: bool
    rounds: bool


@inlined
def block_later(high: Any, low: Any, add_high: Any, add_low: Any) -> Any:
    """A generator's state after `BLOCK` draws."""
    add_high, add_low = pcg.multiply_add(add_high, add_low, _C_HIGH, _C_LOW, _ZERO, _ZERO)
    return pcg.multiply_add(high, low, _A_HIGH, _A_LOW, add_high, add_low)


@inlined
def _hash(lane: int, own: Any, which: Any, words: Any) -> None:
    words[lane] = noise.word(own.key[lane], _ZERO, which)


@inlined
def _round(lane: int, own: Any, chain: Any, energy: Any) -> None:
    """Round the energy up or down at random, so that its mean stays."""
    own.high[lane], own.low[lane], draw = pcg.following(
        own.high[lane], own.low[lane], chain.add_high[lane], chain.add_low[lane]
    )
    rounded = np.floor(energy[lane] + np.float64(draw) * 2.0**-pcg.BITS)
    energy[lane] = rounded if own.rounds[lane] else energy[lane]


@inlined
def _tick(lane: int, own: Any, places: Any) -> None:
    """Move one slot along the trace."""
    tick = np.int32(own.tick[lane] + own.stride[lane])
    has_lapped = tick >= own.ticks[lane]
    own.tick[lane] = tick = np.int32(tick - own.ticks[lane] * has_lapped)
    own.laps[lane] += own.stride_laps[lane] + has_lapped
    places[lane] = own.first_tick[lane] + tick


@inlined
def _shine(lane: int, own: Any, within: Any, energy: Any) -> None:
    """Multiply the energy by what the trace gave in this slot."""
    total = own.laps[lane] * own.lap_energy[lane] + within[lane]
    energy[lane] *= total - own.light[lane] if total > own.light[lane] else 0.0
    own.light[lane] = total


@inlined
def _enter(
    lane: int, own: Any, chains: Any, energy: Any, counts: Any, channel: Any, entries: Any
) -> None:
    """Carry the fractions of energy, and pack a slot's entry."""
    own.summed[lane] += energy[lane]
    units = np.floor(own.carry[lane] + own.summed[lane])
    gained, own.units[lane] = units - own.units[lane], units
    harvest = np.int32(gained if gained < own.capacity[lane] else own.capacity[lane])
    arrives = np.int64(counts[lane] >> noise.HALF) < chains[ENERGY].below[lane]
    asks = np.int64(counts[lane] & noise.LOW_HALF) < chains[REQUESTS].below[lane]
    is_up = np.int64(channel[lane] >> noise.HALF) < chains[CHANNEL].below[lane]
    entries[lane] = (harvest + arrives) << HARVEST_SHIFT | asks << REQUEST_SHIFT | is_up
    own.key[lane] += noise.NEXT_SLOT


@inlined
def _count_slot(lane: int, own: Any, flags: Any) -> None:
    own.slot[lane] += 1
    flags[lane] = own.slot[lane] == BLOCK


@inlined
def _end_block(lane: int, own: Any, chain: Any, totals: Any) -> None:
    """As a `NoiseStream` does, sum the energy afresh, and skip the draws that rounding took."""
    own.carry[lane] = own.carry[lane] + own.summed[lane] - own.units[lane]
    own.slot[lane] = own.summed[lane] = own.units[lane] = own.laps[lane] = 0
    if len(totals):
        own.light[lane] = totals[own.first_tick[lane] + own.tick[lane]]
    if own.rounds[lane]:
        chain.high[lane], chain.low[lane] = own.high[lane], own.low[lane]
        own.high[lane], own.low[lane] = block_later(
            own.high[lane], own.low[lane], chain.add_high[lane], chain.add_low[lane]
        )


@inlined
def _try_to_stay(lane: int, chain: Any, draws: Any, flags: Any) -> None:
    chain.high[lane], chain.low[lane], draws[lane] = pcg.following(
        chain.high[lane], chain.low[lane], chain.add_high[lane], chain.add_low[lane]
    )
    flags[lane] = (draws[lane] < chain.least[lane]) | (draws[lane] >= chain.beyond[lane])


@inlined
def _move(lane: int, chain: Any, draw: int, modes: Any, bounds: Any) -> None:
    """Take a lane's chain to the mode that `draw` selects, and copy what that mode gives."""
    row, reached = modes[chain.first[lane] + chain.mode[lane]].row, 0
    while draw >= bounds[row + reached + 1]:
        reached += 1
    mode = modes[chain.first[lane] + reached]
    chain.least[lane] = bounds[mode.row + reached]
    chain.beyond[lane] = bounds[mode.row + reached + 1]
    chain.value[lane], chain.below[lane], chain.law[lane] = mode.value, mode.below, mode.law
    chain.mode[lane] = reached


@inlined
def _copy(lane: int, source: Any, target: Any) -> None:
    target[lane] = source[lane]


@inlined
def _play(
    tables: Tables, own: Any, chains: Any, lanes: int, entries: Any, exogenous: Any, words: Any
) -> None:
    """One slot's entries, and the exogenous features that are known before the chains move."""
    (counts, channel), energy = words, on_stack(LANES, np.float64)
    if tables.hashes_counts:
        each_lane(_hash, lanes, 8, (own, noise.HARVEST_AND_REQUEST, counts))
    if tables.hashes_channel:
        each_lane(_hash, lanes, 8, (own, noise.CHANNEL, channel))
    each_lane(_copy, LANES, 8, (chains[ENERGY].value, energy))
    if tables.rounds:
        each_lane(_round, lanes, 4, (own, chains[ENERGY], energy))
    if len(tables.totals):
        places, within = on_stack(LANES, np.uint32), on_stack(LANES, np.float64)
        each_lane(_tick, lanes, 8, (own, places))
        for lane in range(lanes):
            within[lane] = tables.totals[places[lane]]
            if len(exogenous) % _STATE_WIDTH:
                exogenous[-1, lane] = tables.hours[places[lane]]
        each_lane(_shine, lanes, 4, (own, within, energy))
    each_lane(_enter, lanes, 4, (own, chains, energy, counts, channel, entries))
    if len(tables.tails):
        count_further(
            tables.tails, chains[ENERGY].law, chains[REQUESTS].law, counts, lanes, entries
        )
    for lane in range(lanes if len(exogenous) >= _STATE_WIDTH else 0):
        fraction = own.carry[lane] + own.summed[lane] - own.units[lane]
        is_carried = not own.rounds[lane] and own.capacity[lane] > 0
        exogenous[_MODE_FEATURES[REQUESTS], lane] = chains[REQUESTS].mode[lane]
        exogenous[_FRACTION_FEATURE, lane] = fraction * is_carried


@compiled_bare
def fill(
    tables: Tables,
    tiles: Tiles,
    chains: Tiles,
    rows: int,
    first: int,
    entries: NDArray[np.uint32],
    exogenous: Singles,
) -> None:
    """Draw every slot of a `NoiseBuffer`'s `entries` and `exogenous`, for `rows` sensors.

    `tiles` is shaped (tiles,) and holds `LANE`s. `chains` is shaped (tiles, sources) and holds
    `CHAIN`s. Both move on. Slots from a negative `first` up to 0 only move the chains.
    """
    flags, listed = on_stack(LANES, np.int8), on_stack(LANES, np.uint8)
    draws = on_stack(LANES, np.int64)
    words = on_stack(LANES, np.uint64), on_stack(LANES, np.uint64)
    for lane in range(LANES):  # Where nothing is hashed, every event is sure or impossible.
        words[0][lane] = words[1][lane] = 0
    for number in range(len(tiles)):
        own, lanes, used = tiles[number], lanes_in(number, rows), min(LANES, rows - number * LANES)
        for slot in range(first, entries.shape[1]):
            if slot >= 0:
                shown = exogenous[number, slot]
                _play(tables, own, chains[number], lanes, entries[number, slot], shown, words)
                each_lane(_count_slot, lanes, 16, (own, flags))
                for index in range(list_lanes(flags, used, listed)):
                    _end_block(listed[index], own, chains[number, ENERGY], tables.totals)
            for source in range(len(tables.moves)):
                chain = chains[number, source]
                if tables.moves[source]:
                    each_lane(_try_to_stay, lanes, 4, (chain, draws, flags))
                    for index in range(list_lanes(flags, used, listed)):
                        lane = listed[index]
                        _move(lane, chain, draws[lane], tables.modes, tables.bounds)
                if slot >= 0 and exogenous.shape[2] >= _STATE_WIDTH and source != REQUESTS:
                    modes = exogenous[number, slot, _MODE_FEATURES[source]]
                    each_lane(_copy, lanes, 8, (chain.mode, modes))
