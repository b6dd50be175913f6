"""One step of the Bayes filter over the POMDP's hidden state, compiled for a tile of sensors.

A hidden state is a mode of the processes and a cell of the battery, which has `grain` cells to a
unit. Its number is mode · cells + cell. Every distribution is shaped (hidden states, lanes), so one
SIMD instruction updates a state's probability for several sensors.

A step has three parts: `_command` conditions on the outcome and spends the energy, `_harvest` adds
the slot's energy, and `_move_modes` moves the modes and conditions on the next requests.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.arrays import Floats, Ints, Singles
from eh_aoi_env.engine.compiling import compiled_bare, inlined
from eh_aoi_env.engine.intrinsics import each_lane, on_stack
from eh_aoi_env.engine.tiles import LANES, list_lanes
from eh_aoi_env.observations import COLUMNS

PLAY, OPEN, SKIP = range(3)  # What a row's observation follows: a slot, a reset, or nothing new.
# The columns that are read. After a delivery, "pbsi" has the same values in the same places.
REQUEST, REPORTED, AGE, SINCE_FAILURE = map(
    COLUMNS["raw"].index, ("request", "reported", "age", "since_failure")
)
# The columns that are written.
_SHOWN_REQUEST, _SHOWN_AGE = map(COLUMNS["belief"].index, ("request", "age"))
_SHOWN_BELIEF = len(COLUMNS["belief"])
# The columns of `Kinds.sizes`: the numbers of modes, of battery levels, of cells to a unit, of
# cells that an update spends, of amounts that a harvest can bring, and of slots in a day.
MODES, LEVELS, GRAIN, UPDATE, AMOUNTS, PHASES = range(6)
_FIRST = np.uint64(0)
_FOURS = 4 * LANES
_FLOOR = 1e-60  # The least probability of an event, so that a wrong model still has a posterior.


class Kinds(NamedTuple):
    """The arrays of every kind's `Hypotheses`, padded to one shape."""

    sizes: Ints  # (kinds, 6), with the columns `MODES` … `PHASES`
    start: Floats  # (kinds, modes): the prior
    transitions: Floats  # (kinds, modes, next modes)
    success: Floats  # (kinds, modes): the probability that a packet arrives
    lowest: Ints  # (kinds, phases, modes): the least harvest, in cells
    harvest: Floats  # (kinds, phases, modes, amounts): the pmf of the cells beyond `lowest`
    evidence: Floats  # (kinds, modes, requests): the likelihood of each number of requests
    summary: Floats  # (kinds, modes, values): the observation ends with their posterior means


@inlined
def _clear(lane: int, values: Any) -> None:
    values[lane] = 0.0


@inlined
def _add(lane: int, total: Any, weight: float, values: Any) -> None:
    total[lane] += weight * values[lane]


@inlined
def _add_product(lane: int, total: Any, weights: Any, values: Any) -> None:
    total[lane] += weights[lane] * values[lane]


@inlined
def _add_two(lane: int, total: Any, base: Any, weights: Any, first: Any, second: Any) -> None:
    total[lane] = base[lane] + weights[0] * first[lane] + weights[1] * second[lane]


@inlined
def _multiply(lane: int, product: Any, weights: Any, values: Any) -> None:
    product[lane] = weights[lane] * values[lane]


@inlined
def _read(lane: int, rows: Any, seen: Any, events: Any, idle: Any, failed: Any, fresh: Any) -> None:
    """Read the last slot's outcome: no command, a failure, or a `fresh` report of the battery."""
    row = np.uint64(rows[lane])
    fresh[lane] = is_fresh = (events[row] == OPEN) | (seen[row, AGE] == np.float32(1))
    is_failure = (seen[row, SINCE_FAILURE] == np.float32(1)) & ~is_fresh
    idle[lane], failed[lane] = ~(is_fresh | is_failure), is_failure


@inlined
def _explain(lane: int, spent: Any, stays: Any, here: Any, falls: Any, above: Any) -> None:
    """A state is reached by staying `here`, or by falling from `above` with a lost packet."""
    mass = stays[lane] * here[lane] + falls[lane] * above[lane]
    spent[lane] = mass if mass > _FLOOR**2 else 0.0  # Denormal numbers are slow.


