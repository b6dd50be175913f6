"""The slot's rule, compiled for many sensors at once.

Sensors are stored in tiles of `LANES`. Within a tile each field is an array of 8-byte values at a
fixed offset. Only then can LLVM prove that lanes are independent, and play several per instruction:
narrower fields make the step four times slower.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.dynamics import DELIVERED, DROPPED, EMPTY, LOST, run_slot
from eh_aoi_env.engine import luck
from eh_aoi_env.engine.compiling import compiled, inlined
from eh_aoi_env.engine.luck import word
from eh_aoi_env.engine.selection import keep_highest
from eh_aoi_env.engine.tape import BLOCK

LANES = 144  # With a power of two, the fields would compete for the same cache sets.
_FIELDS = {
    # The state.
    "key": "u8",
    "slot": "u8",  # The tape entry that the next slot uses.
    "age": "i8",
    "since_failure": "i8",
    "aofbl": "f8",
    "battery": "i8",
    "inferred": "i8",
    "request": "i8",
    # One slot's inputs.
    "command": "i8",
    "was_dropped": "i8",
    "channel_up": "i8",
    "next_request": "i8",
    "harvest": "i8",
    # The slot just played.
    "served": "i8",  # Its request.
    "fate": "i8",
    "slot_cost": "f8",
    # Totals since the episode began.
    "cost": "f8",
    "commands": "i8",
    "wasted": "i8",
    "overflow": "i8",
    "dropped": "i8",
    # `Constants`, then the bounds on the draws.
    "capacity": "i8",
    "max_age": "i8",
    "weight": "f8",
    "success_prob": "f8",
    "slots_per_unit": "f8",
    "harvest_hazard": "f8",
    "request_below": "u8",
    "success_below": "u8",
    "one_unit_below": "u8",
    "two_units_below": "u8",
    "kind": "i8",  # The row of harvest thresholds, for more than two units.
}
TILE = np.dtype([(name, code, (LANES,)) for name, code in _FIELDS.items()], align=True)
Tiles = NDArray[np.void]


def new_tiles(rows: int) -> Tiles:
    """Zeroed tiles for `rows` sensors, starting on a cache line."""
    size = -(-rows // LANES) * TILE.itemsize
    memory = np.zeros(size + 64, dtype=np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(TILE)


@inlined
def lanes_in(number: int, rows: int) -> int:
    """The lanes to play in the numbered tile: those in use, rounded up to whole vectors."""
    return min(LANES, (rows - number * LANES + 7) // 8 * 8)


@inlined
def locate(row: Any) -> tuple[Any, Any]:
    """The tile and the lane of a row. Unsigned indices spare the check for negative ones."""
    return np.uint64(row) // np.uint64(LANES), np.uint64(row) % np.uint64(LANES)


@inlined
def _draw(
    tile: Any, thresholds: NDArray[np.uint64], tape: NDArray[np.uint16], first: int, last: int
) -> None:
    """Set these lanes' harvests, channels and next requests: from the tile's tape if it has one."""
    if len(tape):
        for lane in range(first, min(last, len(tape))):
            entry = tape[lane, tile.slot[lane] % np.uint64(BLOCK)]
            tile.harvest[lane], tile.channel_up[lane] = entry >> 2, entry >> 1 & 1
            tile.next_request[lane] = entry & 1
        return
    has_more = 0
    for lane in range(np.uint64(first), np.uint64(last)):
        bits = word(tile.key[lane], tile.slot[lane], luck.HARVEST_AND_REQUEST)
        channel = word(tile.key[lane], tile.slot[lane], luck.CHANNEL)
        tile.harvest[lane] = bits >> luck.HALF < tile.one_unit_below[lane]
        has_more += bits >> luck.HALF < tile.two_units_below[lane]
        tile.next_request[lane] = bits & luck.LOW_HALF < tile.request_below[lane]
        tile.channel_up[lane] = channel >> luck.HALF < tile.success_below[lane]
    if has_more:
        for lane in range(np.uint64(first), np.uint64(last)):
            draw = word(tile.key[lane], tile.slot[lane], luck.HARVEST_AND_REQUEST) >> luck.HALF
            tile.harvest[lane] += draw < tile.two_units_below[lane]
            while draw < thresholds[tile.kind[lane], tile.harvest[lane]]:
                tile.harvest[lane] += 1


@inlined
def _play(tile: Any, lane: int) -> None:
    sensor = (
        tile.capacity[lane],
        tile.max_age[lane],
        tile.weight[lane],
        tile.success_prob[lane],
        tile.slots_per_unit[lane],
        tile.harvest_hazard[lane],
    )
    request, command = tile.request[lane], tile.command[lane] != 0
    battery, inferred, age, aofbl, since_failure, fate, overflow, cost = run_slot(
        tile.battery[lane],
        tile.inferred[lane],
        tile.age[lane],
        tile.aofbl[lane],
        tile.since_failure[lane],
        request,
        command,
        tile.harvest[lane],
        tile.channel_up[lane],
        sensor,
    )
    tile.battery[lane], tile.inferred[lane], tile.age[lane] = battery, inferred, age
    tile.aofbl[lane], tile.since_failure[lane] = aofbl, since_failure
    tile.served[lane], tile.request[lane] = request, tile.next_request[lane]
    tile.fate[lane] = DROPPED if tile.was_dropped[lane] else fate
    tile.slot[lane] += np.uint64(1)
    tile.slot_cost[lane] = cost
    tile.cost[lane] += cost
    tile.commands[lane] += command
    tile.wasted[lane] += (fate == LOST) | (fate == EMPTY)
    tile.overflow[lane] += overflow


@inlined
def advance(
    tiles: Tiles, thresholds: NDArray[np.uint64], tape: NDArray[np.uint16], number: int, rows: int
) -> None:
    """Play one slot in the numbered tile, whose commands are set. `rows` counts all the tiles'."""
    tile = tiles[number]
    lanes = lanes_in(number, rows)
    _draw(tile, thresholds, tape[number * LANES :], 0, lanes)
    for lane in range(lanes):
        _play(tile, lane)


