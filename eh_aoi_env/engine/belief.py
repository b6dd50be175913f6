"""The posterior of each sensor's hidden state, given all that the edge node has seen.

It needs only the observations: an age of 1 is a delivery, and one slot since a failure is a
failure. Sensors of one kind are filtered side by side, in the lanes of a tile, so that the compiler
handles several in each instruction.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from eh_aoi_env import checks
from eh_aoi_env.arrays import Floats, Ints, Singles
from eh_aoi_env.engine import belief_kernel
from eh_aoi_env.engine.belief_kernel import GRAIN, LEVELS, MODES, PHASES, Kinds
from eh_aoi_env.engine.tiles import LANES, aligned_zeros
from eh_aoi_env.network import Network
from eh_aoi_env.observations import Layout
from eh_aoi_env.pomdp.candidates import Hypotheses, hypotheses
from eh_aoi_env.pomdp.chains import phase_of

MAX_VALUES = 2.5e8
Hours = ArrayLike | None  # Each sensor's time of day, if it is observed.


class Beliefs:
    """A Bayes filter for many sensors. The caller keeps the posterior.

    Args:
        kinds: The model of each kind of sensor.
        kind_of: (sensors,): each sensor's kind.

    Attributes:
        shape: That of the posterior: (tiles, hidden states, lanes).
        rows: (tiles, lanes): the sensor in each lane. Spare lanes repeat the last of their kind.
        kind: (tiles,): each tile's kind.
    """

    def __init__(self, kinds: Sequence[Hypotheses], kind_of: Ints) -> None:
        lanes = min(-(-len(kind_of) // len(kinds)), LANES)
        members = [np.flatnonzero(kind_of == kind) for kind in range(len(kinds))]
        tiles = [np.pad(rows, (0, -len(rows) % lanes), "edge") for rows in members]
        self.rows = np.concatenate(tiles, dtype=np.int64).reshape(-1, lanes)
        counts = [len(rows) // lanes for rows in tiles]
        self.kind = np.repeat(np.arange(len(kinds), dtype=np.int64), counts)
        sizes = np.array([_sizes(each) for each in kinds], np.int64)
        arrays = (_padded([getattr(k, name) for k in kinds]) for name in Kinds._fields[1:])
        self._kinds = Kinds(sizes, *arrays)
        self._phases = sizes[kind_of, PHASES] if sizes[:, PHASES].max() > 1 else None
        states = sizes[:, MODES] * sizes[:, LEVELS] * sizes[:, GRAIN]
        self.shape = (len(self.rows), int(states.max()), lanes)
        checks.size("values in the beliefs", math.prod(self.shape), MAX_VALUES, "use fewer sensors")
        self._zeros = np.zeros(len(kind_of), np.int64)

    def phases(self, hours: Hours) -> Ints:
        """Each row's slot of the day, which is 0 for a model without a clock."""
        return self._zeros if self._phases is None else phase_of(hours, self._phases)

    def follow(
        self,
        posterior: Floats,
        seen: Singles,
        events: NDArray[np.int8],
        hours: Hours = None,
    ) -> None:
        """Bring `posterior` up to date, in place.

        Args:
            posterior: An array of this filter's `shape`.
            seen: (sensors, columns): "pbsi" or "raw" observations.
            events: (sensors,): whether each follows a slot (`PLAY`), a reset (`OPEN`) or nothing
                new (`SKIP`).
            hours: (sensors,): the time of day, for models with a clock.
        """
        self._follow(posterior, seen, events, hours, np.empty((0, 0), np.float32), self._scratch(0))

    def _scratch(self, columns: int) -> Floats:
        return aligned_zeros((2 * self.shape[1] + 1 + columns, self.shape[2]))

    def _follow(
        self,
        posterior: Floats,
        seen: Singles,
        events: NDArray[np.int8],
        hours: Hours,
        into: Singles,
        scratch: Floats,
    ) -> None:
        filters = (*self._kinds, self.rows, self.kind, posterior)
        belief_kernel.follow(*filters, seen, events, self.phases(hours), into, scratch)


class BeliefObserver(Beliefs):
    """Turns the pBSI observations of `copies` networks into belief observations."""

    def __init__(self, network: Network, copies: int, layout: Layout) -> None:
        kinds = [hypotheses(kind, layout.time_of_day) for kind in network.kinds]
        super().__init__(kinds, np.tile(network.kind_of, copies))
        self._width, self._has_hour = layout.width, layout.time_of_day
        self._posterior = aligned_zeros(self.shape)
        self._room = self._scratch(layout.levels + layout.modes)
        self._events = np.empty(copies * len(network), np.int8)

    def __call__(self, seen: Singles, events: ArrayLike, hours: Hours) -> Singles:
        """`follow`, and return observations shaped (sensors, width). One event can serve all."""
        observations = np.empty((len(seen), self._width), np.float32)
        self._events[:] = events
        self._follow(self._posterior, seen, self._events, hours, observations, self._room)
        if self._has_hour:
            observations[:, -1] = hours
        return observations


def _sizes(kind: Hypotheses) -> tuple[int, ...]:
    """A kind's row of `Kinds.sizes`."""
    phases, modes, amounts = kind.harvest.shape
    return modes, kind.capacity + 1, kind.grain, kind.update_energy * kind.grain, amounts, phases


def _padded(arrays: list[NDArray[Any]]) -> NDArray[Any]:
    """The arrays stacked, each filled with zeros to the largest shape."""
    shape = np.max([each.shape for each in arrays], axis=0)
    stacked = np.zeros((len(arrays), *shape), arrays[0].dtype)
    for padded, each in zip(stacked, arrays, strict=True):
        padded[tuple(map(slice, each.shape))] = each
    return stacked
