"""Relative value iteration for the least long-run average cost of any finite MDP.

**Problem.** The MDP is given by its Bellman backup T. It turns the values v after a step into the
least expected cost of that step plus v. Costs must not be negative.

**Method.** v moves most of the way to Tv, and is then shifted so that its least entry is 0. Keeping
a share of v is the aperiodicity transformation, with which periodic chains converge too.
Where that is slow, Anderson's acceleration can propose each v instead, for as long as it helps.

**Stopping rule.** The span of Tv − v is within the tolerance, relative to the average cost.

**Guarantee.** For any v, no policy averages less than min(Tv − v), and the one that is greedy for v
averages at most max(Tv − v). `lower` and `upper` are these, widened by an allowance for rounding,
so they hold however far the iteration got.

Where costs span many orders of magnitude, the rounding in the costliest states would swamp both
ends. T is concave, so for a small δ they also hold with Tv − v moved by ±δ · (T0 − (Tv − v)). That
leaves each state a margin in proportion to its own cost T0.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from eh_aoi_env.arrays import Floats
from eh_aoi_env.baselines.solvers.anderson import Mixer
from eh_aoi_env.baselines.solvers.common import ConvergenceError
from eh_aoi_env.engine.compiling import compiled

_ROUNDING = 32 * float(np.finfo(float).eps)  # Of a state's values, in each slot of a backup.
_MEMORY = 12  # Also the iterations before acceleration, and those in which it must make progress.


class AverageCost(NamedTuple):
    """The outcome of `relative_value_iteration`.

    Attributes:
        lower: No policy has a lower average cost per slot, from any state.
        upper: The policy that is greedy for `values` has no higher one, from any state.
        values: The relative values, shaped as they were given.
        iterations: The number of backups that it took.
    """

    lower: float
    upper: float
    values: Floats
    iterations: int

    @property
    def cost(self) -> float:
        """The best estimate of the optimum."""
        return (self.lower + self.upper) / 2


def relative_value_iteration(
    backup: Callable[[Floats], Floats],
    values: Floats,
    *,
    tolerance: float,
    max_iterations: int,
    absolute_tolerance: float = 0.0,
    damping: float = 0.1,
    slots: int = 1,
    must_converge: bool = True,
    accelerate: bool = False,
) -> AverageCost:
    """Iterate `backup` until the optimal average cost is known to within `tolerance`.

    Args:
        backup: Returns Tv for the values v, in the same shape, and leaves v as it is. It should add
            up each action's cost and take the least: subtracting large terms would lose digits.
        values: The first guess, of any shape: zeros, or the values of a similar problem.
        tolerance: The width allowed between `lower` and `upper`, as a share of the optimum.
        max_iterations: The most backups to try.
        absolute_tolerance: A further width allowed, for problems whose optimum may be 0.
        damping: The share of the old values that each iteration keeps.
        slots: The slots that one backup covers.
        must_converge: If false, the bounds so far are returned after `max_iterations`.
        accelerate: Worth it where a backup is dear. It holds some fifty copies of the values.

    Raises:
        ConvergenceError: If the bounds are still apart after `max_iterations`. They never meet if
            the optimum depends on the starting state.
    """
    shape, rounding = values.shape, _ROUNDING * slots
    current = np.ravel(values - values.min()).astype(np.float64, copy=False)
    following, ends = np.empty_like(current), np.empty(4)
    own_costs, delta = current, 0.0  # T0 is worked out only once it is needed.
    mixer, narrowest, best_iteration, best = Mixer(_MEMORY), math.inf, 0, current
    for iteration in itertools.count(1):
        backed_up = backup(current.reshape(shape)).ravel()
        largest = _step(current, backed_up, own_costs, delta, rounding, damping, following, ends)
        if not math.isfinite(largest):
            raise ConvergenceError("value iteration met a cost that is not finite")
        lower, upper, inner_lower, inner_upper = ends.tolist()
        allowed = tolerance * abs(inner_upper) + absolute_tolerance * slots
        needs_margins = not delta and rounding * largest > allowed / 8
        has_converged = inner_upper - inner_lower <= allowed and not needs_margins
        if has_converged or iteration >= max_iterations:
            break
        if needs_margins:
            own_costs, delta = backup(np.zeros(shape)).flatten(), tolerance / 8
        if accelerate and iteration >= _MEMORY:
            if upper - lower < narrowest:
                narrowest, best_iteration, best = upper - lower, iteration, following.copy()
            if iteration > best_iteration + _MEMORY:
                following, accelerate = best, False
            else:
                step = following - current
                following = mixer.mixed(current, step - step.mean())
                following -= following.min()
        current, following = following, current

    lower, upper = max(lower, 0.0) / slots, upper / slots
    if must_converge and not has_converged:
        raise ConvergenceError(
            f"value iteration did not converge in {iteration:,} iterations: "
            f"the optimum lies between {lower:.6g} and {upper:.6g}"
        )
    return AverageCost(lower, upper, current.reshape(shape), iteration)


@compiled
def _step(
    values: Floats,
    backed_up: Floats,
    own_costs: Floats,
    delta: float,
    rounding: float,
    damping: float,
    following: Floats,
    ends: Floats,
) -> float:
    """Set the `following` values, and return the largest magnitude met.

    `ends` gets the least and the greatest of Tv − v, first with the rounding counted against them
    and then with it counted in their favour.
    """
    lower = inner_lower = least = np.inf
    upper = inner_upper = -np.inf
    largest = total = 0.0
    # Comparisons are quicker than `min` and `max`. They would skip a NaN, but `total` keeps it.
    for state in range(len(values)):
        change, size = backed_up[state] - values[state], abs(backed_up[state]) + values[state]
        margin, error = delta * (own_costs[state] - change), rounding * size
        low, high = change + margin, change - margin
        lower = low - error if low - error < lower else lower
        upper = high + error if high + error > upper else upper
        inner_lower = low + error if low + error < inner_lower else inner_lower
        inner_upper = high - error if high - error > inner_upper else inner_upper
        following[state] = moved = backed_up[state] - damping * change
        least = moved if moved < least else least
        largest = size if size > largest else largest
        total += error
    for state in range(len(following)):
        following[state] -= least
    ends[0], ends[1], ends[2], ends[3] = lower, upper, inner_lower, inner_upper
    return largest if total < np.inf else np.inf
