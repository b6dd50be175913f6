"""Choosing the highest few of many scores, in linear time. For compiled callers."""

import numpy as np

from eh_aoi_env.arrays import Floats, Ints
from eh_aoi_env.engine.compiling import inlined


@inlined
def keep_highest(
    items: Ints,
    scores: Floats,
    count: int,
    limit: int,
    scratch: Floats,
) -> int:
    """Move the `limit` best of the first `count` items to the front, and return how many stay.

    `scores[j]` belongs to `items[j]`. Ties go to the earlier item. `scratch` has room for `count`
    scores.
    """
    if count <= limit:
        return count
    cutoff, ties = _cutoff(scores, count, limit, scratch)
    kept = 0
    for position in range(count):
        tied = scores[position] == cutoff
        items[np.uint64(kept)] = items[position]
        kept += (scores[position] > cutoff) | (tied & (ties > 0))
        ties -= tied
    return kept


@inlined
def _cutoff(scores: Floats, count: int, rank: int, scratch: Floats) -> tuple[float, int]:
    """The `rank`-th highest score, and how many scores equal to it make the cut.

    This is quickselect with no branch on the data, since those would mostly be mispredicted.
    """
    for position in range(count):
        scratch[position] = scores[position]
    while True:
        first, middle, last = scratch[0], scratch[count // 2], scratch[count - 1]
        pivot = max(min(first, middle), min(max(first, middle), last))
        above = equal = 0
        for position in range(count):
            above += scratch[position] > pivot
            equal += scratch[position] == pivot
        if above < rank <= above + equal:
            return pivot, rank - above
        side = 1.0 if rank <= above else -1.0
        if side < 0:
            rank -= above + equal
        kept = 0
        for position in range(count):
            score = scratch[position]
            scratch[np.uint64(kept)] = score
            kept += side * score > side * pivot
        count = kept
