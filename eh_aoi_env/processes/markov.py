"""Processes driven by a hidden Markov chain: bursty energy, bursty requests, fading channels."""

from collections.abc import Sequence

import numpy as np

from eh_aoi_env import checks
from eh_aoi_env.arrays import Floats, Ints


class MarkovModulated:
    """A chain whose state i gives `values[i]`. Episodes start from its stationary distribution.

    Args:
        transitions: Row i holds the probabilities of moving from state i in one slot.
        values: For each state, the probability of a request or of a packet's arrival.
    """

    def __init__(self, transitions: Sequence[Sequence[float]], values: Sequence[float]) -> None:
        self.values = np.array(
            [checks.number("each of values", value) for value in checks.numbers("values", values)]
        )
        states = len(self.values)
        rows = [checks.distribution("each row of transitions", row) for row in transitions]
        if len(rows) != states or any(len(row) != states for row in rows):
            raise ValueError(f"transitions must be {states} rows of {states}, one for each value")
        matrix = np.array(rows) / np.sum(rows, axis=1, keepdims=True)
        self._cumulative = np.ascontiguousarray(matrix.cumsum(axis=1)[:, :-1])

        balance = np.vstack([matrix.T - np.eye(states), np.ones(states)])
        stationary, _, rank, _ = np.linalg.lstsq(balance, np.eye(states + 1)[-1], rcond=None)
        if rank < states:
            raise ValueError("transitions must have a single stationary distribution")
        self.stationary = stationary.clip(0) / stationary.clip(0).sum()

    @property
    def transitions(self) -> Floats:
        """Row i holds the probabilities of moving from state i in one slot."""
        steps = np.diff(self._cumulative, prepend=0.0, append=1.0)
        return np.where(steps > 1e-15, steps, 0.0)

    @property
    def cuts(self) -> Floats:
        """A draw leads to the state that counts the cuts up to it: from state i in row i.

        The last row is for the start.
        """
        return np.vstack([self._cumulative, self.stationary.cumsum()[:-1]])

    def start(self, rng: np.random.Generator) -> int:
        """A state drawn from the stationary distribution."""
        return int(np.searchsorted(self.stationary.cumsum()[:-1], rng.random(), side="right"))

    def draw(self, rng: np.random.Generator, state: int, slots: int) -> tuple[Floats, int]:
        """The values along the next `slots` steps of the chain, and its last state."""
        path = self.path(rng, state, slots)
        return self.values[path], int(path[-1])

    def path(self, rng: np.random.Generator, state: int, slots: int) -> Ints:
        """The chain's states in the next `slots` slots. They take the first draws of `draw`."""
        from eh_aoi_env.engine.walk import walk  # Numba loads only when a chain is used.

        return walk(self._cumulative, state, rng.random(slots))

    def marginal(self) -> tuple[Floats, Floats]:
        """The values, and the long-run share of slots that have each."""
        return self.values, self.stationary


class MarkovEnergy(MarkovModulated):
    """Harvests with mean `values[i]` in state i: Bernoulli up to 1, randomly rounded beyond."""

    def draw(self, rng: np.random.Generator, state: int, slots: int) -> tuple[Floats, int]:
        """Whole units for the next `slots` slots, and the chain's last state."""
        rates, state = super().draw(rng, state, slots)
        return np.floor(rates + rng.random(slots)), state


def two_states(share: float, length: float, keyword: str) -> list[list[float]]:
    """Transitions of a chain that spends `share` of its time in state 1, in runs of `length`."""
    if share in (0, 1):
        return [[1 - share, share]] * 2
    shortest = share / (1 - share)
    if length < shortest * (1 - 1e-12):
        raise ValueError(
            f"{keyword} must be at least {shortest:.4g} for bursts to fill {share:.1%} of the "
            f"slots, got {length:g}"
        )
    enter, leave = min(shortest / length, 1.0), 1 / length
    return [[1 - enter, enter], [leave, 1 - leave]]
