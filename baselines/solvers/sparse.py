"""Sparse rows of probabilities, in a form that compiled code reads without SciPy."""

from typing import NamedTuple

import numpy as np

from eh_aoi_env.arrays import Floats, Words
from eh_aoi_env.engine.compiling import inlined


class Sparse(NamedTuple):
    """A matrix whose row i has `probs` at `targets`, from `starts[i]` to `starts[i + 1]`."""

    starts: Words
    targets: Words
    probs: Floats


def sparse_rows(dense: Floats, negligible: float = 0.0) -> Sparse:
    """The entries above `negligible`. All axes but the last number the rows."""
    width = dense.shape[-1]
    entries = np.flatnonzero(dense > negligible)
    starts = np.searchsorted(entries, np.arange(0, dense.size + 1, width))
    targets = entries % width
    return Sparse(starts.astype(np.uint64), targets.astype(np.uint64), dense.ravel()[entries])


def stacked(blocks: list[Sparse]) -> Sparse:
    """The rows of all the `blocks`, in order."""
    starts, targets, probs = zip(*blocks, strict=True)
    lengths = np.concatenate([np.zeros(1, np.uint64), *map(np.diff, starts)])
    return Sparse(lengths.cumsum(), np.concatenate(targets), np.concatenate(probs))


@inlined
def gathered(matrix: Sparse, row: int, values: Floats, offset: int) -> float:
    """A row times the `values` from `offset` on."""
    total = 0.0
    for entry in range(matrix.starts[row], matrix.starts[row + 1]):
        total += matrix.probs[entry] * values[matrix.targets[entry] + np.uint64(offset)]
    return total


@inlined
def scatter(matrix: Sparse, row: int, mass: float, into: Floats, offset: int) -> None:
    """Add `mass` times a row to `into`, from `offset` on."""
    for entry in range(matrix.starts[row], matrix.starts[row + 1]):
        into[matrix.targets[entry] + np.uint64(offset)] += mass * matrix.probs[entry]
