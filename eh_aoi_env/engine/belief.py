"""The posterior of each sensor's hidden state, given all that the edge node has seen.

It needs only the observations: an age of 1 is a delivery, and one slot since a failure is a
failure. Sensors of one kind are filtered side by side, in the lanes of a tile, so that the compiler
handles several in each instruction.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.engine import belief_kernel
from eh_aoi_env.engine.belief_kernel import Kinds
from eh_aoi_env.engine.tiles import LANES, aligned_zeros
from eh_aoi_env.network import Network
from eh_aoi_env.observations import Layout
from eh_aoi_env.pomdp.candidates import Hypotheses, hypotheses
from eh_aoi_env.pomdp.chains import Floats, phase_of

MAX_VALUES = 2.5e8


class Beliefs:
    """A Bayes filter for many sensors. The posterior is at [tile, hidden state, lane].

    Attributes:
        rows: The sensor in each (tile, lane). Spare lanes repeat the last one of their kind.
        kind: Each tile's kind.
    """

    def __init__(self, kinds: Sequence[Hypotheses], kind_of: NDArray[np.int64]) -> None:
        lanes = min(-(-len(kind_of) // len(kinds)), LANES)
        members = [np.flatnonzero(kind_of == kind) for kind in range(len(kinds))]
        tiles = [np.pad(rows, (0, -len(rows) % lanes), "edge") for rows in members]
        self.rows = np.concatenate(tiles, dtype=np.int64).reshape(-1, lanes)
        counts = [len(rows) // lanes for rows in tiles]
        self.kind = np.repeat(np.arange(len(kinds), dtype=np.int64), counts)
        sizes = np.array([_sizes(each) for each in kinds], np.int64)
        arrays: Any = (_padded([getattr(k, name) for k in kinds]) for name in Kinds._fields[1:])
        self._kinds = Kinds(sizes, *arrays)
        self._phases = sizes[kind_of, -1] if sizes[:, -1].max() > 1 else None
        self.shape = (len(self.rows), int(sizes[:, :3].prod(axis=1).max()), lanes)
        checks.size("values in the beliefs", math.prod(self.shape), MAX_VALUES, "use fewer sensors")
        self._zeros = np.zeros(len(kind_of), np.int64)

    def phases(self, hours: NDArray[Any] | None) -> NDArray[np.int64]:
        """Each row's slot of the day, which is 0 for a model without a clock."""
        return self._zeros if self._phases is None else phase_of(hours, self._phases)

    def follow(
        self,
        posterior: Floats,
        seen: NDArray[np.float32],
        events: NDArray[np.int8],
        hours: NDArray[Any] | None = None,
    ) -> None:
        """Bring `posterior` up to the observations `seen`, which follow these `events`."""
        self._follow(posterior, seen, events, hours, np.empty((0, 0), np.float32), self._scratch(0))

    def _scratch(self, columns: int) -> Floats:
        return aligned_zeros((2 * self.shape[1] + 1 + columns, self.shape[2]))

    def _follow(self, posterior: Floats, seen: Any, events: Any, hours: Any, *outputs: Any) -> None:
        world = (*self._kinds, self.rows, self.kind, posterior)
        belief_kernel.follow(*world, seen, events, self.phases(hours), *outputs)


class BeliefObserver(Beliefs):
    """Turns the pBSI observations of `copies` networks into belief observations."""

    def __init__(self, network: Network, copies: int, layout: Layout) -> None:
        kinds = [hypotheses(kind, layout.time_of_day) for kind in network.kinds]
        super().__init__(kinds, np.tile(network.kind_of, copies))
        self._width, self._has_hour = layout.width, layout.time_of_day
        self._posterior, self._room = (
            aligned_zeros(self.shape),
            self._scratch(layout.levels + layout.modes),
        )
        self._events = np.empty(copies * len(network), np.int8)

    def __call__(
        self, seen: NDArray[np.float32], events: Any, hours: NDArray[Any] | None
    ) -> NDArray[np.float32]:
        """A fresh observation for each row. `events` holds one for each row, or one for all."""
        observations = np.empty((len(seen), self._width), np.float32)
        self._events[:] = events
        self._follow(self._posterior, seen, self._events, hours, observations, self._room)
        if self._has_hour:
            observations[:, -1] = hours
        return observations


def _sizes(kind: Hypotheses) -> tuple[int, ...]:
    phases, modes, sizes = kind.harvest.shape
    return modes, kind.capacity + 1, kind.grain, kind.update_energy * kind.grain, sizes, phases


def _padded(arrays: list[NDArray[Any]]) -> NDArray[Any]:
    shape = np.max([each.shape for each in arrays], axis=0)
    stacked = np.zeros((len(arrays), *shape), arrays[0].dtype)
    for padded, each in zip(stacked, arrays, strict=True):
        padded[tuple(map(slice, each.shape))] = each
    return stacked
