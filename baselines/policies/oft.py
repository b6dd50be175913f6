"""OFT: the best pair of age thresholds, one for slots with a request and one for slots without.

The search covers every pair from 1 to the maximum age, and "never". It skips only pairs that
provably lose: if both thresholds are at least t, the best that can happen is a delivery on the
first request from age t on.

Under a pair, a cycle between deliveries has three stretches: with no commands, with commands in one
kind of slot, and with commands in all. Pairs share their stretches, so all are scored in one pass
over the ages. That pass is good to about seven digits, and exact costs decide among the best few.
"""

import math
from collections.abc import Iterator

import numpy as np

from eh_aoi_env import checks
from eh_aoi_env.arrays import Floats
from eh_aoi_env.baselines.solvers.common import require_iid
from eh_aoi_env.baselines.solvers.exact import exact_cost
from eh_aoi_env.baselines.table import Table, age_thresholds
from eh_aoi_env.caching import cached
from eh_aoi_env.pomdp.sensor import Model, model_of
from eh_aoi_env.scenario import Scenario

MAX_WORK = 3e10
MAX_ENTRIES = 5e7
_FINALISTS = 4
_LEAK = 1e-10  # Towards the opening, so that a chain with several closed classes has one average.

Pair = tuple[float, float]


@cached
def oft(scenario: Scenario) -> Table:
    """The best pair as a table. Among equal pairs it takes one that commands only on request."""
    require_iid(scenario)
    model, max_age = model_of(scenario), scenario.max_age

    def cost(pair: Pair) -> float:
        return exact_cost(scenario, age_thresholds(*pair)).cost

    lowest = min(cost((4**power, math.inf)) for power in range(int(math.log(max_age, 4)) + 1))
    firsts = max(int((_floors(model)[:max_age] <= lowest).sum()), 1)
    remedy = "lower battery_capacity or max_age"
    checks.size("operations for OFT", 4 * firsts * max_age * model.states**3, MAX_WORK, remedy)
    checks.size("entries for OFT", max_age * model.states**2, MAX_ENTRIES, remedy)

    scored = sorted(_screened(model, firsts))
    on_request = [pair for _, pair in scored if pair[1] == math.inf][:_FINALISTS]
    best: Pair = (1, math.inf)
    lowest = cost(best)
    for pair in (*sorted(on_request), (math.inf,) * 2, *(pair for _, pair in scored[:_FINALISTS])):
        if (candidate := cost(pair)) < lowest * (1 - 1e-12):
            best, lowest = pair, candidate
    return age_thresholds(*best)


def _floors(model: Model) -> Floats:
    """The least cost of a policy that never commands before age 1, 2, …. It rises with the age."""
    asked = 1 - model.request_pmf[0, 0]
    waited = np.append(0.0, model.stale[:-1].cumsum())
    return np.asarray(
        model.mean_requests[0] * asked * waited / (asked * np.arange(len(waited)) + 1)
    )


class _Stretch:
    """Slots that command with a request, without one, both or neither.

    A row of a `yields` matrix holds the level that a delivery reports, the slots, and the cost.
    """

    def __init__(self, model: Model, with_request: bool, without_request: bool) -> None:
        unasked = model.request_pmf[0, 0]
        prob = with_request * (1 - unasked) + without_request * unasked
        spend = np.eye(model.states)[model.spent]
        delivered = prob * model.arrives[:, None] * spend
        self.onward = ((1 - prob) * np.eye(model.states) + prob * spend - delivered).clip(0)
        self.onward = self.onward @ model.waiting
        served = with_request * model.mean_requests[0] * model.arrives
        costs = served * model.age_costs[0] + prob * model.command_cost
        self._fixed = np.column_stack([delivered, np.ones(model.states), costs])
        self._unserved, self._stale = model.mean_requests[0] - served, model.stale

    def yields(self, column: int) -> Floats:
        """What one slot at age `column` + 1 yields from each state."""
        matrix = self._fixed.copy()
        matrix[:, -1] += self._unserved * self._stale[column]
        return matrix

    def to_delivery(self) -> list[Floats]:
        """For each column, what the slots from there to the next delivery yield."""
        system = np.eye(len(self.onward)) - (1 - 1e-13) * self.onward
        rest: list[Floats] = [np.linalg.solve(system, self.yields(-1)).astype(np.float64)]
        for column in range(len(self._stale) - 2, -1, -1):
            rest.append(self.yields(column) + self.onward @ rest[-1])
        return rest[::-1]


def _screened(model: Model, firsts: int) -> Iterator[tuple[float, Pair]]:
    """The near cost of each pair whose lower threshold is at most `firsts`."""
    idle, always = _Stretch(model, False, False), _Stretch(model, True, True).to_delivery()
    states, identity = model.states, np.eye(model.states)

    def averages(cycles: Floats) -> list[float]:
        moves = cycles[:, :, :states]
        moves = moves + (1 - moves.sum(axis=2, keepdims=True)).clip(0) * identity
        system = identity - (1 - _LEAK) * moves
        slots, costs = (model.opening @ np.linalg.solve(system, cycles[:, :, states:])).T
        return list(costs / slots)

    for is_asked in (True, False):
        middle = _Stretch(model, is_asked, not is_asked)
        rest = middle.to_delivery()
        # From each reported level: entry 0 has not commanded, and entry t has since age t.
        mass, so_far = model.waiting[None], np.zeros((1, states, states + 2))
        for column in range(len(model.age_costs)):
            age = column + 1
            if age <= firsts:
                (cost,) = averages(so_far[:1] + mass[:1] @ rest[column])
                yield cost, (age, math.inf) if is_asked else (math.inf, age)
                mass, so_far = (np.concatenate([each, each[:1]]) for each in (mass, so_far))
            elif mass[1:].sum(axis=2).max() < 1e-13:  # A later threshold is as good as none.
                break
            for first, cost in enumerate(averages(so_far[1:] + mass[1:] @ always[column]), 1):
                if is_asked or first < age:
                    yield cost, (first, age) if is_asked else (age, first)
            so_far[0] += mass[0] @ idle.yields(column)
            so_far[1:] += mass[1:] @ middle.yields(column)
            mass = np.concatenate([mass[:1] @ idle.onward, mass[1:] @ middle.onward])
