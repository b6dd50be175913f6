"""The Whittle indices of the arms of a restless bandit.

**Problem.** A state's index is the price of commands at which commanding there stops being
optimal. The arm is indexable if no state has a higher price at which it is optimal again.
Otherwise a state's index is the highest price at which commanding stops being optimal.

**Method.** The problem is solved on a ladder of prices, and each state's gain is interpolated
between the two rungs where it changes sign. Each round adds rungs at the indices so far.

**Stopping rule.** Every index is within `TOLERANCE` of a rung, or the solves allowed are spent.
A breach of indexability that lies wholly between two rungs goes unseen.
"""

from bisect import bisect
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eh_aoi_env import checks
from eh_aoi_env.arrays import Floats
from eh_aoi_env.baselines.solvers.pricing import Arm

TOLERANCE = 1e-7
FEWEST_SOLVES, MOST_SOLVES = 32, 300  # For each arm.
MAX_WORK = 2e8  # States times solves.
_USUAL_WORK = 3e7
_OVERHEAD = 5_000  # What a solve costs besides, in states.
_ROUNDS = 7


class Indices(NamedTuple):
    """An arm's indices, shaped like its gains. One is negative where no price is low enough."""

    table: Floats
    is_indexable: bool


def whittle_indices(arms: Sequence[Arm]) -> list[Indices]:
    """Each arm's indices. The larger the arms are, the fewer prices each is solved at."""
    states = sum(arm.size + _OVERHEAD for arm in arms)
    remedy = "use fewer distinct sensors, or the policy index"
    checks.size("states to solve for Whittle indices", states * FEWEST_SOLVES, MAX_WORK, remedy)
    solves = int(np.clip(_USUAL_WORK / states, FEWEST_SOLVES, MOST_SOLVES))
    return [_climb_ladder(arm, solves) for arm in arms]


def _climb_ladder(arm: Arm, solves: int) -> Indices:
    free, highest = arm.solve(0.0), arm.highest_price or 1.0
    prices, gains = [0.0], [free.gains()]
    lowest = min(1e-4 * highest, 0.3 * free.lower or np.inf)  # Steep costs need a longer ladder.
    rungs = np.append(np.geomspace(lowest, 1.001 * highest, 10), 2 * highest)
    for rounds in range(_ROUNDS, -1, -1):
        for price in rungs.tolist():
            gains.insert(place := bisect(prices, price), arm.solve(price).gains())
            prices.insert(place, price)
        table, off_rung = _crossings(np.array(prices), np.array(gains))
        rungs = np.sort(table[arm.can_occur & (off_rung > TOLERANCE * np.abs(table))])
        rungs = rungs[np.diff(rungs, prepend=0.0) > TOLERANCE * rungs]
        if not (rounds and len(rungs)):
            break
        # Evenly among the indices, and at other places in each round.
        count = min(max((solves - len(prices)) // rounds, 1), len(rungs))
        rungs = rungs[((np.arange(count) + 0.618 * rounds % 1) * len(rungs) / count).astype(int)]
        rungs = rungs[:: 1 if rounds % 2 == 0 else -1]  # Each solve starts from its neighbour's.

    by_price = np.reshape(gains, (len(prices), -1))
    noise = 1e-6 * (np.array(prices)[:, None] + free.lower + lowest)
    has_stopped = np.logical_or.accumulate(by_price < -noise)
    return Indices(table, not (has_stopped & (by_price > noise)).any())


def _crossings(prices: Floats, gains: Floats) -> tuple[Floats, Floats]:
    """Where each state's gain last falls through 0, and how far that is from a rung."""
    pays = gains > 0
    last = np.minimum(len(prices) - 1 - pays[::-1].argmax(axis=0), len(prices) - 2)

    def root(step: int) -> Floats:
        """Where the line through two neighbouring rungs meets 0."""
        first = np.clip(last + step, 0, len(prices) - 2)
        before, after = (np.take_along_axis(gains, first[None] + n, 0)[0] for n in (0, 1))
        share = before / np.maximum(before - after, 1e-100)
        return np.asarray(prices[first] + share * np.diff(prices)[first])

    low, high, ever = prices[last], prices[last + 1], pays.any(axis=0)
    # A gain bends at its own root, so the lines from either side often beat the chord across it.
    roots = np.array([root(-1), root(0), root(1)])
    roots = np.median(np.where((low <= roots) & (roots <= high), roots, roots[1]), axis=0)
    roots = np.clip(roots, low, high)
    return np.where(ever, roots, gains[0]), ever * np.minimum(roots - low, high - roots)