@inlined
def _interleave(lane: int, first: Any, second: Any, third: Any, fourth: Any, fours: Any) -> None:
    at = lane * np.uint64(4)
    fours[at], fours[at + np.uint64(1)] = first[lane], second[lane]
    fours[at + np.uint64(2)], fours[at + np.uint64(3)] = third[lane], fourth[lane]


@inlined
def _copy(index: int, target: Any, start: Any, source: Any, offset: Any) -> None:
    target[start + index] = source[offset + index]


@inlined
def _show(shown: Any, columns: int, rows: Any, seen: Any, into: Any) -> None:
    """Transpose the first `columns` of `shown`, (columns, lanes), into the observations of `rows`.

    Four columns are interleaved at a time, so that each sensor's four take one store.
    """
    starts, fours = on_stack(LANES, np.uint64), on_stack(_FOURS, np.float32)
    for lane in range(len(rows)):
        row = np.uint64(rows[lane])
        into[row, _SHOWN_REQUEST], into[row, _SHOWN_AGE] = seen[row, REQUEST], seen[row, AGE]
        starts[lane] = row * np.uint64(into.shape[1]) + np.uint64(_SHOWN_BELIEF)
    for column in range(0, columns - 3, 4):
        four = (shown[column], shown[column + 1], shown[column + 2], shown[column + 3])
        each_lane(_interleave, len(rows), 8, (*four, fours))
        for lane in range(len(rows)):
            start = starts[lane] + np.uint64(column)
            each_lane(_copy, 4, 4, (into.flat, start, fours, np.uint64(4 * lane)))
    for column in range(columns - columns % 4, columns):
        for lane in range(len(rows)):
            into.flat[starts[lane] + np.uint64(column)] = shown[column, lane]


@inlined
def _command(kinds: Kinds, kind: int, outcomes: Any, belief: Any, spent: Any, nothing: Any) -> None:
    """Condition `belief` on each lane's outcome, and put the states after the command in `spent`.

    With one mode the result sums to 1. Otherwise `_move_modes` normalises it.
    """
    modes, grain = kinds.sizes[kind, MODES], kinds.sizes[kind, GRAIN]
    update = kinds.sizes[kind, UPDATE]
    cells, lanes = kinds.sizes[kind, LEVELS] * grain, belief.shape[1]
    idle, failed, fresh, reported, is_played = outcomes
    lost, unsent = on_stack(LANES, np.float64), on_stack(LANES, np.float64)
    for mode in range(modes):
        success, floor = kinds.success[kind, mode], _FLOOR * kinds.start[kind, mode]
        if modes == 1:  # Divide by the probability of a failure.
            each_lane(_clear, lanes, 16, (unsent,))
            for cell in range(update):
                each_lane(_add, lanes, 16, (unsent, success, belief[cell]))
            for lane in range(lanes):
                failed[lane] /= 1 - success + unsent[lane] + floor * update
        for lane in range(lanes):
            lost[lane], unsent[lane] = failed[lane] * (1 - success), idle[lane] + failed[lane]
        for cell in range(cells):
            state, stays = mode * cells + cell, unsent if cell < update else idle
            above = belief[state + update] if cell + update < cells else nothing
            each_lane(_explain, lanes, 16, (spent[state], stays, belief[state], lost, above))
            if cell < update:
                each_lane(_add, lanes, 16, (spent[state], floor, failed))
        for lane in fresh:
            first, total = mode * cells + reported[lane] * grain, 0.0
            was_sent = is_played[lane] and reported[lane] * grain + update < cells
            for state in range(first, first + grain):
                spent[state, lane] = floor + (
                    success * belief[state + update, lane] if was_sent else 0
                )
                total += spent[state, lane]
            for state in range(first, first + grain * (modes == 1)):
                spent[state, lane] /= total


@inlined
def _reached(cell: int, cells: int, grain: int) -> int:
    """The cell after clipping at the capacity. A full battery keeps its fraction of a unit."""
    return cell if cell < cells else cells - grain + cell % grain


