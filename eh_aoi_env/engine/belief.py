"""The posterior of each sensor's hidden state, given all that the edge node has seen.

It needs only the observations: an age of 1 is a delivery, and one slot since a failure is a
failure. Sensors of one kind are filtered side by side, in the lanes of a tile, so that the compiler
handles several in each instruction.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.engine.compiling import compiled
from eh_aoi_env.model.candidates import Hypotheses, hypotheses
from eh_aoi_env.model.chains import Floats, phase_of
from eh_aoi_env.network import Network
from eh_aoi_env.observations import Layout

MAX_VALUES = 2.5e8
PLAY, OPEN, SKIP = range(3)  # What a row's observation follows: a slot, a reset, or nothing new.
REQUEST, REPORTED, AGE, SINCE_FAILURE = 0, 1, 2, 4  # Columns of "pbsi", and of "raw".
_LANES = 128
_FLOOR = 1e-60  # Whatever happens has this chance, so a model that is wrong still has a posterior.


class _Kinds(NamedTuple):
    """The arrays of every kind's `Hypotheses`, padded to one shape."""

    sizes: NDArray[np.int64]  # (kinds, 6): modes, levels, grain, cells an update, sizes, phases
    start: Floats
    transitions: Floats
    success: Floats
    lowest: NDArray[np.int64]
    harvest: Floats
    evidence: Floats
    summary: Floats


