"""The slot's rule, compiled for many sensors at once.

This restates `dynamics.run_slot` as a few short passes over a tile, each of which the compiler
turns into vector instructions. What only some lanes need, such as a draw for the channel or a
revised AoFBL, is worked out for those alone. `packing.HANDLED` lists its keywords.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.arrays import Flags, Floats, Ints, Singles
from eh_aoi_env.dynamics import DELIVERED, EMPTY, IDLE, LOST, next_record, revised_aofbl
from eh_aoi_env.engine import noise
from eh_aoi_env.engine.compiling import compiled, compiled_bare, inlined, inlined_narrow
from eh_aoi_env.engine.intrinsics import each_lane, on_stack, prefetch
from eh_aoi_env.engine.noise import word
from eh_aoi_env.engine.packing import GUIDE_BITS
from eh_aoi_env.engine.selection import keep_highest
from eh_aoi_env.engine.tiles import LANES, Tiles, lanes_in, list_lanes, locate
from eh_aoi_env.observations import COLUMNS

# An entry of the noise buffer packs a harvest, the next slot's requests, and the channel's state.
HARVEST_SHIFT, REQUEST_SHIFT, REQUEST_MASK = 8, 1, 127
_FEW = 12
_PADDED = LANES + 16
_NOW = np.uint64(0)
# The raw observation has its own second and fourth columns, and shares the others.
WIDTH = len(COLUMNS["pbsi"])
_REQUEST, _LEVEL, _AGE, _FAILED, _SINCE_FAILURE = (
    np.uint64(COLUMNS["pbsi"].index(name))
    for name in ("request", "inferred", "age", "aofbl", "since_failure")
)


class World(NamedTuple):
    """The arrays of a batch that a slot reads or changes."""

    tiles: Tiles
    constants: Tiles  # Repeated as often as it takes to cover `tiles`.
    tails: Ints  # See `Packed`. Empty if no draw counts more than one.
    age_costs: Floats
    buffer: NDArray[np.uint32]  # (tiles, slots, LANES), or empty if noise is hashed on the spot.


@inlined
def _take_half(lane: int, words: Any, shift: Any, draws: Any) -> None:
    draws[lane] = words[lane] >> shift & noise.LOW_HALF


@inlined
def _count_if_within(lane: int, draws: Any, highest: Any, unit: Any, entries: Any) -> None:
    entries[lane] += unit if draws[lane] <= highest else np.uint32(0)


@inlined
def count_further(
    tails: Any, harvest_tails: Any, request_tails: Any, words: Any, lanes: int, entries: Any
) -> None:
    """Add to `entries` the units and requests, after the first of each, that `words` bring."""
    draws = on_stack(LANES, np.uint32)
    for starts, half, shift in (
        (harvest_tails, noise.HALF, HARVEST_SHIFT),
        (request_tails, _NOW, REQUEST_SHIFT),
    ):
        differs, unit = False, np.uint32(1 << shift)
        for lane in range(lanes):
            differs |= starts[lane] != starts[0]
        if not (differs or starts[0]):
            continue
        each_lane(_take_half, lanes, 8, (words, half, draws))
        if differs or tails[starts[0]] > _FEW:
            for lane in range(lanes):
                count = tails[np.uint64(starts[lane] + (draws[lane] >> 32 - GUIDE_BITS))]
                while draws[lane] < tails[np.uint64(starts[lane] + 2**GUIDE_BITS + count)]:
                    count += 1
                entries[lane] += count * unit
        else:  # One short tail: try each of its bounds on all the lanes.
            for bound in tails[starts[0] + 2**GUIDE_BITS :]:
                if not bound:
                    break
                each_lane(_count_if_within, lanes, 16, (draws, np.uint32(bound - 1), unit, entries))


@inlined
def _hash(lane: int, tile: Any, fixed: Any, words: Any, entries: Any, may_send: Any) -> None:
    """Draw a harvest and a request, of at most one each."""
    words[lane] = bits = word(tile.key[lane], _NOW, noise.HARVEST_AND_REQUEST)
    harvest = np.int64(bits >> noise.HALF) < fixed.harvest_below[lane]
    request = np.int64(bits & noise.LOW_HALF) < fixed.request_below[lane]
    entries[lane] = harvest << HARVEST_SHIFT | request << REQUEST_SHIFT
    may_send[lane] = tile.command[lane] & (tile.battery[lane] > 0)


@inlined
def _draw(tile: Any, fixed: Any, tails: Ints, lanes: int, entries: Any) -> None:
    """Fill `entries` with this slot's i.i.d. noise."""
    words, may_send = on_stack(LANES, np.uint64), on_stack(LANES, np.int8)
    senders = on_stack(LANES, np.uint8)
    each_lane(_hash, lanes, 8, (tile, fixed, words, entries, may_send))
    for index in range(list_lanes(may_send, lanes, senders)):
        lane = senders[index]
        draw = np.int64(word(tile.key[lane], _NOW, noise.CHANNEL) >> noise.HALF)
        entries[lane] |= draw < fixed.success_below[lane]
    if len(tails):
        count_further(tails, fixed.harvest_tail, fixed.request_tail, words, lanes, entries)