@inlined
def _harvest(kinds: Kinds, kind: int, spent: Any, charged: Any, nothing: Any) -> None:
    """Add a harvest whose pmf all the lanes share, two of its amounts at a time."""
    grain, amounts, lanes = kinds.sizes[kind, GRAIN], kinds.sizes[kind, AMOUNTS], len(nothing)
    cells = kinds.sizes[kind, LEVELS] * grain
    for mode in range(kinds.sizes[kind, MODES]):
        pmf, lowest = kinds.harvest[kind, 0, mode], kinds.lowest[kind, 0, mode]
        before, after = spent[mode * cells :], charged[mode * cells :]
        for amount in range(0, amounts, 2):
            weights = pmf[amount], pmf[amount + 1] if amount + 1 < amounts else 0.0
            for cell in range(cells if amount == 0 or weights[0] or weights[1] else 0):
                source, base = cell - lowest - amount, after[cell] if amount else nothing
                first = before[source] if source >= 0 else nothing
                second = before[source - 1] if source > 0 else nothing
                each_lane(_add_two, lanes, 16, (after[cell], base, weights, first, second))
        for amount in range(amounts):
            for cell in range(max(cells - lowest - amount, 0), cells if pmf[amount] else 0):
                full = after[_reached(cell + lowest + amount, cells, grain)]
                each_lane(_add, lanes, 16, (full, pmf[amount], before[cell]))


@inlined
def _harvest_by_clock(
    kinds: Kinds, kind: int, phases: Any, rows: Any, spent: Any, charged: Any
) -> None:
    """Add to each lane the harvest of its own slot of the day."""
    modes, grain = kinds.sizes[kind, MODES], kinds.sizes[kind, GRAIN]
    cells, day = kinds.sizes[kind, LEVELS] * grain, kinds.sizes[kind, PHASES]
    each_lane(_clear, charged.size, 16, (charged.flat,))
    for lane in range(len(rows)):
        phase = (phases[rows[lane]] + day - 1) % day
        for mode in range(modes):
            for amount in range(kinds.sizes[kind, AMOUNTS]):
                probability = kinds.harvest[kind, phase, mode, amount]
                gained = kinds.lowest[kind, phase, mode] + amount
                for cell in range(cells if probability else 0):
                    reached = np.uint64(mode * cells + _reached(cell + gained, cells, grain))
                    charged[reached, lane] += (
                        probability * spent[np.uint64(mode * cells + cell), lane]
                    )


@inlined
def _move_modes(kinds: Kinds, kind: int, rows: Any, seen: Any, belief: Any, moved: Any) -> None:
    """The modes move on, and the next requests may tell of them. Then `belief` sums to 1."""
    modes, cells = kinds.sizes[kind, MODES], kinds.sizes[kind, LEVELS] * kinds.sizes[kind, GRAIN]
    lanes, most = len(rows), kinds.evidence.shape[2] - 1
    weights, requests = on_stack(LANES, np.float64), on_stack(LANES, np.uint64)
    for lane in range(lanes):
        requests[lane] = min(max(int(seen[rows[lane], REQUEST]), 0), most)
    each_lane(_clear, modes * cells * lanes, 16, (moved.flat,))
    for following in range(modes):
        for mode in range(modes):
            probability = kinds.transitions[kind, mode, following]
            for lane in range(lanes if probability else 0):
                likelihood = kinds.evidence[kind, following, requests[lane]] or _FLOOR
                weights[lane] = probability * likelihood
            for cell in range(cells if probability else 0):
                terms = (moved[following * cells + cell], weights, belief[mode * cells + cell])
                each_lane(_add_product, lanes, 16, terms)
    each_lane(_clear, lanes, 16, (weights,))
    for state in range(modes * cells):
        each_lane(_add, lanes, 16, (weights, 1.0, moved[state]))
    for lane in range(lanes):
        weights[lane] = 1 / weights[lane]
    for state in range(modes * cells):
        each_lane(_multiply, lanes, 16, (belief[state], weights, moved[state]))


