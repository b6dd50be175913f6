"""A finite MDP as sparse matrices: its optimum, and any policy's exact long-run averages.

**Problem.** The least long-run average cost from a start distribution, when each action other than
0 costs a price more.

**Method.** Value iteration where it converges quickly, and otherwise policy iteration. A policy is
evaluated by one sparse linear system, for a chain that restarts with the probability `RESTART` in
each slot. That chain has one stationary distribution even if the policy's is periodic or has
several closed classes. A large system is tried by BiCGSTAB before it is factorised.

**Guarantee.** `lower` is certified by `relative_value_iteration`, however the values were found.
A problem whose optimum depends on the closed class that it starts in is refused.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy  # It loads each of its parts on first use.

from eh_aoi_env.arrays import Floats, Ints
from eh_aoi_env.baselines.solvers.common import ConvergenceError
from eh_aoi_env.baselines.solvers.semi_markov import RESTART
from eh_aoi_env.baselines.solvers.value_iteration import AverageCost, relative_value_iteration
from eh_aoi_env.systems.enumeration import tables_of
from eh_aoi_env.systems.system import System

TOLERANCE = 1e-8
_ACCEPTED = 1e-5  # The widest relative gap between `lower` and the policy's cost that is passed on.
_MAX_IMPROVEMENTS = 60
_FIRST_SWEEPS, _SWEEPS = 60, 20
_FEW_STATES = 3_000
_KRYLOV: Any = {"rtol": 1e-11, "maxiter": 600}
Matrix: TypeAlias = "scipy.sparse.csr_array"


class MDP:
    """An average-cost MDP, and an `Arm` of a network.

    Args:
        moves: Row s · actions + a is the distribution of the state after action a in state s.
        costs: The expected cost, shaped (states, actions).
        start: The distribution of the first state.
        is_strict: Whether to raise `ConvergenceError` unless `lower` is shown to be the optimum.
    """

    can_occur = np.ones(1, np.bool_)

    def __init__(self, moves: Matrix, costs: Floats, start: Floats, is_strict: bool = True) -> None:
        self.moves, self.costs, self.start, self._is_strict = moves, costs, start, is_strict
        self.size = 100 * len(costs)  # A factorisation is that much more work than a sweep.
        self.guess = np.zeros(len(costs))  # The relative values that the next solve starts from.
        self._is_iterative = len(costs) > _FEW_STATES

    @cached_property
    def highest_price(self) -> float:
        """A price at which no command pays, or above which hardly any does."""
        prices = ((float(np.ptp(self.costs)) or 1.0) * 8.0 ** np.arange(13)).tolist()
        return float(next((p for p in prices if self.solve(p).command_rate < 1e-9), prices[-1]))

    def solve(self, price: float = 0.0) -> "Solution":
        """The optimum when each action but 0 costs `price` more, from the last solution on."""
        costs = self.costs + price * (np.arange(self.costs.shape[1]) > 0)
        floor = min(float(costs.min()), 0.0)
        costs = costs - floor

        def action_values(values: Floats) -> Floats:
            return np.asarray(costs + (self.moves @ values).reshape(costs.shape))

        def iterated(values: Floats, sweeps: int) -> AverageCost:
            return relative_value_iteration(
                lambda each: reduce(np.minimum, action_values(each).T),  # `min(axis=1)` is slow.
                values,
                tolerance=TOLERANCE,
                max_iterations=sweeps,
                absolute_tolerance=1e-13 * float(costs.max()),
                must_converge=False,
            )

        found, sweeps = iterated(self.guess, _FIRST_SWEEPS), _SWEEPS
        lower, tried = found.lower, set[bytes]()
        for _ in range(_MAX_IMPROVEMENTS):
            if found.upper - lower <= 10 * TOLERANCE * found.upper:
                break
            policy = Solution(self, action_values(found.values), lower).policy
            if (key := policy.astype(bool).tobytes()) in tried:  # Sweeps can lead in a circle.
                if sweeps == 1:
                    break
                sweeps, tried = 1, set()
            tried.add(key)
            own = np.append(costs[policy > 0], 0.0)
            guess = np.append(found.values - self.start @ found.values, found.lower)
            found = iterated(self._solve(self._equations(policy), own, guess, "N"), sweeps)
            lower = max(lower, found.lower)
        self.guess = found.values
        solution = Solution(self, action_values(found.values), lower + floor)

        allowed = _ACCEPTED * lower + 1e-9 * float(costs.max())
        if self._is_strict and found.upper - lower > allowed:
            cost = float(np.sum(solution.frequencies * costs))
            if cost - lower > allowed:
                raise ConvergenceError(
                    f"the optimum lies between {lower + floor:.6g} and {cost + floor:.6g}: it "
                    "seems to depend on a closed class of states that no policy can leave"
                )
        return solution

    def frequencies(self, policy: Floats, exactly: bool = False) -> Floats:
        """The long-run share of slots with each state and action, given each one's probability.

        `exactly` factorises in any case, for figures that nothing else will certify.
        """
        equations, guess = self._equations(policy), np.append(self.start, 0.0)
        is_iterative = self._is_iterative and not exactly
        for _ in range(_FIRST_SWEEPS * is_iterative):
            guess[:-1] -= 0.9 * (guess @ equations)[:-1]
        last = np.append(0 * self.start, 1.0)
        shares = self._solve(equations, last, guess if is_iterative else None, "T").clip(0)
        return np.asarray(shares[:, None] * policy / shares.sum())

    def _equations(self, policy: Floats) -> scipy.sparse.csr_array:
        """The matrix of (I − P) h + g = c, with a last row that makes h average 0 at the start."""
        (count, actions), taken = policy.shape, np.flatnonzero(policy)
        entries = policy.flat[taken], (taken // actions, taken)
        moves = scipy.sparse.csr_array(entries, shape=(count, policy.size)) @ self.moves
        chain = scipy.sparse.eye_array(count) - (1 - RESTART) * moves
        blocks: Any = [[chain, np.ones((count, 1))], [-self.start[None], None]]
        return scipy.sparse.block_array(blocks, format="csr")

    def _solve(
        self,
        equations: scipy.sparse.csr_array,
        right: Floats,
        guess: Floats | None,
        trans: Literal["N", "T"],
    ) -> Floats:
        if self._is_iterative and guess is not None:
            matrix = equations.T if trans == "T" else equations
            with np.errstate(all="ignore"):
                found, _ = scipy.sparse.linalg.bicgstab(matrix, right, guess, **_KRYLOV)
                if np.linalg.norm(matrix @ found - right) < 1e-9 * np.linalg.norm(right):
                    return np.asarray(found[:-1])
            self._is_iterative = False  # The chain mixes too slowly.
        return np.asarray(scipy.sparse.linalg.splu(equations.tocsc()).solve(right, trans)[:-1])  # type: ignore[call-overload]


@dataclass
class Solution:
    """An MDP's optimum at one price.

    Attributes:
        action_values: The relative cost of each action in each state, shaped (states, actions).
        lower: No policy averages less.
    """

    mdp: MDP
    action_values: Floats
    lower: float

    @cached_property
    def policy(self) -> Floats:
        """1 for the best action in each state, and 0 for the others. A tie goes to the lowest."""
        least = self.action_values.min(axis=1, keepdims=True)
        is_best = self.action_values <= least + 1e-11 * np.abs(least)
        return np.asarray(np.eye(is_best.shape[1])[is_best.argmax(axis=1)])

    @cached_property
    def frequencies(self) -> Floats:
        """The long-run share of slots with each state and action."""
        return self.mdp.frequencies(self.policy)

    @property
    def command_rate(self) -> float:
        """The share of slots with an action other than 0."""
        return float(self.frequencies[:, 1:].sum())

    def gains(self) -> Floats:
        """By how much the best command beats doing nothing, in each state."""
        return np.asarray(self.action_values[:, 0] - self.action_values[:, 1:].min(axis=1))

    def commands(self) -> Floats:
        """As `policy`, but for the best action other than 0."""
        best = 1 + self.action_values[:, 1:].argmin(axis=1)
        return np.asarray(np.eye(self.action_values.shape[1])[best])


def mdp_of(system: System) -> MDP:
    """The problem of `system` with its whole state in view. The states are those of its tables."""
    actions, firsts, targets, costs, probabilities, *_ = tables_of(system).outcomes
    moves = scipy.sparse.csr_array((probabilities, targets, firsts), copy=True)
    moves.sum_duplicates()
    costs = np.add.reduceat(probabilities * costs, firsts[:-1])
    return MDP(moves[1:], costs[1:].reshape(-1, actions), moves[:1].toarray()[0])


def joint_mdp(arms: Sequence[MDP], actions: Ints) -> MDP:
    """The product of independent `arms`. Its action j is the row `actions[j]` of theirs."""
    moves, costs, count = [], [], arms[0].costs.shape[1]
    for own in actions:
        pairs = list(zip(arms, own, strict=True))
        moves.append(reduce(scipy.sparse.kron, (arm.moves[a::count] for arm, a in pairs)))  # type: ignore[arg-type]
        costs.append(reduce(np.add.outer, (arm.costs[:, a] for arm, a in pairs)).ravel())
    start = reduce(np.multiply.outer, (arm.start for arm in arms)).ravel()
    by_state = np.arange(len(actions) * len(start)).reshape(len(actions), -1).T.ravel()
    return MDP(scipy.sparse.vstack(moves, format="csr")[by_state], np.transpose(costs), start)
