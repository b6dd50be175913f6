"""NO: the optimal pBSI policy for a noiseless channel, used as it is on any channel.

**Problem.** The paper's MDP over the inferred pBSI (b̂, δ, d), with δ and d cut at the maximum age
and commands only on request. Any failure is taken to mean an empty battery.

**Method.** Relative value iteration, damped so that periodic chains converge too.

**Stopping rule.** The span of the change in the values is below `TOLERANCE` times the maximum age,
which bounds the policy's loss in that MDP.
"""

import numpy as np

from eh_aoi_env import checks
from eh_aoi_env.baselines.solvers.common import (
    ConvergenceError,
    Floats,
    cached,
    harvest_matrix,
    require_iid,
)
from eh_aoi_env.baselines.table import Table
from eh_aoi_env.engine.compiling import compiled
from eh_aoi_env.scenario import Scenario

TOLERANCE = 1e-9
MAX_OPERATIONS_PER_ITERATION = 2e6
_MAX_OPERATIONS = 1e11
_DAMPING = 0.1


@cached
def noiseless_opt(scenario: Scenario) -> Table:
    """NO's decisions."""
    require_iid(scenario)
    capacity, ages = scenario.battery_capacity, scenario.max_age
    operations = ages * (capacity**2 + capacity + ages)
    remedy = "lower battery_capacity or max_age"
    checks.size("operations per iteration of NO", operations, MAX_OPERATIONS_PER_ITERATION, remedy)

    harvest = harvest_matrix(scenario)
    laws = [harvest[:capacity]]
    for _ in range(ages - 1):
        laws.append(laws[-1] @ harvest)
    limit = int(min(_MAX_OPERATIONS / operations, 2e7))
    advantage, converged = _iterate(np.array(laws), scenario.request_prob, TOLERANCE * ages, limit)
    if not converged:
        raise ConvergenceError(f"NO's value iteration did not converge in {limit:,} iterations")
    on_request = advantage.T > 0
    on_request[:capacity, -1] = on_request[-1, -1] = (
        True  # Only a tie could favour waiting for good.
    )
    return Table(np.array([np.zeros(on_request.shape), on_request]), capacity, memory="noiseless")


@compiled
def _iterate(
    laws: Floats, request_prob: float, tolerance: float, limit: int
) -> tuple[Floats, bool]:
    """A command's advantage at [age − 1, row]. `laws[τ − 1, level]` is the law of the battery."""
    ages, capacity, _ = laws.shape
    rows = capacity + ages
    values, change = np.zeros((ages, rows)), np.zeros((ages, rows))  # Before the request is drawn.
    advantage, delivered = np.zeros((ages, rows)), np.zeros((ages, capacity))
    for _ in range(limit):
        for slots in range(ages):
            for level in range(capacity):
                total = 0.0
                for battery in range(max(level, 1), capacity + 1):
                    total += laws[slots, level, battery] * values[0, battery - 1]
                delivered[slots, level] = total + 1 - laws[slots, level, 0]
        low, high = np.inf, -np.inf
        for column in range(ages):
            older = min(column + 1, ages - 1)
            stale = older + 1
            # A failure d slots ago is possible only if d is below the age.
            for row in range(rows if column == ages - 1 else capacity + column):
                slots, level = (column, row) if row < capacity else (row - capacity, 0)
                waiting = values[older, row if row < capacity else min(row + 1, rows - 1)]
                failed = laws[slots, level, 0] * (stale + values[older, capacity])
                advantage[column, row] = stale + waiting - delivered[slots, level] - failed
                best = waiting + request_prob * (stale - max(advantage[column, row], 0.0))
                change[column, row] = best - values[column, row]
                low, high = min(low, change[column, row]), max(high, change[column, row])
        if high - low <= tolerance:
            return advantage, True
        reference = change[0, 0]
        for column in range(ages):
            for row in range(rows if column == ages - 1 else capacity + column):
                values[column, row] += (1 - _DAMPING) * (change[column, row] - reference)
    return advantage, False
