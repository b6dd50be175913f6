"""An i.i.d. sensor's genie-aided problem, when a slot's fees depend on a visible Markov level.

**Problem.** The state is that of `relaxation`, with the level. The sensor is commanded, or it waits
in one of several ways. Each choice has a fee at each level, and moves the level in its own way.

**Method.** The backward sweep between `relaxation`'s regeneration states, repeated with Anderson's
acceleration. It starts from the solution at a fixed price.

**Stopping rule.** No value moves by more than `TOLERANCE` times the cost, or `MAX_SWEEPS` are done.

**Guarantee.** That of `relaxation`: `lower` holds however far the iteration got.
"""

from typing import NamedTuple

import numpy as np

from eh_aoi_env.arrays import Floats
from eh_aoi_env.baselines.solvers.anderson import accelerated_bound
from eh_aoi_env.baselines.solvers.relaxation import Relaxed
from eh_aoi_env.baselines.solvers.sparse import Sparse

TOLERANCE = 2e-4
MAX_SWEEPS = 60


class Tariff(NamedTuple):
    """The fees at each level, and the level's moves, as transition matrices."""

    waiting_fees: Floats  # (ways, levels)
    waiting_moves: Floats  # (ways, levels, levels)
    command_fee: Floats
    command_moves: Floats
    success_moves: Floats  # `command_moves`, given that the channel was up.


def solve_moving(start: Relaxed, tariff: Tariff, shift: float = 0.0) -> tuple[float, Floats]:
    """Solve `start`'s problem under `tariff`, which should cost about `shift` more in a slot.

    Returns `lower`, with the fees, and for each level the `advantage`, both as in `Relaxed`.
    """
    sweep, levels = _Sweep(start, tariff), len(tariff.command_fee)
    lower, _ = accelerated_bound(
        sweep,
        np.repeat(start.regeneration_values[:, 0, :, None], levels, axis=2),
        start.cost + shift,
        deliveries=1,
        cycle=start.cycle,
        highest_cost=start.problem.stale[-1],
        tolerance=TOLERANCE * start.cost,
        max_sweeps=MAX_SWEEPS,
    )
    return lower, np.moveaxis(sweep.advantage, -1, 0)[:, :, :, None]


class _Sweep:
    """Optimises every decision, as `relaxation_kernels.sweep` does. Arrays end in (node, level)."""

    def __init__(self, start: Relaxed, tariff: Tariff) -> None:
        self._problem, self._tariff = start.problem, tariff
        horizon, nodes = start.problem.arrives.shape
        outcomes = (start.problem.delivered, start.problem.failed)
        self._outcomes = np.hstack([_dense(each, nodes) for each in outcomes])
        self._truncated = _dense(start.problem.truncated, nodes)
        layer = (nodes, len(tariff.command_fee))
        self._values = np.zeros((horizon + 1, *layer))
        self.advantage = np.zeros((len(start.problem.stale), horizon, *layer))

    def __call__(self, trial: Floats, cost: float) -> Floats:
        values, tariff = self._values, self._tariff
        tail, horizon = len(self.advantage) - 1, len(values) - 1
        delivered, older, truncated = trial
        values[horizon] = self._truncated @ truncated
        for column in range(tail, -1, -1):
            failed = older @ tariff.command_moves.T
            # A failure is any command's outcome but a delivery, whose channel was surely up.
            ends = np.vstack([(delivered - older) @ tariff.success_moves.T + failed, failed])
            if column == tail:
                for slots in range(horizon - 1, -1, -1):
                    self._decide(column, slots, slots + 1, ends, cost)
                at_tail = values[[1, 0]]
            else:
                self._decide(column, 0, min(column + 2, horizon), ends, cost)
                values[horizon] = self._truncated @ values[0]
            older = values[1].copy()
        return np.array([older, *at_tail])

    def _decide(self, column: int, first: int, last: int, ends: Floats, cost: float) -> None:
        """Set the values at one age, for these slots since the reveal."""
        problem, tariff = self._problem, self._tariff
        nodes, levels = self._values.shape[1:]
        following = self._values[first + 1 : last + 1].reshape(-1, levels)
        ways = following @ tariff.waiting_moves.transpose(0, 2, 1) + tariff.waiting_fees[:, None]
        value = ways.min(axis=0)
        unasked = value - self._outcomes[first * nodes : last * nodes] @ ends
        unasked -= tariff.command_fee + problem.command_cost
        stale = problem.stale[column]
        saving = problem.arrives[first:last].reshape(-1, 1) * (stale - problem.fresh)
        for count in np.flatnonzero(pmf := problem.request_pmf[0]):
            value += pmf[count] * (count * stale - cost - np.maximum(unasked + count * saving, 0.0))
        self._values[first:last] = value.reshape(-1, nodes, levels)
        self.advantage[column, first:last] = unasked.reshape(-1, nodes, levels)


def _dense(matrix: Sparse, width: int) -> Floats:
    lengths = np.diff(matrix.starts).astype(np.int64)
    dense = np.zeros((len(lengths), width))
    dense[np.repeat(np.arange(len(lengths)), lengths), matrix.targets] = matrix.probs
    return dense
