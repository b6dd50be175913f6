"""The slot's rule, compiled, over flat arrays with one record per sensor."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import dynamics, luck
from eh_aoi_env.compiling import compiled, inlined
from eh_aoi_env.dynamics import DELIVERED, DROPPED, EMPTY, LOST
from eh_aoi_env.selection import keep_highest
from eh_aoi_env.tape import BLOCK

Records = NDArray[np.void]

# The state of one sensor, with its totals since the episode began.
SENSOR = np.dtype(
    [
        ("key", "u8"),
        ("slot", "u8"),  # The tape entry that the next slot uses.
        ("age", "i8"),
        ("since_failure", "i8"),
        ("aofbl", "f8"),
        ("battery", "i4"),
        ("inferred", "i4"),
        ("kind", "u4"),  # The sensor's row among the KIND records.
        ("request", "u1"),
        ("served", "u1"),  # The request of the slot just played.
        ("fate", "u1"),
        ("cost", "f8"),
        ("commands", "i8"),
        ("wasted", "i8"),
        ("overflow", "i8"),
        ("dropped", "i8"),
    ],
    align=True,
)

# What sensors of one kind share: the fields of `dynamics.Constants`, then bounds on the draws.
KIND = np.dtype(
    [
        ("capacity", "i8"),
        ("max_age", "i8"),
        ("weight", "f8"),
        ("success_prob", "f8"),
        ("slots_per_unit", "f8"),
        ("log_no_harvest", "f8"),
        ("request_below", "u8"),
        ("success_below", "u8"),
        ("one_unit_below", "u8"),
        ("two_units_below", "u8"),
    ]
)

run_slot = inlined(dynamics.run_slot)
word = inlined(luck.word)
_BLOCK = np.uint64(BLOCK)


@inlined
def _luck(
    sensor: Any, kind: Any, thresholds: NDArray[np.uint64], tape: NDArray[np.uint16], row: int
) -> tuple[int, bool, bool]:
    """This slot's harvest and channel, and the next request: from the tape if there is one."""
    if len(tape):
        entry = tape[row, sensor.slot % _BLOCK]
        return entry >> 2, entry & 2 != 0, entry & 1 != 0
    bits = word(sensor.key, sensor.slot, luck.HARVEST_AND_REQUEST)
    draw = bits >> luck.HALF
    harvest = int(draw < kind.one_unit_below)
    if draw < kind.two_units_below:
        while draw < thresholds[sensor.kind, harvest]:
            harvest += 1
    channel_up = word(sensor.key, sensor.slot, luck.CHANNEL) >> luck.HALF < kind.success_below
    return harvest, channel_up, bits & luck.LOW_HALF < kind.request_below


@inlined
def _play(sensor: Any, kind: Any, command: bool, luck_of_slot: tuple[int, bool, bool]) -> float:
    harvest, channel_up, next_request = luck_of_slot
    battery, inferred, age, aofbl, since_failure, fate, overflow, cost = run_slot(
        sensor.battery,
        sensor.inferred,
        sensor.age,
        sensor.aofbl,
        sensor.since_failure,
        sensor.request,
        command,
        harvest,
        channel_up,
        kind,
    )
    sensor.battery, sensor.inferred, sensor.age = battery, inferred, age
    sensor.aofbl, sensor.since_failure = aofbl, since_failure
    sensor.served, sensor.request, sensor.fate = sensor.request, next_request, fate
    sensor.slot += np.uint64(1)
    sensor.cost += cost
    sensor.commands += command
    sensor.wasted += (fate == LOST) | (fate == EMPTY)
    sensor.overflow += overflow
    return cost


@inlined
def advance(
    sensors: Records,
    kinds: Records,
    thresholds: NDArray[np.uint64],
    tape: NDArray[np.uint16],
    row: int,
    command: bool,
) -> float:
    """Play one slot of the sensor in `row`, and return its cost."""
    sensor = sensors[row]
    kind = kinds[sensor.kind]
    return _play(sensor, kind, command, _luck(sensor, kind, thresholds, tape, row))


@compiled
def open_episodes(
    sensors: Records,
    kinds: Records,
    thresholds: NDArray[np.uint64],
    tape: NDArray[np.uint16],
    rows: NDArray[np.int64],
) -> None:
    """Play slot 0, a sure delivery, for `rows`, whose battery is set and not empty."""
    for row in rows:
        sensor = sensors[row]
        kind = kinds[sensor.kind]
        harvest, _, next_request = _luck(sensor, kind, thresholds, tape, row)
        _play(sensor, kind, True, (harvest, True, next_request))
        sensor.cost = sensor.commands = sensor.wasted = sensor.overflow = sensor.dropped = 0


@compiled
def admit(sensors: Records, bids: NDArray[np.float64], size: int, limit: int) -> NDArray[np.bool_]:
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
                sensor = sensors[bidders[position]]
                draw = word(sensor.key, sensor.slot, luck.LOTTERY) >> luck.HALF
                other = (draw * np.uint64(position + 1)) >> luck.HALF
                bidders[position], bidders[other] = bidders[other], bidders[position]
            for position in range(count):
                scores[position] = bids[bidders[position]]
                dropped[bidders[position]] = True
            for position in range(keep_highest(bidders, scores, count, limit, scratch)):
                dropped[bidders[position]] = False
        for row in range(first, first + size):
            bids[row] = (bids[row] > 0) & ~dropped[row]
            sensors[row].dropped += dropped[row]
    return dropped


@compiled
def mark_dropped(sensors: Records, dropped: NDArray[np.bool_]) -> None:
    """Record the fate of dropped commands, which the slot's rule saw as no command."""
    for row in range(len(dropped)):
        sensors[row].fate += DROPPED * dropped[row]


@compiled
def step(
    sensors: Records,
    kinds: Records,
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
    for row in range(len(commands)):
        valid &= (commands[row] == 0) | (commands[row] == 1)
    if not valid:
        return False
    for row in range(len(commands)):
        rewards[row] = 0.0 - advance(sensors, kinds, thresholds, tape, row, commands[row] == 1)
        sensor = sensors[row]
        delivered[row] = sensor.fate == DELIVERED
        pbsi[row, 0] = sensor.request
        pbsi[row, 1] = sensor.inferred
        pbsi[row, 2] = sensor.age
        pbsi[row, 3] = sensor.aofbl
        pbsi[row, 4] = sensor.since_failure
    return True