@inlined_narrow
def _next_energy(
    battery: int, inferred: int, command: int, harvest: int, is_up: int, capacity: int, spent: int
) -> tuple[int, int, int, int, bool]:
    """The two levels, the outcome, the overflow, and whether the AoFBL must be revised."""
    outcome, revises = IDLE, False
    if command:
        outcome = EMPTY
        if battery >= spent:
            outcome = DELIVERED if is_up else LOST
            battery -= spent
        if outcome == DELIVERED:
            inferred = battery
        else:
            revises = inferred < spent
            inferred = 0 if revises else inferred - spent
    battery += harvest
    kept = battery if battery < capacity else capacity
    return kept, inferred, outcome, battery - kept, revises


@inlined
def _spend(lane: int, tile: Any, fixed: Any, entries: Any, overflows: Any, revises: Any) -> None:
    entry = entries[lane]
    battery, inferred, outcome, overflows[lane], revises[lane] = _next_energy(
        tile.battery[lane],
        tile.inferred[lane],
        tile.command[lane],
        entry >> HARVEST_SHIFT,
        entry & 1,
        fixed.capacity[lane],
        fixed.update_energy[lane],
    )
    tile.battery[lane], tile.inferred[lane], tile.outcome[lane] = battery, inferred, outcome
    tile.served[lane] = tile.request[lane]
    tile.request[lane] = entry >> REQUEST_SHIFT & REQUEST_MASK


@inlined
def _revise(index: int, tile: Any, fixed: Any, listed: Any, revised: Any) -> None:
    lane = listed[index]
    revised[index] = revised_aofbl(
        tile.aofbl[lane],
        tile.age[lane],
        fixed.success_prob[lane],
        fixed.slots_per_unit[lane],
        fixed.harvest_hazard[lane],
    )


@inlined
def _grow(lane: int, tile: Any) -> None:
    outcome = tile.outcome[lane]
    age, since_failure = tile.age[lane], tile.since_failure[lane]
    if outcome == IDLE:  # With AVX2, conditional expressions here slow the whole step by a tenth.
        age, since_failure = age + 1, since_failure + 1 if since_failure else 0
    elif outcome == DELIVERED:
        age, since_failure = 1, 0
    else:
        age, since_failure = age + 1, 1
    tile.age[lane], tile.since_failure[lane] = age, since_failure
    tile.commands[lane] += outcome != IDLE
    tile.wasted[lane] += (outcome == LOST) | (outcome == EMPTY)


@inlined
def _grow_wide(lane: int, tile: Any, overflows: Any) -> None:
    aofbl, outcome = tile.aofbl[lane], tile.outcome[lane]
    aofbl += 1.0 if (outcome == IDLE) & (aofbl > 0.0) else 0.0
    tile.aofbl[lane] = 0.0 if outcome == DELIVERED else aofbl
    tile.overflow[lane] += overflows[lane]
    tile.key[lane] += noise.NEXT_SLOT


@inlined
def _charge(lane: int, tile: Any, fixed: Any, age_costs: Any, costs: Any) -> None:
    clipped = min(tile.age[lane], fixed.max_age[lane])
    if len(age_costs):
        age_cost = age_costs[np.uint32(fixed.first_cost[lane] + max(clipped, np.int32(1)) - 1)]
    else:
        age_cost = np.float64(clipped)
    cost = fixed.weight[lane] * tile.served[lane] * age_cost
    costs[lane] = cost = cost + fixed.command_cost[lane] * tile.command[lane]
    tile.cost[lane] += cost