@inlined
def _summarise(kinds: Kinds, kind: int, belief: Any, shown: Any) -> None:
    """Fill `shown` with the pmf of the battery's level, and then the means of the summary."""
    modes, levels = kinds.sizes[kind, MODES], kinds.sizes[kind, LEVELS]
    grain = kinds.sizes[kind, GRAIN]
    lanes, first = belief.shape[1], len(shown) - kinds.summary.shape[2]
    each_lane(_clear, shown.size, 16, (shown.flat,))
    for mode in range(modes):
        for cell in range(levels * grain):
            mass = belief[mode * levels * grain + cell]
            each_lane(_add, lanes, 16, (shown[cell // grain], 1.0, mass))
            for column in range(first, len(shown)):
                weight = kinds.summary[kind, mode, column - first]
                each_lane(_add, lanes * (weight > 0.0), 16, (shown[column], weight, mass))


@compiled_bare
def follow(
    sizes: Ints,
    start: Floats,
    transitions: Floats,
    success: Floats,
    lowest: Ints,
    harvest: Floats,
    evidence: Floats,
    summary: Floats,
    rows: Ints,
    kind_of: Ints,
    posterior: Floats,
    seen: Singles,
    events: NDArray[np.int8],
    phases: Ints,
    into: Singles,
    scratch: Floats,
) -> None:
    """Update `posterior` in place. The `Kinds` come apart, since Numba is slow to type a tuple.

    Args:
        rows: (tiles, lanes): the sensor in each lane.
        kind_of: (tiles,): each tile's kind.
        posterior: (tiles, hidden states, lanes).
        seen: (sensors, columns): the new observations.
        events: (sensors,): `PLAY`, `OPEN` or `SKIP`.
        phases: (sensors,): the slot of the day that is about to begin.
        into: (sensors, width): it gets the belief observations, unless it is empty.
        scratch: (2 · hidden states + 1 + belief columns, lanes): two distributions, a row that
            stays 0, and the belief's columns.
    """
    kinds = Kinds(sizes, start, transitions, success, lowest, harvest, evidence, summary)
    size = posterior.shape[1]
    spent, kept, summed = scratch[:size], scratch[size : 2 * size], scratch[2 * size + 1 :]
    lanes, nothing = rows.shape[1], scratch[2 * size]
    idle, failed = on_stack(LANES, np.float64), on_stack(LANES, np.float64)
    fresh, reported = on_stack(LANES, np.uint64), on_stack(LANES, np.int64)
    flags, is_played = on_stack(LANES, np.int8), on_stack(LANES, np.bool_)
    has_skips = False
    for row in range(len(events)):
        has_skips |= events[row] == SKIP
    for tile in range(len(rows)):
        kind, belief, own = kind_of[tile], posterior[tile], rows[tile]
        modes, levels, skipped = kinds.sizes[kind, MODES], kinds.sizes[kind, LEVELS], 0
        each_lane(_read, lanes, 8, (own, seen, events, idle, failed, flags))
        delivered = fresh[: list_lanes(flags, lanes, fresh)]
        for lane in delivered:
            reported[lane] = min(max(int(seen[own[lane], REPORTED]), 0), levels - 1)
            is_played[lane] = events[own[lane]] != OPEN
        for lane in range(lanes if has_skips else 0):
            skipped += events[own[lane]] == SKIP

        if skipped < lanes:
            to_keep = belief.size if skipped else 0  # Skipped lanes play along, and are restored.
            each_lane(_copy, to_keep, 16, (kept.flat, _FIRST, belief.flat, _FIRST))
            outcomes = (idle, failed, delivered, reported, is_played)
            _command(kinds, kind, outcomes, belief, spent, nothing)
            if kinds.sizes[kind, PHASES] > 1:
                _harvest_by_clock(kinds, kind, phases, own, spent, belief)
            else:
                _harvest(kinds, kind, spent, belief, nothing)
            if modes > 1:
                _move_modes(kinds, kind, own, seen, belief, spent)
            for lane in range(lanes if skipped else 0):
                for state in range(size if events[own[lane]] == SKIP else 0):
                    belief[state, lane] = kept[state, lane]
        if len(into):
            shown = belief
            if not modes * levels * kinds.sizes[kind, GRAIN] == levels == len(summed):
                shown = summed
                _summarise(kinds, kind, belief, shown)
            _show(shown, len(summed), own, seen, into)
