"""A lower bound for networks, from a price on commands.

**Problem.** A policy that respects the limit in every slot respects it on average. So for any
price p ≥ 0 it costs at least L(p) = Σₖ gₖ(p) − p · `max_updates`, where gₖ(p) is the least that
sensor k alone can average when each command costs p. A solver's certified low end stands in for gₖ,
so every L(p) is a proven bound wherever the sensors' models are exact.

**Method.** L is concave, and its slope is the total command rate less the limit. The next price is
where the tangents at the two ends of the bracket meet. The periodic solver gives no rates, so there
Brent's method searches the price's logarithm.

**Stopping rule.** The tangents leave less than `TOLERANCE` of L to gain, or Brent's method has the
price to 3%.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eh_aoi_env import checks
from eh_aoi_env.baselines.solvers.common import cached
from eh_aoi_env.baselines.solvers.periodic import MAX_WORK, Periodic, solve_periodic, work_of
from eh_aoi_env.baselines.solvers.relaxation import Relaxed, solve_relaxation
from eh_aoi_env.baselines.solvers.reveals import full_patience, has_reveals, reveals_of
from eh_aoi_env.network import Network
from eh_aoi_env.pomdp.sensor import model_of
from eh_aoi_env.scenario import Scenario

TOLERANCE = 1e-6
MAX_STATES = 2e7
_MAX_PRICES = 60
_REMEDY = "use fewer distinct sensors"


@dataclass(frozen=True)
class PricedBound:
    """The best bound found, and its price.

    At the two prices of `bracket`, the sensors want at least and at most the limit on average.
    """

    bound: float
    price: float
    bracket: tuple[float, float]


class _Tangent(NamedTuple):
    price: float
    value: float
    slope: float


class PricedSensors:
    """Solves each kind of sensor at one price after another, starting from the last solution."""

    def __init__(self, network: Network, *, sees_battery: bool = False, request_only: bool = False):
        models, self._request_only = [model_of(kind) for kind in network.kinds], request_only
        waits = [1 if sees_battery else full_patience(model) for model in models]
        states = sum(wait * work_of(model) for wait, model in zip(waits, models, strict=True))
        checks.size("states of all kinds of sensor", states, MAX_STATES, _REMEDY)
        self.problems = list(map(reveals_of, models, waits))
        self._last: list[Relaxed] = []

    def solve(self, price: float) -> list[Relaxed]:
        """A solution for each kind."""
        self._last = [
            solve_relaxation(
                problem,
                price=price,
                request_only=self._request_only,
                start=self._last[index] if self._last else None,
            )
            for index, problem in enumerate(self.problems)
        ]
        return self._last


def highest_price(sensor: Scenario) -> float:
    """A price at which no command can pay for itself."""
    return float(sensor.num_users * sensor.weight * sensor.age_costs[-1] * sensor.max_age)


@cached
def network_bound(
    network: Network, *, sees_battery: bool = False, request_only: bool = False
) -> PricedBound:
    """Maximise L over the price, for policies with pBSI or, if `sees_battery`, with all in view.

    Where a model is fitted or rounded, or stands for `ranges`, only the price is of use.
    """
    models, counts = [model_of(kind) for kind in network.kinds], np.bincount(network.kind_of)
    idle = np.array([m.request_start @ m.mean_requests * m.age_costs[-1] for m in models])
    ceiling = max(map(highest_price, network.kinds))
    if not all(map(has_reveals, models)):
        return _by_search(network, ceiling, request_only)
    sensors = PricedSensors(network, sees_battery=sees_battery, request_only=request_only)

    def tangent(price: float) -> _Tangent:
        value, rate = counts @ [(each.lower, each.command_rate) for each in sensors.solve(price)]
        return _Tangent(price, value - price * network.max_updates, rate - network.max_updates)

    best = cheap = dear = tangent(0.0)
    if cheap.slope > 0:
        dear = _Tangent(
            ceiling, counts @ idle - ceiling * network.max_updates, -network.max_updates
        )
        for _ in range(_MAX_PRICES):
            rise = dear.value - dear.slope * dear.price - (cheap.value - cheap.slope * cheap.price)
            price = min(max(rise / (cheap.slope - dear.slope), cheap.price), dear.price)
            if cheap.value + cheap.slope * (price - cheap.price) <= best.value * (1 + TOLERANCE):
                break
            trial = tangent(price)
            best = max(best, trial, key=lambda each: each.value)
            cheap, dear = (trial, dear) if trial.slope > 0 else (cheap, trial)
    return PricedBound(float(best.value), float(best.price), (cheap.price, dear.price))


def _by_search(network: Network, ceiling: float, request_only: bool) -> PricedBound:
    from scipy.optimize import minimize_scalar

    models = [model_of(kind, grain=4) for kind in network.kinds]
    checks.size("states of all kinds of sensor", sum(map(work_of, models)), MAX_WORK / 4, _REMEDY)
    last: list[Periodic | None] = [None] * len(models)

    def value(price: float) -> float:
        total = -price * network.max_updates
        for index, count in enumerate(np.bincount(network.kind_of)):
            last[index] = solution = solve_periodic(
                models[index], price=price, request_only=request_only, start=last[index]
            )
            total += count * solution.lower
        return float(total)

    free, least = value(0.0), 1e-5 * ceiling
    if not least or value(10 * least) <= free:
        return PricedBound(free, 0.0, (0.0, 0.0))
    best = minimize_scalar(
        lambda power: -value(math.exp(power)),
        bounds=(math.log(least), math.log(ceiling)),
        options={"xatol": 0.03},
    )
    price = math.exp(best.x)
    return PricedBound(-float(best.fun), price, (price / 1.03, price * 1.03))
