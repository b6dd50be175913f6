"""The paper's block MDP, which estimates the optimal cost g* and the post-update values h̃.

**Problem.** A block of n = capacity/λ slots starts at an inferred level b̂ and learns its energy ě
in advance, from a three-point pmf. It chooses the next block's level q, which leaves u updates,
and pays an estimate of the least age that u updates allow.

**Method.** The paper's post-update value iteration, damped so that periodic chains converge too.
An iteration takes O(capacity²) steps, whatever the maximum age.

**Stopping rule.** The span of the change in the values is below `TOLERANCE` times the span of the
costs. docs/paper.md gives the limits taken in the corners.

Where energy is scarce, CN's two strategies can tie, and the error left in these estimates then
decides. So CN's tables depend on the very steps taken here, which `value_iteration` would change.
"""

import math
from dataclasses import dataclass

import numpy as np

from eh_aoi_env import checks
from eh_aoi_env.arrays import Floats
from eh_aoi_env.baselines.solvers.common import ConvergenceError
from eh_aoi_env.engine.compiling import compiled
from eh_aoi_env.scenario import Scenario

TOLERANCE = 1e-10
MAX_CAPACITY = 1_000
_MAX_OPERATIONS = 2e10
_WORK_PER_CALL = 2e8  # Ctrl-C gets its turn between calls.
_DAMPING = 0.1
_SLACK = 1e-9  # Keeps rounding from moving an end of the action interval past an integer.


@dataclass(frozen=True, eq=False)
class PostUpdateValues:
    """The estimates, at unit weight."""

    gain: float  # g*
    values: Floats  # (capacity,), h̃ at each reported level
    iterations: int


def post_update_values(scenario: Scenario) -> PostUpdateValues:
    """Solve the block MDP. The scenario must harvest, deliver and be asked now and then."""
    if not scenario.is_paper:
        raise ValueError("the block MDP is for the paper's model: pass scenario.paper")
    capacity = scenario.battery_capacity
    checks.size("battery_capacity for CN", capacity, MAX_CAPACITY, "lower it")
    if 0 in (scenario.mean_harvest, scenario.request_prob, scenario.success_prob):
        raise ValueError("the block MDP needs energy_rate, request_prob and success_prob above 0")
    slots = capacity / scenario.mean_harvest
    energies, probs = _three_point_pmf(scenario, slots)
    costs = _block_costs(scenario, slots, energies).reshape(-1, capacity).T.copy()

    allowed = costs[np.isfinite(costs)]
    tolerance = TOLERANCE * np.ptp(allowed) + 1e-14 * allowed.max()
    limit = int(min(_MAX_OPERATIONS / costs.size, 1e6))
    values, change = np.zeros(capacity), np.zeros(capacity)
    per_call, iterations = min(int(_WORK_PER_CALL / costs.size) + 1, limit), 0
    while iterations < limit:
        iterations += _iterate(costs, probs, tolerance, per_call, values, change)
        if np.ptp(change) <= tolerance:
            return PostUpdateValues(change[0] / slots, values, iterations)
    raise ConvergenceError(f"CN's value iteration did not converge in {limit:,} iterations")


def _three_point_pmf(scenario: Scenario, slots: float) -> tuple[Floats, Floats]:
    units = np.arange(len(scenario.harvest_pmf))
    spread = math.sqrt(slots * (scenario.harvest_pmf @ (units - scenario.mean_harvest) ** 2))
    middle = float(scenario.battery_capacity)
    low = max(middle - 3 * spread, 1.0)
    # Where the low point meets the middle one, their split makes no difference.
    low_prob = min(spread / (6 * (middle - low)), 17 / 18) if low < middle else 1 / 18
    probs = np.array([low_prob, 17 / 18 - low_prob, 1 / 18])
    return np.array([low, middle, middle + 3 * spread]), probs


def _block_costs(scenario: Scenario, slots: float, energies: Floats) -> Floats:
    """c(z, q) at [level, energy, next level]: infinite where the action is not allowed."""
    top, max_age = scenario.battery_capacity - 1, scenario.max_age
    requests = slots * scenario.request_prob
    following = np.arange(top + 1)
    available = (following[:, None] + energies)[:, :, None]
    highest = np.floor(np.minimum(available, top) + _SLACK)
    lowest = np.minimum(np.ceil(available - requests - _SLACK), highest)

    successes = scenario.success_prob * np.clip(available - following, 0, requests)  # ξu
    with np.errstate(divide="ignore", invalid="ignore"):
        frequent = requests - slots / 2 + slots * requests / (2 * successes)
        unserved = (requests - successes) / (slots - successes)
        rare = max_age * requests - (max_age - 1) * successes * (1 + (max_age - 2) * unserved / 2)
    costs = np.where(slots <= max_age * successes, frequent, rare)
    return np.where((lowest <= following) & (following <= highest), costs, np.inf)


@compiled
def _iterate(
    costs: Floats, probs: Floats, tolerance: float, limit: int, values: Floats, change: Floats
) -> int:
    """The count of iterations, up to `limit`, that brought `change` within the tolerance.

    `costs` is at [next level, 3 · level + energy], so that the inner loop is vectorised.
    """
    best = np.empty(costs.shape[1])
    for iteration in range(limit):
        best[:] = np.inf
        for following, value in enumerate(values):
            for start in range(len(best)):
                ahead = costs[following, start] + value
                best[start] = ahead if ahead < best[start] else best[start]
        for level in range(len(values)):
            change[level] = -values[level]
            for energy in range(3):
                change[level] += probs[energy] * best[3 * level + energy]
        if change.max() - change.min() <= tolerance:
            return iteration + 1
        for level in range(len(values)):
            values[level] += (1 - _DAMPING) * (change[level] - change[0])
    return limit
