"""What the wrappers work out for each built-in sensor in a slot, compiled. See `shaping.py`."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.arrays import Floats, Ints, Singles
from eh_aoi_env.engine.compiling import compiled, compiled_bare, inlined
from eh_aoi_env.engine.kernels import WIDTH
from eh_aoi_env.observations import COLUMNS

_REQUEST, _LEVEL, _AGE, _AOFBL, _SINCE_FAILURE = map(
    COLUMNS["pbsi"].index, ("request", "inferred", "age", "aofbl", "since_failure")
)
# One for each sensor: its design, the reward's terms, and the counts that estimate its rates.
SENSOR = np.dtype(
    [(name, "f4") for name in ("capacity", "unit", "max_age", "users", "rate", "price", "offset")]
    + [("first_cost", "u4")]
    + [(name, "f8") for name in ("slots", "asked", "tried", "arrived", "reports", "gained", "gaps")]
)
# One for each row: the last observation, and the last level that was reported.
LAST = np.dtype([(name, "f4") for name in ("level", "age", "reported")])
# One for each row, where modes or rates are hidden. The pairs are for the two `_SPANS`.
MEMORY = np.dtype(
    [(name, "f4") for name in ("requests", "failures", "light", "unseen")]
    + [(name, "f4", 2) for name in ("gained", "waited", "tried", "arrived")]
)
STEEPEST = 3.5  # The slope of `_worth` at an empty battery, over `price`.
_SPANS = (40.0, 600.0)  # In slots.
_TABLE_WIDTH = 5  # `FeatureMap`'s features of one i.i.d. sensor.
_COUNTED_ROWS = 512  # More would cost time, and add nothing to the estimates.


class _Fixed(NamedTuple):
    """A `SENSOR`'s constants as values, which a loop need not read again for each row."""

    capacity: float
    unit: float
    max_age: float
    users: float
    rate: float
    price: float
    offset: float


@inlined
def _worth(level: Any, sensor: Any) -> float:
    """A unit is worth half of `price` in a full battery, and far more than it in an empty one."""
    level, spare = np.float32(level), np.float32(2) * sensor.unit
    share = np.float32(1.5) - np.float32(0.5) * level / sensor.capacity
    return float(sensor.price * level * (share + np.float32(2) * spare / (level + spare)))


@inlined
def _count(seen: Any, last: Any, sensor: Any) -> None:
    """Add a slot to the counts behind the estimates of η, ξ and λ."""
    delivered = seen[_AGE] == 1
    sensor.slots += 1
    sensor.asked += seen[_REQUEST]
    if last.level >= sensor.unit:  # A command to a battery that may be empty says nothing of ξ.
        sensor.tried += delivered | (seen[_SINCE_FAILURE] == 1)
        sensor.arrived += delivered
    if delivered and last.reported < sensor.capacity / 2:  # A fuller one may have overflowed.
        sensor.reports += 1
        sensor.gained += seen[_LEVEL] - last.reported
        sensor.gaps += last.age


@inlined
def _remember(seen: Any, last: Any, sensor: Any, memory: Any, light: float, shown: Any) -> None:
    """Take a slot into one episode's running averages, and fill `shown` with them."""
    delivered, failed = (seen[_AGE] == 1) & (last.age > 0), seen[_SINCE_FAILURE] == 1
    tried = (delivered | failed) & (last.level >= sensor.unit)
    memory.requests += (2 * seen[_REQUEST] / sensor.users - 1 - memory.requests) / 8
    memory.failures = 0 if delivered else memory.failures + failed
    prior, rate = 4 / sensor.max_age, 0.0
    for which in (1, 0):
        span = _SPANS[which]
        if delivered:
            kept = span / (span + last.age)
            gained = (seen[_LEVEL] - last.level) / sensor.unit + 1
            memory.gained[which] = kept * memory.gained[which] + gained
            memory.waited[which] = kept * memory.waited[which] + memory.light
        memory.tried[which] += tried - memory.tried[which] / span
        memory.arrived[which] += (tried & delivered) - memory.arrived[which] / span
        rate = (max(memory.gained[which], 0) + 1) / (memory.waited[which] + 1 / prior)
        shown[3 + which] = min(2 * np.sqrt(rate / prior) - 2.5, 5.0)
        shown[5 + which] = 6 * (memory.arrived[which] + 2) / (memory.tried[which] + 3) - 4

    # What has come in since the last report if the recent rate went on, less what was spent.
    unseen = memory.unseen + light * rate * sensor.unit
    if failed and last.level < sensor.unit:
        unseen = max(unseen - sensor.unit, 0.0)
    memory.unseen = 0 if delivered else min(unseen, sensor.capacity - seen[_LEVEL])
    memory.light = light + (0 if delivered else memory.light)
    shown[0], shown[1] = memory.requests, 2 - 2 / np.sqrt(1 + memory.failures)
    shown[2] = 2 * (seen[_LEVEL] + memory.unseen) / sensor.capacity - 1


@inlined
def _level_now(level: float, aofbl: float, age: float, sensor: Any) -> Any:
    """The battery that the node expects, if energy has come in at its mean rate."""
    return min(level + sensor.rate * (aofbl if aofbl > 0 else age), sensor.capacity)


