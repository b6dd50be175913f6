"""The exact posterior of each battery, given all that the edge node has seen."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from eh_aoi_env.dynamics import DELIVERED, EMPTY, LOST
from eh_aoi_env.engine.compiling import compiled
from eh_aoi_env.network import Network


class Beliefs:
    """A Bayes filter for every sensor of `copies` networks."""

    def __init__(self, network: Network, copies: int, levels: int) -> None:
        kinds = network.kinds
        self.posterior = np.zeros((copies * len(network), levels))
        self._kind = np.tile(network.kind_of, copies)
        self._capacity = np.array([kind.battery_capacity for kind in kinds])
        self._loss = np.array([1 - kind.success_prob for kind in kinds])
        self._pmf = np.zeros((len(kinds), max(len(kind.harvest_pmf) for kind in kinds)))
        for row, kind in zip(self._pmf, kinds, strict=True):
            row[: len(kind.harvest_pmf)] = kind.harvest_pmf

    def update(self, rows: ArrayLike, fates: ArrayLike, inferred: ArrayLike) -> None:
        """Move the given rows on by one slot, which had these fates and inferred batteries."""
        indices, outcomes, reported = (np.array(x, np.int64) for x in (rows, fates, inferred))
        model = (self._kind, self._capacity, self._loss, self._pmf)
        _filter(self.posterior, indices, outcomes, reported, *model)


@compiled
def _filter(
    posterior: NDArray[np.float64],
    rows: NDArray[np.int64],
    fates: NDArray[np.int64],
    reported: NDArray[np.int64],
    kind_of: NDArray[np.int64],
    capacities: NDArray[np.int64],
    losses: NDArray[np.float64],
    pmfs: NDArray[np.float64],
) -> None:
    spent = np.empty(posterior.shape[1])  # The battery's law after the command, unnormalised.
    for position, row in enumerate(rows):
        belief, kind, fate = posterior[row], kind_of[row], fates[position]
        capacity = capacities[kind]
        spent[:] = 0.0
        if fate == DELIVERED:
            spent[reported[position]] = 1.0
        elif fate in (LOST, EMPTY):
            for level in range(capacity):
                spent[level] = losses[kind] * belief[level + 1]
            spent[0] += belief[0]
        else:
            for level in range(capacity + 1):
                spent[level] = belief[level]
        total = spent.sum()
        belief[:] = 0.0
        for level in range(capacity + 1):
            for units in range(pmfs.shape[1]):
                belief[min(level + units, capacity)] += spent[level] / total * pmfs[kind, units]
