"""The Whittle indices of an i.i.d. sensor's relaxed problem.

**Problem.** A state's index is the price of commands at which commanding there stops being
optimal. The sensor is indexable if no state has a higher price at which it is optimal again.
Otherwise a state's index is the highest price at which commanding stops being optimal.

**Method.** The problem is solved on a ladder of prices, and each state's advantage is interpolated
between the two rungs where it changes sign. Each round adds rungs at the indices so far.

**Stopping rule.** Every index is within `TOLERANCE` of a rung, or the solves allowed are spent.
A breach of indexability that lies wholly between two rungs goes unseen.
"""

from bisect import bisect
from typing import NamedTuple

import numpy as np

from eh_aoi_env.baselines.solvers.common import Floats
from eh_aoi_env.baselines.solvers.relaxation import Relaxed, solve_relaxation
from eh_aoi_env.baselines.solvers.reveals import Reveals

TOLERANCE = 1e-7
_ROUNDS = 7
_FIRST_RUNGS = np.array([0.0, *np.geomspace(1e-4, 1.001, 10), 2.0])  # In units of `highest`.


class Indices(NamedTuple):
    """The indices as `gain_table` lays them out. One is negative where no price is low enough."""

    table: Floats
    is_indexable: bool


def whittle_indices(problem: Reveals, levels: int, highest: float, solves: int) -> Indices:
    """The indices, in about this many `solves`. No command pays at the price `highest`."""
    prices: list[float] = []
    gains: list[Floats] = []
    solution: Relaxed | None = None
    rungs = (highest or 1.0) * _FIRST_RUNGS
    can_occur = problem.request_law[0, :, None, None] > 0
    for rounds in range(_ROUNDS, -1, -1):
        for price in rungs.tolist():
            solution = solve_relaxation(problem, price=price, start=solution)
            gains.insert(place := bisect(prices, price), solution.gains(levels))
            prices.insert(place, price)
        ladder = np.array(prices)
        table, doubt = _crossings(ladder, np.array(gains))
        rungs = np.sort(table[can_occur & (doubt > TOLERANCE * np.abs(table))])
        rungs = rungs[np.diff(rungs, prepend=0.0) > TOLERANCE * rungs]
        if not (rounds and len(rungs)):
            break
        # Evenly among the indices, and at other places in each round.
        count = min(max((solves - len(prices)) // rounds, 1), len(rungs))
        rungs = rungs[((np.arange(count) + 0.618 * rounds % 1) * len(rungs) / count).astype(int)]
        rungs = rungs[:: 1 if rounds % 2 == 0 else -1]  # Each solve starts from its neighbour's.

    noise = 1e-6 * (ladder[:, None, None, None] + problem.stale[-1])
    has_stopped = np.logical_or.accumulate(np.array(gains) < -noise)
    return Indices(table, not (has_stopped & (np.array(gains) > noise)).any())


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