@inlined
def advance(world: World, number: int, rows: int, position: int, costs: Any) -> None:
    """Play one slot in the numbered tile, whose commands are set, and fill its lanes' `costs`.

    `rows` counts the sensors of all the tiles, and `position` is the slot's place on the buffer.
    """
    tile, fixed = world.tiles[number], world.constants[number % len(world.constants)]
    # A large batch outgrows the caches. Fetching it bit by bit, between the passes, hides that.
    ahead = world.tiles[min(number + 2, len(world.tiles) - 1) :]
    lanes, entries = lanes_in(number, rows), on_stack(LANES, np.uint32)
    prefetch(ahead, 0, 6)
    if len(world.buffer):
        entries = world.buffer[number, position]
    else:
        _draw(tile, fixed, world.tails, lanes, entries)

    revises, listed = on_stack(LANES, np.int8), on_stack(_PADDED, np.uint8)
    overflows = on_stack(LANES, np.int16)
    prefetch(ahead, 1, 6)
    each_lane(_spend, lanes, 16, (tile, fixed, entries, overflows, revises))
    count, revised = list_lanes(revises, lanes, listed), on_stack(LANES, np.float64)
    for spare in range(16):
        listed[np.uint64(count + spare)] = 0
    prefetch(ahead, 2, 6)
    each_lane(_revise, (count + 15) // 16 * 16, 16, (tile, fixed, listed, revised))
    for index in range(count):
        tile.aofbl[listed[index]] = revised[index]
    prefetch(ahead, 3, 6)
    each_lane(_grow, lanes, 8, (tile,))
    prefetch(ahead, 4, 6)
    each_lane(_grow_wide, lanes, 4, (tile, overflows))

    prefetch(ahead, 5, 6)
    if len(world.age_costs):  # Each branch is compiled for its own case.
        each_lane(_charge, lanes, 0, (tile, fixed, world.age_costs, costs))
    else:
        each_lane(_charge, lanes, 0, (tile, fixed, world.age_costs, costs))


@inlined
def _command(lane: int, tile: Any, commands: Any) -> None:
    tile.command[lane] = commands[lane]


@inlined
def _remember(lane: int, tile: Any, record: Any, levels: Any, failed: Any) -> None:
    reported, failures = next_record(
        record.reported[lane], record.failures[lane], tile.outcome[lane], tile.inferred[lane]
    )
    record.reported[lane], record.failures[lane] = reported, failures
    levels[lane], failed[lane] = np.int32(reported), np.int32(failures)


@inlined
def _show(lane: int, tile: Any, levels: Any, failed: Any, seen: Any, width: int) -> None:
    first = lane * np.uint64(width)
    seen[first + _REQUEST] = tile.request[lane]
    seen[first + _LEVEL] = levels[lane]
    seen[first + _AGE] = tile.age[lane]
    seen[first + _FAILED] = failed[lane]
    seen[first + _SINCE_FAILURE] = tile.since_failure[lane]


@inlined
def _report(lane: int, tile: Any, costs: Any, rewards: Any, delivered: Any) -> None:
    rewards[lane] = 0.0 - costs[lane]
    delivered[lane] = tile.outcome[lane] == DELIVERED


@compiled_bare
def step(
    tiles: Tiles,
    constants: Tiles,
    tails: Ints,
    age_costs: Floats,
    buffer: NDArray[np.uint32],
    records: Tiles,
    position: int,
    commands: Ints,
    seen: Singles,
    rewards: Floats,
    delivered: Flags,
) -> bool:
    """Play one slot in a `World`, and fill the last three arrays.

    The first five columns of `seen` get the raw observation if there are `records`, and otherwise
    the pBSI. Returns False, with nothing changed, unless every command is 0 or 1.
    """
    bits, rows = 0, len(commands)
    width = len(seen) // rows
    for row in range(rows):
        bits |= commands[row]
    if bits >> 1:
        return False
    world, costs = World(tiles, constants, tails, age_costs, buffer), on_stack(LANES, np.float64)
    for number in range(len(tiles)):
        tile, first = tiles[number], number * LANES
        lanes, levels, failed = min(LANES, rows - first), tile.inferred[:], tile.aofbl[:]
        each_lane(_command, lanes, 16, (tile, commands[first:]))
        advance(world, number, rows, position, costs)
        each_lane(_report, lanes, 16, (tile, costs, rewards[first:], delivered[first:]))
        if len(records):
            levels, failed = on_stack(LANES, np.int16), costs
            each_lane(_remember, lanes, 0, (tile, records[number], levels, failed))
        own = seen[first * width :]
        if width == WIDTH:
            each_lane(_show, lanes, 8, (tile, levels, failed, own, WIDTH))
        else:
            each_lane(_show, lanes, 1, (tile, levels, failed, own, width))
    return True


@compiled
def admit(
    tiles: Tiles,
    bids: Floats,
    size: int,
    limit: int,
    totals: Ints,
    commands: Ints,
) -> Flags:
    """Turn the bids of networks of `size` into at most `limit` `commands` each.

    The highest positive bids win, and a lottery settles ties. Returns which bids were dropped, and
    adds them to `totals`.
    """
    dropped = np.zeros(len(bids), dtype=np.bool_)
    bidders, scores, scratch = np.empty(size, np.int64), np.empty(size), np.empty(size)
    for first in range(0, len(bids), size):
        count = 0
        for row in range(first, first + size):
            bidders[count] = row
            count += bids[row] > 0
        if count > limit:
            for position in range(1, count):  # A Fisher-Yates shuffle.
                number, lane = locate(bidders[position])
                draw = word(tiles[number].key[lane], _NOW, noise.LOTTERY) >> noise.HALF
                other = (draw * np.uint64(position + 1)) >> noise.HALF
                bidders[position], bidders[other] = bidders[other], bidders[position]
            for position in range(count):
                scores[position] = bids[bidders[position]]
                dropped[bidders[position]] = True
            for position in range(keep_highest(bidders, scores, count, limit, scratch)):
                dropped[bidders[position]] = False
    for row in range(len(bids)):
        commands[row] = (bids[row] > 0) & ~dropped[row]
        totals[row] += dropped[row]
    return dropped
