"""The paper's block MDP, which estimates the optimal cost g* and the post-update values h̃.

**Problem.** A block of n = capacity/λ slots starts at an inferred level b̂ and learns its energy ě
in advance, from a three-point pmf. It chooses the next block's level q, which leaves u updates,
and pays an estimate of the least age that u updates allow.

**Method.** The paper's post-update value iteration, damped so that periodic chains converge too.
An iteration takes O(capacity²) steps, whatever the maximum age.

**Stopping rule.** The gain is known to within `TOLERANCE`. docs/paper.md gives the limits taken in
the corners.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from eh_aoi_env import checks
from eh_aoi_env.baselines.solvers.common import Floats
from eh_aoi_env.baselines.solvers.value_iteration import relative_value_iteration
from eh_aoi_env.engine.compiling import compiled
from eh_aoi_env.scenario import Scenario

TOLERANCE = 1e-9
MAX_CAPACITY = 1_000
_MAX_OPERATIONS = 2e10
_STEPS, _STEP = 36, 0.9  # A step is far quicker than a call, so a call takes several damped ones.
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

    solved = relative_value_iteration(
        partial(_backup, costs, probs),
        np.zeros(capacity),
        tolerance=TOLERANCE,
        max_iterations=int(min(_MAX_OPERATIONS / costs.size, 1e6)) // _STEPS,
        damping=0.0,
        slots=_STEPS,
    )
    values = solved.values - solved.values[0]
    return PostUpdateValues(solved.cost / (_STEP * slots), values, _STEPS * solved.iterations)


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
def _backup(costs: Floats, probs: Floats, values: Floats) -> Floats:
    """`_STEPS` times, move each level's value towards the mean of its best cost and value.

    `costs` is at [next level, 3 · level + energy], so that the inner loop is vectorised.
    """
    values, best = values.copy(), np.empty(costs.shape[1])
    for _ in range(_STEPS):
        best[:] = np.inf
        for following, value in enumerate(values):
            for start in range(len(best)):
                ahead = costs[following, start] + value
                best[start] = ahead if ahead < best[start] else best[start]
        for level in range(len(values)):
            values[level] *= 1 - _STEP
            for energy in range(3):
                values[level] += _STEP * probs[energy] * best[3 * level + energy]
    return values