@compiled
def open_episodes(
    tiles: Tiles, thresholds: NDArray[np.uint64], tape: NDArray[np.uint16], rows: NDArray[np.int64]
) -> None:
    """Play slot 0, a sure delivery, for `rows`, whose key and non-empty battery are set."""
    for row in rows:
        tile, lane = tiles[row // LANES], row % LANES
        tile.slot[lane] = tile.request[lane] = tile.was_dropped[lane] = 0
        _draw(tile, thresholds, tape[row - lane :], lane, lane + 1)
        tile.command[lane] = tile.channel_up[lane] = 1
        _play(tile, lane)
        tile.cost[lane] = tile.commands[lane] = tile.wasted[lane] = 0
        tile.overflow[lane] = tile.dropped[lane] = 0


@compiled
def admit(tiles: Tiles, bids: NDArray[np.float64], size: int, limit: int) -> NDArray[np.bool_]:
    """Turn the bids of networks of `size` into at most `limit` commands each, in place.

    The highest positive bids win, and a lottery settles ties. Returns which bids were dropped.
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
                tile = tiles[number]
                draw = word(tile.key[lane], tile.slot[lane], luck.LOTTERY) >> luck.HALF
                other = (draw * np.uint64(position + 1)) >> luck.HALF
                bidders[position], bidders[other] = bidders[other], bidders[position]
            for position in range(count):
                scores[position] = bids[bidders[position]]
                dropped[bidders[position]] = True
            for position in range(keep_highest(bidders, scores, count, limit, scratch)):
                dropped[bidders[position]] = False
    for row in range(len(bids)):
        number, lane = locate(row)
        tile = tiles[number]
        bids[row] = (bids[row] > 0) & ~dropped[row]
        tile.was_dropped[lane] = dropped[row]
        tile.dropped[lane] += dropped[row]
    return dropped


@compiled
def step(
    tiles: Tiles,
    thresholds: NDArray[np.uint64],
    tape: NDArray[np.uint16],
    commands: NDArray[np.float64],
    pbsi: NDArray[np.float32],
    rewards: NDArray[np.float64],
    delivered: NDArray[np.bool_],
) -> bool:
    """Play one slot everywhere and fill the last three arrays.

    Returns False, with nothing changed, unless every command is 0 or 1.
    """
    valid = True
    for index in range(len(commands)):
        valid &= (commands[index] == 0) | (commands[index] == 1)
    if not valid:
        return False
    for number in range(len(tiles)):
        tile, first = tiles[number], np.uint64(number * LANES)
        lanes = np.uint64(min(LANES, len(commands) - number * LANES))
        for lane in range(lanes):
            tile.command[lane] = commands[first + lane] == 1
        advance(tiles, thresholds, tape, number, len(commands))
        for lane in range(lanes):
            row = first + lane
            rewards[row] = 0.0 - tile.slot_cost[lane]
            delivered[row] = tile.fate[lane] == DELIVERED
            pbsi[row, 0] = tile.request[lane]
            pbsi[row, 1] = tile.inferred[lane]
            pbsi[row, 2] = tile.age[lane]
            pbsi[row, 3] = tile.aofbl[lane]
            pbsi[row, 4] = tile.since_failure[lane]
    return True
