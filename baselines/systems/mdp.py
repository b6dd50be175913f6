"""A finite MDP as sparse matrices: its optimum, and any policy's exact long-run averages.

**Problem.** The least long-run average cost from a start distribution, when each action other than
0 costs a price more.

**Method.** Value iteration where it converges quickly, and otherwise policy iteration. A policy is
evaluated by one sparse linear system, for a chain that restarts with the tiny probability `LEAK` in
each slot. That chain has one stationary distribution even if the policy's is periodic or has
several closed classes. A large system is tried by BiCGSTAB before it is factorised.

**Guarantee.** `lower` is certified by `relative_value_iteration`, however the values were found.
A problem whose optimum depends on the closed class that it starts in is refused.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.baselines.solvers.common import ConvergenceError, Floats
from eh_aoi_env.baselines.solvers.semi_markov import LEAK
from eh_aoi_env.baselines.solvers.value_iteration import AverageCost, relative_value_iteration
from eh_aoi_env.systems.enumeration import tables_of
from eh_aoi_env.systems.system import System

if TYPE_CHECKING:
    from scipy.sparse import csr_array

TOLERANCE = 1e-8
_ACCEPTED = 1e-5  # The widest relative gap between `lower` and the policy's cost that is passed on.
_MAX_IMPROVEMENTS = 60
_FIRST_SWEEPS, _SWEEPS = 60, 20
_FEW_STATES, _KRYLOV_STEPS = 3_000, 600


class MDP:
    """An average-cost MDP, and an `Arm` of a network.

    Args:
        moves: Row s · actions + a is the distribution of the state after action a in state s.
        costs: The expected cost, shaped (states, actions).
        start: The distribution of the first state.
        guess: Relative values to start from.
        is_strict: Whether to raise `ConvergenceError` unless `lower` is shown to be the optimum.
    """

    can_occur = np.ones(1, np.bool_)
    mixes_quickly = True  # Until an iterative solve fails.

    def __init__(
        self,
        moves: "csr_array",
        costs: Floats,
        start: Floats,
        guess: Floats | None = None,
        is_strict: bool = True,
    ) -> None:
        self.moves, self.costs, self.start, self._is_strict = moves, costs, start, is_strict
        self.size = 100 * len(costs)  # A factorisation is that much more work than a sweep.
        self.guess = np.zeros(len(costs)) if guess is None else guess

    def _find_highest_price(self) -> float:
        """A price at which no command pays, or above which hardly any does."""
        price = float(np.ptp(self.costs)) or 1.0
        for _ in range(12):
            if self.solve(price).command_rate < 1e-9:
                break
            price *= 8
        return price

    highest_price: float = cached_property(_find_highest_price)  # type: ignore[assignment]

    def solve(self, price: float = 0.0) -> "Solution":
        """The optimum when each action but 0 costs `price` more, from the last solution on."""
        costs = self.costs + price * (np.arange(self.costs.shape[1]) > 0)
        floor = min(float(costs.min()), 0.0)
        costs = costs - floor

        def action_values(values: Floats) -> Floats:
            return np.asarray(costs + (self.moves @ values).reshape(costs.shape))

        def iterated(values: Floats, sweeps: int) -> AverageCost:
            return relative_value_iteration(
                lambda each: _least(action_values(each)),
                values,
                tolerance=TOLERANCE,
                max_iterations=sweeps,
                absolute_tolerance=1e-13 * float(costs.max()),
                must_converge=False,
            )

        found, choice, sweeps = iterated(self.guess, _FIRST_SWEEPS), None, _SWEEPS
        lower, tried = found.lower, set[bytes]()
        for _ in range(_MAX_IMPROVEMENTS):
            if found.upper - lower <= 10 * TOLERANCE * found.upper:
                break
            choice = _greedy(action_values(found.values), choice)
            if choice.tobytes() in tried:  # Sweeps can lead back to a policy that is not optimal.
                if sweeps == 1:
                    break
                sweeps, tried = 1, set()
            tried.add(choice.tobytes())
            evaluation = Evaluation(self, np.eye(costs.shape[1])[choice])
            found = iterated(evaluation.values(costs, found.values, found.lower), sweeps)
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


class Evaluation:
    """Solves (I − P) h + g = c for one policy, with the start as a further state where h = 0.

    Args:
        policy: Each action's probability in each state.
        exactly: Whether to factorise in any case, for figures that nothing else will certify.
    """

    def __init__(self, mdp: MDP, policy: Floats, exactly: bool = False) -> None:
        from scipy import sparse

        count, actions = policy.shape
        taken = np.flatnonzero(policy)
        choices = sparse.csr_array(
            (policy.ravel()[taken], (taken // actions, taken)), shape=(count, count * actions)
        )
        chain = sparse.eye_array(count) - (1 - LEAK) * (choices @ mdp.moves)
        blocks: Any = [[chain, np.ones((count, 1))], [-mdp.start[None], None]]
        self._mdp, self._policy = mdp, policy
        self._matrix = sparse.block_array(blocks, format="csr")
        self._is_iterative = count > _FEW_STATES and mdp.mixes_quickly and not exactly

    def values(self, costs: Floats, guess: Floats, average: float) -> Floats:
        """The relative values h, given a `guess` at them and at the `average` cost."""
        own = np.append((costs * self._policy).sum(axis=1), 0.0)
        return self._solve(own, np.append(guess - self._mdp.start @ guess, average), "N")

    def frequencies(self) -> Floats:
        """The long-run share of slots with each state and action."""
        last, guess = np.append(0 * self._mdp.start, 1.0), np.append(self._mdp.start, 0.0)
        for _ in range(_FIRST_SWEEPS * self._is_iterative):
            guess[:-1] -= 0.9 * (guess @ self._matrix)[:-1]
        shares = self._solve(last, guess, "T").clip(0)
        return np.asarray(shares[:, None] * self._policy / shares.sum())

    def _solve(self, right: Floats, guess: Floats, transpose: Literal["N", "T"]) -> Floats:
        from scipy.sparse.linalg import bicgstab, splu

        if self._is_iterative:
            matrix = self._matrix if transpose == "N" else self._matrix.T
            with np.errstate(all="ignore"):
                found, _ = bicgstab(matrix, right, guess, rtol=1e-11, maxiter=_KRYLOV_STEPS)
                if np.linalg.norm(matrix @ found - right) < 1e-9 * np.linalg.norm(right):
                    return np.asarray(found[:-1])
            self._mdp.mixes_quickly = False
        return np.asarray(splu(self._matrix.tocsc()).solve(right, transpose)[:-1])  # type: ignore[call-overload]


class Solution:
    """An MDP's optimum at one price.

    Attributes:
        action_values: The relative cost of each action in each state, shaped (states, actions).
        lower: No policy averages less.
    """

    def __init__(self, mdp: MDP, action_values: Floats, lower: float) -> None:
        self.mdp, self.action_values, self.lower = mdp, action_values, lower

    @cached_property
    def policy(self) -> Floats:
        """1 for the best action in each state, and 0 for the others."""
        return np.asarray(np.eye(self.action_values.shape[1])[_greedy(self.action_values, None)])

    @cached_property
    def frequencies(self) -> Floats:
        """The long-run share of slots with each state and action."""
        return Evaluation(self.mdp, self.policy).frequencies()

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


def _least(action_values: Floats) -> Floats:
    least = action_values[:, 0].copy()
    for column in action_values.T[1:]:  # Far quicker than a minimum along a short axis.
        np.minimum(least, column, out=least)
    return least


def _greedy(action_values: Floats, kept: NDArray[np.intp] | None) -> NDArray[np.intp]:
    """The best actions. A tie goes to the action that is `kept`, and else to the lowest."""
    least = _least(action_values)
    is_best = action_values <= (least + 1e-11 * np.abs(least))[:, None]
    first = is_best.argmax(axis=1)
    return first if kept is None else np.where(is_best[np.arange(len(kept)), kept], kept, first)


def mdp_of(system: System) -> MDP:
    """The problem of `system` with its whole state in view. The states are those of its tables."""
    from scipy import sparse

    tables = tables_of(system)
    outcomes = (tables.probabilities, tables.targets, tables.firsts)
    moves = sparse.csr_array(outcomes, (len(tables.firsts) - 1, len(tables.states)), copy=True)
    moves.sum_duplicates()
    costs = np.add.reduceat(tables.probabilities * tables.costs, tables.firsts[:-1])
    return MDP(moves[:-1], costs[:-1].reshape(-1, system.num_actions), moves[-1:].toarray()[0])


def joint_mdp(arms: Sequence[MDP], actions: NDArray[np.int64]) -> MDP:
    """The product of independent `arms`. Its action j is the row `actions[j]` of theirs."""
    from scipy import sparse

    matrices, costs, start = [], [], np.ones(1)
    for own in actions:
        moves, cost = sparse.csr_array(np.ones((1, 1))), np.zeros(1)
        for arm, action in zip(arms, own, strict=True):
            moves = sparse.kron(moves, arm.moves[action :: arm.costs.shape[1]], format="csr")
            cost = np.add.outer(cost, arm.costs[:, action]).ravel()
        matrices.append(moves)
        costs.append(cost)
    for arm in arms:
        start = np.outer(start, arm.start).ravel()
    by_state = np.arange(len(actions) * len(start)).reshape(len(actions), -1).T.ravel()
    return MDP(sparse.vstack(matrices, format="csr")[by_state], np.transpose(costs), start)
