"""Long-run averages of a small semi-Markov chain.

Row i of `moves` is the distribution of the state after i. Row i of `totals` holds what a visit to i
accrues on average: its duration in column 0, and any other quantities after it.
"""

import numpy as np

from eh_aoi_env.arrays import Flags, Floats
from eh_aoi_env.engine.compiling import compiled

RESTART = 1e-11  # The probability of a restart, which makes any chain unichain.
_WIDE = 1e5  # Values this many times the average cost call for care with rounding.
_WORK_PER_CALL = 3e8  # Ctrl-C gets its turn between calls.


def long_run(moves: Floats, totals: Floats, start: Floats) -> Floats:
    """Each column of `totals` per unit of time, in the long run from the distribution `start`.

    States are eliminated one by one, as Grassmann, Taksar and Heyman do, until only one from each
    closed class is left. Nothing is subtracted, so even a very rare way into a trap counts.
    Durations must be positive.
    """
    states = len(moves)
    rows, weights = np.hstack((moves, totals)), start.copy()
    rows /= totals[:, :1]  # Rates cannot overflow, as totals between returns can.
    is_left, per_call = np.ones(states, np.bool_), int(_WORK_PER_CALL / rows.size) + 1
    for first in range(0, states, per_call):
        _eliminate(rows, weights, is_left, first, min(first + per_call, states))
    return np.asarray(weights @ rows[:, states:])


@compiled
def _eliminate(rows: Floats, weights: Floats, is_left: Flags, first: int, end: int) -> None:
    states = len(rows)
    for state in range(first, end):
        rows[state, state] = leaving = 0.0
        for other in range(states):
            leaving += rows[state, other]
        if leaving == 0.0:
            continue
        is_left[state] = False
        for other in range(states):
            weights[other] += weights[state] * (rows[state, other] / leaving)
            entering = rows[other, state]
            if is_left[other] and entering > 0.0:
                own, passed = leaving / (leaving + entering), entering / (leaving + entering)
                for column in range(rows.shape[1]):
                    rows[other, column] = own * rows[other, column] + passed * rows[state, column]
                rows[other, state] = 0.0
        weights[state] = 0.0


def relative_values(moves: Floats, totals: Floats) -> tuple[Floats, Floats]:
    """Solve h = cost − g · duration + moves h, with the cost in column 1.

    Returns the average g of each column, and h. With the probability `RESTART` a move goes to a
    reference state, where h is 0. So there is one solution even with several closed classes.
    """

    def solve(reference: int, refinements: int) -> tuple[Floats, Floats]:
        system = np.eye(len(moves)) - (1 - RESTART) * moves
        system[:, reference] = totals[:, 0]
        solution = np.linalg.solve(system, totals)
        for _ in range(refinements):
            solution += np.linalg.solve(system, totals - system @ solution)
        averages, values = solution[reference].copy(), solution[:, 1].astype(np.float64)
        values[reference] = 0.0
        return averages, values

    averages, values = solve(0, refinements=0)
    if np.abs(values).max() > _WIDE * averages[1]:
        # A leak to a costly state would raise g, and large values would blur the small ones.
        return solve(int(values.argmin()), refinements=1)
    return averages, values
