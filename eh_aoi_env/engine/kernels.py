"""The slot's rule, compiled for many sensors at once."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.dynamics import DELIVERED, EMPTY, LOST, next_record, next_state, slot_cost
from eh_aoi_env.engine import luck
from eh_aoi_env.engine.compiling import compiled, inlined, on_stack
from eh_aoi_env.engine.luck import word
from eh_aoi_env.engine.packing import GUIDE_BITS
from eh_aoi_env.engine.selection import keep_highest
from eh_aoi_env.engine.tiles import LANES, Tiles, lanes_in, locate

# An entry of a tape packs a harvest, the next slot's requests, and whether the channel is up.
HARVEST_SHIFT, REQUEST_SHIFT, REQUEST_MASK = 8, 1, 127
_NOW = np.uint64(0)


class World(NamedTuple):
    """The arrays of a batch that a slot reads or changes."""

    tiles: Tiles
    constants: Tiles  # Repeated as often as it takes to cover `tiles`.
    laws: NDArray[np.int64]  # See `Packed`. Empty if no draw counts more than one.
    age_costs: NDArray[np.float64]
    tape: NDArray[np.uint32]  # (tiles, slots, LANES), or empty if the luck is hashed on the spot.


@inlined
def beyond_one(laws: NDArray[np.int64], start: Any, draw: Any) -> int:
    """What a 32-bit draw counts beyond one, under the law that begins at `start`."""
    count: int = laws[np.uint64(start + (draw >> 32 - GUIDE_BITS))]
    while draw < laws[np.uint64(start + 2**GUIDE_BITS + count)]:
        count += 1
    return count


@inlined
def _hash_luck(tile: Any, fixed: Any, laws: NDArray[np.int64], lanes: int, entries: Any) -> None:
    """Fill `entries` with this slot's i.i.d. luck."""
    words = on_stack(LANES, np.uint64)
    for lane in range(lanes):
        words[lane] = bits = word(tile.key[lane], _NOW, luck.HARVEST_AND_REQUEST)
        channel = word(tile.key[lane], _NOW, luck.CHANNEL)
        entries[lane] = (
            (np.int64(bits >> luck.HALF) < fixed.harvest_below[lane]) << HARVEST_SHIFT
            | (np.int64(bits & luck.LOW_HALF) < fixed.request_below[lane]) << REQUEST_SHIFT
            | (np.int64(channel >> luck.HALF) < fixed.success_below[lane])
        )
    if len(laws):
        for lane in range(lanes):
            if fixed.harvest_law[lane]:
                draw = np.int64(words[lane] >> luck.HALF)
                entries[lane] += beyond_one(laws, fixed.harvest_law[lane], draw) << HARVEST_SHIFT
            if fixed.request_law[lane]:
                draw = np.int64(words[lane] & luck.LOW_HALF)
                entries[lane] += beyond_one(laws, fixed.request_law[lane], draw) << REQUEST_SHIFT


@inlined
def _sensor(fixed: Any, lane: int, age_costs: NDArray[np.float64]) -> tuple[Any, ...]:
    """A lane's `Constants`."""
    return (
        fixed.capacity[lane],
        fixed.max_age[lane],
        fixed.weight[lane],
        fixed.success_prob[lane],
        fixed.slots_per_unit[lane],
        fixed.harvest_hazard[lane],
        fixed.update_energy[lane],
        fixed.command_cost[lane],
        age_costs,
    )


