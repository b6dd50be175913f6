"""A network of built-in sensors as a restless bandit, and its Lagrangian bound."""

import math

import numpy as np

from eh_aoi_env import checks
from eh_aoi_env.baselines.solvers.genie import (
    GenieProblem,
    genie_problem,
    has_genie_problem,
    truncation_horizon,
)
from eh_aoi_env.baselines.solvers.periodic import MAX_WORK, Periodic, solve_periodic, work_of
from eh_aoi_env.baselines.solvers.pricing import Bandit, PricedBound, lagrangian_bound
from eh_aoi_env.baselines.solvers.relaxation import Relaxed, solve_relaxation
from eh_aoi_env.caching import cached
from eh_aoi_env.network import Network
from eh_aoi_env.pomdp.sensor import Model, model_of

MAX_STATES = 2e7
_REMEDY = "use fewer distinct sensors"


class SensorArm:
    """The `Arm` of a built-in sensor's genie-aided problem."""

    def __init__(
        self, problem: GenieProblem, highest_price: float, request_only: bool = False
    ) -> None:
        self.problem, self.highest_price, self._request_only = problem, highest_price, request_only
        self.size = len(problem.stale) * problem.arrives.size
        self.can_occur = problem.request_pmf[0, :, None, None] > 0
        self._last: Relaxed | None = None

    def solve(self, price: float) -> Relaxed:
        """The optimum when each command costs `price` more."""
        self._last = solve_relaxation(
            self.problem, price=price, request_only=self._request_only, start=self._last
        )
        return self._last


def sensor_arms(
    network: Network, *, sees_battery: bool = False, request_only: bool = False
) -> list[SensorArm]:
    """An arm for each kind of sensor."""
    models = [model_of(kind) for kind in network.kinds]
    horizons = {model: 1 if sees_battery else truncation_horizon(model) for model in models}
    states = sum(horizons[model] * work_of(model) for model in models)
    checks.size("states of all kinds of sensor", states, MAX_STATES, _REMEDY)
    return [
        SensorArm(genie_problem(model, horizons[model]), highest_price(model), request_only)
        for model in models
    ]


def bandit_of(network: Network) -> Bandit:
    """`sensor_arms`, with the network's sensors and its limit."""
    return Bandit(sensor_arms(network), network.kind_of, network.max_updates)


def highest_price(model: Model) -> float:
    """A price at which no command pays: it exceeds every user's highest cost at every age."""
    return float((model.request_pmf.shape[1] - 1) * model.age_costs[-1] * len(model.age_costs))


def network_bound(
    network: Network,
    *,
    sees_battery: bool = False,
    request_only: bool = False,
    budget: float | None = None,
) -> PricedBound:
    """The Lagrangian bound for policies with pBSI or, if `sees_battery`, fully observed ones.

    Where a model is fitted or rounded, or stands for `ranges`, only the price is of use. A
    `budget` takes the place of `max_updates`.
    """
    limit = budget or network.max_updates
    if all(has_genie_problem(model_of(kind)) for kind in network.kinds):
        return _genie_bound(network, sees_battery, request_only, limit)
    return _periodic_bound(network, request_only, limit)


@cached
def _genie_bound(
    network: Network, sees_battery: bool, request_only: bool, limit: float
) -> PricedBound:
    arms = sensor_arms(network, sees_battery=sees_battery, request_only=request_only)
    return lagrangian_bound(Bandit(arms, network.kind_of, limit))


@cached
def _periodic_bound(network: Network, request_only: bool, limit: float) -> PricedBound:
    """The periodic solver gives no command rates, so Brent's method finds the price to 3%."""
    from scipy.optimize import minimize_scalar

    models = [model_of(kind, grain=4) for kind in network.kinds]
    checks.size("states of all kinds of sensor", sum(map(work_of, models)), MAX_WORK / 4, _REMEDY)
    last: list[Periodic | None] = [None] * len(models)

    def value(price: float) -> float:
        total = -price * limit
        for index, count in enumerate(np.bincount(network.kind_of)):
            last[index] = solution = solve_periodic(
                models[index], price=price, request_only=request_only, start=last[index]
            )
            total += count * solution.lower
        return float(total)

    free, ceiling = value(0.0), max(map(highest_price, models))
    least = min(1e-5 * ceiling, 1e-3 * free / limit or math.inf)
    if not least or value(10 * least) <= free:
        return PricedBound(free, 0.0, (0.0, 0.0))
    best = minimize_scalar(
        lambda power: -value(math.exp(power)),
        bounds=(math.log(least), math.log(ceiling)),
        options={"xatol": 0.03},
    )
    price = math.exp(best.x)
    return PricedBound(-float(best.fun), price, (price / 1.03, price * 1.03))