@inlined
def _show(seen: Any, at: int, sensor: Any, has_memory: bool, shown: Any, to: int) -> None:
    """Fill the basic features, from `shown[to]` on, for the observation at `seen[at]`."""
    index, one, two = np.uint64, np.float32(1), np.float32(2)
    request, level = seen[index(at + _REQUEST)], seen[index(at + _LEVEL)]
    age = max(min(seen[index(at + _AGE)], sensor.max_age), one)
    since = min(seen[index(at + _SINCE_FAILURE)], sensor.max_age)
    is_recent = (since > 0) & ((seen[index(at + _AOFBL)] > 0) | has_memory)
    shown[index(to)] = two * request / sensor.users - one
    shown[index(to + 1)] = two * level / sensor.capacity - one
    shown[index(to + 2)] = two * sensor.unit / (sensor.unit + level) - one
    shown[index(to + 3)] = np.float32(6) * age / sensor.max_age - np.float32(1.5)
    shown[index(to + 4)] = np.float32(1.5) - np.float32(4) / np.sqrt(age)
    shown[index(to + 5)] = age  # The caller looks up its cost, which would bar vectorising.
    shown[index(to + 6)] = two / np.sqrt(since) if is_recent else np.float32(0)


@compiled_bare
def shape(
    observations: Singles,
    rows: Ints,
    sensors: NDArray[np.void],
    age_costs: Singles,
    lasts: NDArray[np.void],
    expected: Singles,
    memories: NDArray[np.void],
    features: Singles,
    bonuses: Floats,
) -> None:
    """Take in the pBSI `observations` of these `rows`, and fill their `features` and `bonuses`.

    The four arrays before those are by row too. `expected` is the battery that the node expects.
    """
    size, width = len(sensors), len(features) // len(lasts)
    columns, has_memory = len(observations) // len(lasts), len(memories) > 0
    if len(rows) == len(lasts) > _COUNTED_ROWS and (size, columns, width) == (1, WIDTH, 7):
        # The usual case, in loops with fixed strides that the compiler can vectorise.
        rows, rest, own = rows[:_COUNTED_ROWS], range(_COUNTED_ROWS, len(lasts)), sensors[0]
        fixed = _Fixed(
            own.capacity, own.unit, own.max_age, own.users, own.rate, own.price, own.offset
        )
        for row in rest:
            _show(observations, row * WIDTH, fixed, False, features, row * 7)
        for row in rest:
            place = np.uint64(row * 7 + 5)
            features[place] = age_costs[np.uint32(own.first_cost + np.uint32(features[place]) - 1)]
        for row in rest:
            at, index = row * WIDTH, np.uint64(row)
            level, age = observations[np.uint64(at + _LEVEL)], observations[np.uint64(at + _AGE)]
            now = _level_now(level, observations[np.uint64(at + _AOFBL)], age, fixed)
            bonuses[index] = fixed.offset + _worth(now, fixed) - _worth(expected[index], fixed)
            expected[index] = now  # Without counts or a memory, nothing reads `lasts`.
    for row in rows:
        seen, shown = observations[row * columns :], features[row * width :]
        sensor, last = sensors[row % size if size > 1 else 0], lasts[row]
        level = seen[_LEVEL]
        _show(observations, row * columns, sensor, has_memory, features, row * width)
        shown[5] = age_costs[np.uint32(sensor.first_cost + np.uint32(shown[5]) - 1)]
        if row < _COUNTED_ROWS * size and last.age > 0:
            _count(seen, last, sensor)
        light, first = 1.0, 7
        if columns > WIDTH:
            angle = seen[WIDTH] * (np.pi / 12)
            shown[7], shown[8], first = np.sin(angle), np.cos(angle), 9
            light = 3 * max(-shown[8], 0) + 0.05  # A guess at daylight, with mean 1.
        level_now = _level_now(level, seen[_AOFBL], seen[_AGE], sensor)
        if has_memory:
            _remember(seen, last, sensor, memories[row], light, shown[first:])
            if sensor.rate < 0:
                level_now = level + memories[row].unseen
        bonuses[row] = sensor.offset + _worth(level_now, sensor) - _worth(expected[row], sensor)
        expected[row], last.level, last.age = level_now, level, seen[_AGE]
        last.reported = level if seen[_AGE] == 1 else last.reported


@compiled
def look_up(observations: Singles, table: Singles, features: Singles) -> bool:
    """Fill `features` from `table[request, level, age]`. False if some pBSI is not in the table."""
    requests, levels, ages, width = table.shape
    if width != _TABLE_WIDTH or len(observations) * width != len(features) * WIDTH:
        return False
    index, entries, is_found = np.uint64, table.ravel(), True
    for row in range(len(features) // width):  # With no early exit, this loop vectorises.
        asked = observations[index(row * WIDTH + _REQUEST)]
        level = observations[index(row * WIDTH + _LEVEL)]
        age = min(observations[index(row * WIDTH + _AGE)], np.float32(ages - 1))
        is_found &= (asked == np.floor(asked)) & (asked >= 0) & (asked < np.float32(requests))
        is_found &= (level == np.floor(level)) & (level >= 0) & (level < np.float32(levels))
        is_found &= (age == np.floor(age)) & (age >= 0)
        features[index(row)] = (asked * np.float32(levels) + level) * np.float32(ages) + age
    if is_found:
        for row in range(len(features) // width - 1, -1, -1):  # Backwards, past the places above.
            place = index(np.uint32(features[index(row)])) * index(_TABLE_WIDTH)
            for column in range(_TABLE_WIDTH):
                features[index(row * _TABLE_WIDTH + column)] = entries[place + index(column)]
    return is_found


@compiled_bare
def price_energy(
    batteries: Ints,
    rewards: Floats,
    by_level: Floats,
    typical_cost: float,
    scale: float,
    before: Floats,
    results: Floats,
) -> None:
    """`EnergyPrice` for lone sensors. `results` gets rows of worths, gains and rewards."""
    for row in range(len(batteries)):
        results[0, row] = by_level[np.uint64(batteries[row])]
    for row in range(len(batteries)):
        results[1, row] = gain = results[0, row] - before[row, 0]
        results[2, row] = (gain + typical_cost + rewards[row]) / scale
