"""A system's states, split into what is observed and what is hidden."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.systems.enumeration import Floats, Ints, Tables, tables_of
from eh_aoi_env.systems.system import System, fields_of

MAX_HIDDEN = 1_024
MAX_PAIRS = 50_000_000


class Split(NamedTuple):
    """A state is a pair: one of the distinct observations, and a value of the hidden fields.

    A belief is a distribution over those values, given the observation.

    Attributes:
        observations: The distinct ones, shaped (observations, values).
        observation_of, hidden_of: By state.
        state_at: By (observation, hidden value), or −1 where there is no such state.
        firsts, targets, probabilities: The outcomes, as in `Tables`.
    """

    observations: NDArray[np.float32]
    observation_of: Ints
    hidden_of: Ints
    state_at: Ints
    firsts: Ints
    targets: NDArray[np.int32]
    probabilities: Floats


_KNOWN = WeakKeyDictionary[Tables, Split]()


def split_of(system: System) -> Split:
    """The split of `system`. Hidden values are numbered in rising order of the hidden fields."""
    if (tables := tables_of(system)) in _KNOWN:
        return _KNOWN[tables]
    observations, first, observation_of = np.unique(
        tables.observed + np.float32(0), return_index=True, return_inverse=True, axis=0
    )
    observation_of = observation_of.ravel().astype(np.int64)
    hidden_of = np.zeros(len(tables.states), np.int64)
    if len(observations) < len(tables.states):
        rows = [tuple(fields_of(state).values()) for state in tables.states]
        pairs = list(zip(rows, (rows[each] for each in first[observation_of]), strict=True))
        fields = range(len(rows[0])) if len(set(map(len, rows))) == 1 else ()
        varying = [at for at in fields if any(own[at] != like[at] for own, like in pairs)]
        values = [tuple(row[at] for at in varying) or row for row in rows]
        try:
            ordered = sorted(set(values))
        except TypeError:
            ordered = list(dict.fromkeys(values))
        number = {value: index for index, value in enumerate(ordered)}
        hidden_of[:] = [number[value] for value in values]
    count, remedy = int(hidden_of.max()) + 1, "show more of the state in observe"
    checks.size("values of the hidden fields", count, MAX_HIDDEN, remedy)
    checks.size("pairs of observed and hidden values", len(observations) * count, MAX_PAIRS, remedy)
    state_at = np.full((len(observations), count), -1, np.int64)
    state_at[observation_of, hidden_of] = np.arange(len(hidden_of))
    outcomes = (tables.firsts, tables.targets, tables.probabilities)
    _KNOWN[tables] = Split(observations, observation_of, hidden_of, state_at, *outcomes)
    return _KNOWN[tables]
