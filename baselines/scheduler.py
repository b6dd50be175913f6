"""A network policy: a table nominates sensors, and a rule ranks them when there are too many."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.arrays import Floats, Ints
from eh_aoi_env.baselines.state_dict import StateDict
from eh_aoi_env.baselines.table import Columns, extended
from eh_aoi_env.dynamics import charged_odds
from eh_aoi_env.engine import noise
from eh_aoi_env.engine.compiling import compiled_bare, inlined
from eh_aoi_env.engine.intrinsics import each_lane, on_stack
from eh_aoi_env.engine.noise import word
from eh_aoi_env.engine.selection import keep_highest
from eh_aoi_env.engine.tiles import LANES, MAX_SLOTS, Tiles, lanes_in, list_lanes, locate, new_tiles
from eh_aoi_env.network import Network
from eh_aoi_env.scenario import MAX_CAPACITY, MAX_USERS, Scenario

BY_TABLE, BY_AGE, BY_LOTTERY, BY_GAIN, BY_PRINTED_GAIN, BY_PROBABILITY = RULES = range(6)
MAX_ENTRIES = 5e7
_RANGES = {
    "request": (0, MAX_USERS),
    "inferred": (0, MAX_CAPACITY),
    "age": (1, MAX_SLOTS),
    "aofbl": (0, MAX_SLOTS),
}


class Scheduler(NamedTuple):
    """Commands the nominees that rank highest. Ties go to the lowest index.

    Under `BY_PROBABILITY` an entry of the table is the probability of being nominated.
    """

    rule: int
    # (kinds, requests, rows, ages): positive at [kind, requests, row, age − 1] for a nominee. The
    # rows are `levels` inferred batteries, then any rows for an AoFBL of 1, 2, …, rounded. The last
    # entry along each axis serves higher values.
    table: Floats
    levels: int
    # (kinds, 3): weight · ξ, the maximum age, and −log(1 − p₁), for the weighted update gain.
    gain_terms: Floats
    kind_of: Ints  # (sensors,)
    max_updates: int

    @property
    def observation(self) -> str:
        """The least that the policy must see."""
        return "nbsi" if self.rule in (BY_AGE, BY_PROBABILITY) else "pbsi"

    def state_dict(self) -> dict[str, Any]:
        """What a file stores."""
        return self._asdict()

    @classmethod
    def from_state_dict(cls, stored: StateDict, scenario: Scenario | Network) -> Self:
        """The scheduler that a file stored."""
        if not isinstance(scenario, Network):
            raise ValueError("a scheduler is for a network")
        table = stored.floats("table", None, None, None, None)
        if table.shape[1] < 2:
            raise ValueError("its table needs rows with and without a request")
        return cls(
            stored.whole("rule", 0, RULES[-1]),
            table,
            stored.whole("levels", 1, table.shape[2]),
            stored.floats("gain_terms", len(table), 3),
            stored.indices("kind_of", len(scenario), below=len(table)),
            scenario.max_updates,
        )


def build_scheduler(
    network: Network,
    rule: int,
    tables: Sequence[Floats],
    table_of: Ints | None = None,
) -> Scheduler:
    """A scheduler from tables of different shapes.

    Args:
        network: The sensors and the limit.
        rule: How nominees are ranked: one of `RULES`.
        tables: One for each kind of sensor, or several such rounds. Each is laid out as in
            `Scheduler.table`, with up to its kind's capacity of rows for inferred batteries.
        table_of: The table that each sensor follows, if there are several rounds.
    """
    level_rows = [
        min(table.shape[1], kind.battery_capacity)
        for table, kind in zip(tables, itertools.cycle(network.kinds))
    ]
    levels = max(level_rows)
    failure_rows = max(table.shape[1] - own for table, own in zip(tables, level_rows, strict=True))
    counts, ages = max(map(len, tables)), max(table.shape[2] for table in tables)
    entries = len(tables) * counts * (levels + failure_rows) * ages
    checks.size("table entries", entries, MAX_ENTRIES, "use fewer distinct sensors")
    padded = np.empty((len(tables), counts, levels + failure_rows, ages))
    for kind, (table, own_levels) in enumerate(zip(tables, level_rows, strict=True)):
        trusted = np.minimum(np.arange(levels), own_levels - 1)
        rows = np.append(trusted, own_levels + np.arange(failure_rows))
        padded[kind] = extended(table.take(rows, 1, mode="clip"), counts, ages=ages)
    terms = [
        (kind.weight * kind.success_prob, kind.max_age, kind.constants.harvest_hazard)
        for kind in network.kinds
    ]
    kind_of = network.kind_of if table_of is None else table_of
    gain_terms = np.resize(terms, (len(tables), 3))
    return Scheduler(rule, padded, levels, gain_terms, kind_of, network.max_updates)


class Scratch(NamedTuple):
    """Working memory for `schedule`."""

    tables: NDArray[np.uint32]  # For each row, where its table begins.
    nominees: Ints
    scores: Floats
    spare: Floats


def new_scratch(policy: Scheduler, copies: int) -> Scratch:
    """Working memory for `copies` networks."""
    size, rows = len(policy.kind_of), len(policy.kind_of) * copies
    tables = np.resize(policy.kind_of * policy.table[0].size, rows + LANES).astype(np.uint32)
    return Scratch(tables, np.empty(rows, np.int64), np.empty(rows), np.empty(size))


@inlined
def _find_cell(lane: int, tile: Any, sizes: Any, tables: Any, cells: Any) -> None:
    """Find a lane's place in the tables, and clear its command."""
    most, levels, rows, ages = sizes
    # Rounded to float32 first, as in an observation, so that both routes agree.
    waited = np.int32(min(np.float32(tile.aofbl[lane]) + 0.5, rows - levels))
    trusted = min(np.int32(tile.inferred[lane]), np.int32(levels - 1))
    row = levels - 1 + waited if (rows > levels) & (tile.aofbl[lane] > 0) else trusted
    request = min(np.int32(tile.request[lane]), most)
    age = min(max(tile.age[lane], np.int32(1)), ages)
    cells[lane], tile.command[lane] = tables[lane] + (request * rows + row) * ages + age - 1, 0