class Beliefs:
    """A Bayes filter for many sensors. The posterior is at [tile, hidden state, lane].

    Attributes:
        rows: The sensor in each (tile, lane). Spare lanes repeat the last one of their kind.
        kind: Each tile's kind.
    """

    def __init__(self, kinds: Sequence[Hypotheses], kind_of: NDArray[np.int64]) -> None:
        lanes = min(-(-len(kind_of) // len(kinds)), _LANES)
        members = [np.flatnonzero(kind_of == kind) for kind in range(len(kinds))]
        tiles = [np.pad(rows, (0, -len(rows) % lanes), "edge") for rows in members]
        self.rows = np.concatenate(tiles).reshape(-1, lanes)
        self.kind = np.repeat(np.arange(len(kinds)), [len(rows) // lanes for rows in tiles])
        sizes = np.array([_sizes(each) for each in kinds])
        arrays: Any = (_padded([getattr(k, name) for k in kinds]) for name in _Kinds._fields[1:])
        self._kinds = _Kinds(sizes, *arrays)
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
        into: NDArray[np.float32] | None = None,
        levels: int = 0,
    ) -> None:
        """Bring `posterior` up to the observations `seen`, which follow these `events`.

        Each row of `into` gets a belief observation: the request, the age, the battery's law on
        `levels` columns, and then the summary.
        """
        into = np.empty((0, 0), np.float32) if into is None else into
        world = (self._kinds, self.rows, self.kind, posterior)
        _filter(*world, seen, events, self.phases(hours), into, levels)


class BeliefObserver:
    """Turns the pBSI observations of `copies` networks into belief observations."""

    def __init__(self, network: Network, copies: int, layout: Layout) -> None:
        kinds = [hypotheses(kind, layout.time_of_day) for kind in network.kinds]
        self._layout, self._beliefs = layout, Beliefs(kinds, np.tile(network.kind_of, copies))
        self._posterior = np.zeros(self._beliefs.shape)

    def __call__(
        self, seen: NDArray[np.float32], events: Any, hours: NDArray[Any] | None
    ) -> NDArray[np.float32]:
        """A fresh observation for each row. `events` holds one for each row, or one for all."""
        observations = np.empty((len(seen), self._layout.width), np.float32)
        events = np.full(len(seen), events, np.int8)
        self._beliefs.follow(
            self._posterior, seen, events, hours, observations, self._layout.levels
        )
        if self._layout.time_of_day:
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


@compiled
def _filter(
    kinds: _Kinds,
    rows: NDArray[np.int64],
    kind_of: NDArray[np.int64],
    posterior: Floats,
    seen: NDArray[np.float32],
    events: NDArray[np.int8],
    phases: NDArray[np.int64],
    into: NDArray[np.float32],
    width: int,
) -> None:
    tiles, states, lanes = posterior.shape
    spent, charged = np.empty((states, lanes)), np.empty((states, lanes))
    idle, failed, reported, opened = (
        np.empty(lanes),
        np.empty(lanes),
        np.empty(lanes),
        np.empty(lanes),
    )
    scale, kept = np.empty(lanes), np.empty(lanes)
    shown = np.empty((width + kinds.summary.shape[2], lanes), np.float32)
    for tile in range(tiles):
        kind, belief = kind_of[tile], posterior[tile]
        modes, levels, grain = kinds.sizes[kind, 0], kinds.sizes[kind, 1], kinds.sizes[kind, 2]
        update, sizes, day = kinds.sizes[kind, 3], kinds.sizes[kind, 4], kinds.sizes[kind, 5]
        cells, skipped = levels * grain, 0
        for lane in range(lanes):
            row = np.uint64(rows[tile, lane])
            is_new, is_skipped = events[row] == OPEN, events[row] == SKIP
            is_fresh = is_new | (seen[row, AGE] == 1)
            is_failure = (seen[row, SINCE_FAILURE] == 1) & ~is_fresh
            level = min(max(np.floor(seen[row, REPORTED]), 0.0), levels - 1.0)
            reported[lane] = (level + 1.0) * is_fresh - 1.0
            idle[lane], failed[lane] = ~(is_fresh | is_failure), is_failure
            opened[lane], kept[lane], scale[lane] = is_new, is_skipped, 0.0
            skipped += is_skipped

        # The command: each outcome keeps the states that could have given it.
        for mode in range(modes if skipped < lanes else 0):
            success, prior = kinds.success[kind, mode], kinds.start[kind, mode]
            for cell in range(cells):
                state, level = mode * cells + cell, float(cell // grain)
                has_source, is_low = cell + update < cells, 1.0 * (cell < update)
                source, floor = state + update * has_source, _FLOOR * prior
                arrives, is_lost = success * has_source, (1 - success) * has_source
                for lane in range(lanes):
                    here, sent = belief[state, lane], belief[source, lane]
                    mass = idle[lane] * here + failed[lane] * (
                        is_lost * sent + is_low * (here + floor)
                    )
                    delivered = floor + (1.0 - opened[lane]) * arrives * sent
                    mass += delivered if reported[lane] == level else 0.0
                    spent[state, lane], charged[state, lane] = mass, 0.0
                    scale[lane] += mass

        # The harvest. Under a clock each lane has its own.
        for mode in range(modes if skipped < lanes else 0):
            for size in range(sizes):
                for lane in range(lanes if day > 1 else 1):
                    phase = (phases[rows[tile, lane]] + day - 1) % day
                    chance = kinds.harvest[kind, phase, mode, size]
                    gained = kinds.lowest[kind, phase, mode] + size
                    for cell in range(cells if chance > 0.0 else 0):
                        state, reached = mode * cells + cell, cell + gained
                        if reached >= cells:
                            reached = cells - grain + reached % grain
                        reached += mode * cells
                        if day > 1:
                            charged[reached, lane] += chance * spent[state, lane]
                        else:
                            for each in range(lanes):
                                charged[reached, each] += chance * spent[state, each]

        # The modes move on, and the next requests may tell of them.
        moved = charged
        if modes > 1 and skipped < lanes:
            moved, most = spent, kinds.evidence.shape[2] - 1
            for following in range(modes):
                moved[following * cells : (following + 1) * cells] = 0.0
                for mode in range(modes):
                    chance = kinds.transitions[kind, mode, following]
                    if chance == 0.0:
                        continue
                    for lane in range(lanes):
                        count = min(max(int(seen[rows[tile, lane], REQUEST]), 0), most)
                        idle[lane] = chance * (kinds.evidence[kind, following, count] or _FLOOR)
                    for cell in range(cells):
                        state, source = following * cells + cell, mode * cells + cell
                        for lane in range(lanes):
                            moved[state, lane] += idle[lane] * charged[source, lane]
            if most:
                scale[:] = 0.0
                for state in range(modes * cells):
                    for lane in range(lanes):
                        scale[lane] += moved[state, lane]
        for lane in range(lanes):
            scale[lane] = 1 / scale[lane]
        for state in range(modes * cells if skipped < lanes else 0):
            for lane in range(lanes):
                mass = moved[state, lane] * scale[lane]
                mass = mass if mass > _FLOOR**2 else 0.0  # Denormal numbers are slow.
                belief[state, lane] = belief[state, lane] if kept[lane] else mass

        if len(into):
            shown[:] = 0.0
            for state in range(modes * cells):
                mode, level = state // cells, state % cells // grain
                for lane in range(lanes):
                    shown[level, lane] += np.float32(belief[state, lane])
                for column in range(width, len(shown)):
                    weight = kinds.summary[kind, mode, column - width]
                    for lane in range(lanes if weight > 0.0 else 0):
                        shown[column, lane] += np.float32(weight * belief[state, lane])
            for lane in range(lanes):
                row = np.uint64(rows[tile, lane])
                into[row, 0], into[row, 1] = seen[row, REQUEST], seen[row, AGE]
                for column in range(len(shown)):
                    into[row, np.uint64(column + 2)] = min(shown[column, lane], np.float32(1))
