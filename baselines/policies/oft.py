"""OFT: the best pair of age thresholds, one for slots with a request and one for slots without.

The search covers every pair from 1 to the maximum age, and "never", on exact costs. It skips only
pairs that provably lose: if both thresholds are at least t, the best that can happen is a delivery
on the first request from age t on.
"""

import math

import numpy as np

from eh_aoi_env import checks
from eh_aoi_env.baselines.solvers.common import cached
from eh_aoi_env.baselines.solvers.exact import COST, build_model, model_averages
from eh_aoi_env.baselines.table import Table, age_thresholds
from eh_aoi_env.scenario import Scenario

MAX_WORK = 3e10


@cached
def oft(scenario: Scenario) -> Table:
    """The best pair as a table. Among equal pairs it takes one that commands only on request."""
    max_age, capacity = scenario.max_age, scenario.battery_capacity
    model = build_model(scenario, age_thresholds(1, math.inf))
    ages = np.arange(1, max_age + 1)

    def cost(pair: tuple[float, float]) -> float:
        model.command[1, 0], model.command[0, 0] = ages >= pair[0], ages >= pair[1]
        return float(model_averages(model)[COST])

    best: tuple[float, float] = (1, math.inf)
    lowest = cost(best)
    per_pair = capacity**2 * (max_age * len(model.pmf) + 4 * capacity)
    earliest = sum(_floor(scenario, age) < lowest for age in range(1, max_age + 1))
    remedy = "lower battery_capacity or max_age"
    checks.size("operations for OFT's search", 2 * earliest * max_age * per_pair, MAX_WORK, remedy)

    on_request = [(first, math.inf) for first in range(1, max_age + 1)]
    others = (
        pair
        for first in range(1, max_age + 1)
        for second in (math.inf, *range(max_age, first - 1, -1))
        for pair in {(first, second), (second, first)} - {(first, math.inf)}
    )
    for pairs in (on_request, others):
        for pair in pairs:
            if _floor(scenario, min(pair)) >= lowest:
                break
            if (candidate := cost(pair)) < lowest * (1 - 1e-12):
                best, lowest = pair, candidate
    return age_thresholds(*best)


def _floor(scenario: Scenario, age: float) -> float:
    """The least cost of a policy that never commands before `age`. It rises with the age."""
    request = scenario.request_prob
    return request * (request * (age * (age + 1) / 2 - 1) + 1) / (request * (age - 1) + 1)