@inlined
def _look_up(lane: int, table: Any, cells: Any, entries: Any, flags: Any) -> None:
    entries[lane] = table[cells[lane]]
    flags[lane] = entries[lane] > 0


@inlined
def _nominate(policy: Scheduler, tiles: Tiles, rows: int, scratch: Scratch) -> int:
    """List the rows whose entries are positive, with those entries, and return how many."""
    (_, counts, height, ages), count = policy.table.shape, 0
    sizes = (np.int32(counts - 1), np.int32(policy.levels), np.int32(height), np.int32(ages))
    cells, entries = on_stack(LANES, np.uint32), on_stack(LANES, np.float64)
    flags, listed = on_stack(LANES, np.int8), on_stack(LANES, np.uint8)
    for number in range(len(tiles)):
        first, lanes = number * LANES, lanes_in(number, rows)
        each_lane(_find_cell, lanes, 8, (tiles[number], sizes, scratch.tables[first:], cells))
        each_lane(_look_up, lanes, 16, (policy.table.flat, cells, entries, flags))
        for index in range(list_lanes(flags, min(LANES, rows - first), listed)):
            lane, place = listed[index], np.uint64(count)
            scratch.nominees[place], scratch.scores[place] = first + lane, entries[lane]
            count += 1
    return count


@inlined
def _update_gain(policy: Scheduler, kind: int, inferred: int, age: int, aofbl: float) -> float:
    """The paper's WUG: α ω (min(Δ + 1, Δ̄) − 1)."""
    gain = policy.gain_terms[kind, 0] * (min(age + 1.0, policy.gain_terms[kind, 1]) - 1)
    if inferred == 0:
        waited = float(np.float32(aofbl))
        if waited == 0 and policy.rule == BY_GAIN:
            waited = float(age)  # τ(Δ, D)
        odds = charged_odds(waited, policy.gain_terms[kind, 2])
        gain *= odds / (1 + odds)
    return float(gain)


@inlined
def _rank(policy: Scheduler, tiles: Tiles, first_row: int, index: int, lot: np.uint64) -> float:
    """A nominee's score under any rule but `BY_TABLE`."""
    if policy.rule == BY_LOTTERY or policy.rule == BY_PROBABILITY:
        return float(word(lot, np.uint64(index), noise.LOTTERY) >> noise.HALF)
    number, lane = locate(first_row + index)
    tile = tiles[number]
    if policy.rule == BY_AGE:
        return float(tile.age[lane])
    kind = policy.kind_of[index]
    return _update_gain(policy, kind, tile.inferred[lane], tile.age[lane], tile.aofbl[lane])


@inlined
def _sample(nominees: Ints, probs: Floats, count: int, lot: np.uint64) -> int:
    """Keep each nominee with its probability, and return how many stay.

    This is systematic sampling: the probabilities are laid end to end, under a comb with unit gaps
    and a random offset. So the number that stay is their sum, rounded up or down.
    """
    reach, kept = float(lot >> noise.HALF) / 2.0**32, 0
    for position in range(count):
        reach += probs[position]
        if reach >= 1.0:
            nominees[kept] = nominees[position]
            reach, kept = reach - 1.0, kept + 1
    return kept


@inlined
def schedule(
    policy: Scheduler, tiles: Tiles, copies: int, lots: np.uint64, first_copy: int, scratch: Scratch
) -> None:
    """Set `command` in the tiles, which hold `copies` networks.

    Only the observed fields are read. `lots` keys the policy's own randomness in this slot.
    """
    size, spare = len(policy.kind_of), scratch.spare
    listed, taken = _nominate(policy, tiles, copies * size, scratch), 0
    for copy in range(copies):
        nominees, scores, count = scratch.nominees[taken:listed], scratch.scores[taken:], 0
        for position in range(len(nominees)):
            if nominees[position] >= (copy + 1) * size:
                break
            nominees[position] -= copy * size
            count += 1
        taken += count
        lot = word(lots, np.uint64(first_copy + copy), noise.LOTTERY)
        if policy.rule == BY_PROBABILITY:
            count = _sample(nominees, scores, count, lot)
        if count > policy.max_updates and policy.rule != BY_TABLE:
            for position in range(count):
                scores[position] = _rank(policy, tiles, copy * size, nominees[position], lot)
        for position in range(keep_highest(nominees, scores, count, policy.max_updates, spare)):
            number, lane = locate(copy * size + nominees[position])
            tiles[number].command[lane] = 1


_schedule = compiled_bare(schedule)


def commands(policy: Scheduler, seen: Columns, key: int, call: int) -> NDArray[np.int8]:
    """The commands, given the observation's columns by name, each shaped (networks, sensors)."""
    copies, size = seen["age"].shape
    tiles = new_tiles(copies * size)
    tiles["age"] = 1
    places = np.divmod(np.arange(copies * size), LANES)
    for name, (low, high) in _RANGES.items():
        if name in seen:
            tiles[name][places] = np.clip(seen[name], low, high).ravel()
    lots = word(np.array([key], np.uint64), np.array([call], np.uint64), noise.LOTTERY)[0]
    _schedule(policy, tiles, copies, lots, 0, new_scratch(policy, copies))
    return np.asarray(tiles["command"][places].reshape(copies, size), dtype=np.int8)