@inlined
def advance(world: World, number: int, rows: int, position: int, costs: Any) -> None:
    """Play one slot in the numbered tile, whose commands are set, and fill its lanes' `costs`.

    `rows` counts the sensors of all the tiles, and `position` is the slot's place on the tape.
    """
    tile, fixed = world.tiles[number], world.constants[number % len(world.constants)]
    lanes, entries = lanes_in(number, rows), on_stack(LANES, np.int32)
    if len(world.tape):
        for lane in range(lanes):
            entries[lane] = world.tape[number, position, lane]
    else:
        _hash_luck(tile, fixed, world.laws, lanes, entries)

    for lane in range(lanes):
        entry, command = entries[lane], tile.command[lane]
        battery, inferred, age, aofbl, since_failure, fate, overflow = next_state(
            tile.battery[lane],
            tile.inferred[lane],
            tile.age[lane],
            tile.aofbl[lane],
            tile.since_failure[lane],
            command,
            entry >> HARVEST_SHIFT,
            entry & 1,
            _sensor(fixed, lane, world.age_costs),
        )
        tile.battery[lane], tile.inferred[lane], tile.age[lane] = battery, inferred, age
        tile.aofbl[lane], tile.since_failure[lane], tile.fate[lane] = aofbl, since_failure, fate
        tile.served[lane] = tile.request[lane]
        tile.request[lane] = entry >> REQUEST_SHIFT & REQUEST_MASK
        tile.key[lane] += luck.NEXT_SLOT
        tile.commands[lane] += command
        tile.wasted[lane] += (fate == LOST) | (fate == EMPTY)
        tile.overflow[lane] += overflow

    if len(world.age_costs):
        for lane in range(lanes):
            sensor = _sensor(fixed, lane, world.age_costs[fixed.first_cost[lane] :])
            costs[lane] = slot_cost(tile.age[lane], tile.served[lane], tile.command[lane], sensor)
    else:  # With no table to look into, this loop is vectorised.
        for lane in range(lanes):
            sensor = _sensor(fixed, lane, world.age_costs)
            costs[lane] = slot_cost(tile.age[lane], tile.served[lane], tile.command[lane], sensor)
    for lane in range(lanes):
        tile.cost[lane] += costs[lane]


@compiled
def step(
    tiles: Tiles,
    constants: Tiles,
    laws: NDArray[np.int64],
    age_costs: NDArray[np.float64],
    tape: NDArray[np.uint32],
    records: Tiles,
    position: int,
    commands: NDArray[np.float64],
    seen: NDArray[np.float32],
    rewards: NDArray[np.float64],
    delivered: NDArray[np.bool_],
) -> bool:
    """Play one slot in a `World`, and fill the last three arrays.

    `seen` gets the raw observation if there are `records`, and otherwise the pBSI. Returns False,
    with nothing changed, unless every command is 0 or 1.
    """
    valid, rows = True, len(commands)
    for index in range(rows):
        valid &= (commands[index] == 0) | (commands[index] == 1)
    if not valid:
        return False
    world = World(tiles, constants, laws, age_costs, tape)
    costs = on_stack(LANES, np.float64)
    levels, doubts = on_stack(LANES, np.float32), on_stack(LANES, np.float32)
    for number in range(len(tiles)):
        tile, first = tiles[number], np.uint64(number * LANES)
        lanes = np.uint64(min(LANES, rows - number * LANES))
        for lane in range(lanes):
            tile.command[lane] = commands[first + lane] == 1
        advance(world, number, rows, position, costs)
        if len(records):
            record = records[number]
            for lane in range(lanes):
                reported, failures = next_record(
                    record.reported[lane],
                    record.failures[lane],
                    tile.fate[lane],
                    tile.inferred[lane],
                )
                record.reported[lane], record.failures[lane] = reported, failures
                levels[lane], doubts[lane] = record.reported[lane], record.failures[lane]
        else:
            for lane in range(lanes):
                levels[lane], doubts[lane] = tile.inferred[lane], tile.aofbl[lane]
        for lane in range(lanes):
            rewards[first + lane] = 0.0 - costs[lane]
            delivered[first + lane] = tile.fate[lane] == DELIVERED
        row = seen[first:]
        for lane in range(lanes):
            row[lane, 0] = tile.request[lane]
            row[lane, 1] = levels[lane]
            row[lane, 2] = tile.age[lane]
            row[lane, 3] = doubts[lane]
            row[lane, 4] = tile.since_failure[lane]
    return True


@compiled
def admit(
    tiles: Tiles, bids: NDArray[np.float64], size: int, limit: int, totals: NDArray[np.int64]
) -> NDArray[np.bool_]:
    """Turn the bids of networks of `size` into at most `limit` commands each, in place.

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
                draw = word(tiles[number].key[lane], _NOW, luck.LOTTERY) >> luck.HALF
                other = (draw * np.uint64(position + 1)) >> luck.HALF
                bidders[position], bidders[other] = bidders[other], bidders[position]
            for position in range(count):
                scores[position] = bids[bidders[position]]
                dropped[bidders[position]] = True
            for position in range(keep_highest(bidders, scores, count, limit, scratch)):
                dropped[bidders[position]] = False
    for row in range(len(bids)):
        bids[row] = (bids[row] > 0) & ~dropped[row]
        totals[row] += dropped[row]
    return dropped
