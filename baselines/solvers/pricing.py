"""A lower bound for networks, from a price on commands.

**Problem.** A policy that respects the limit in every slot respects it on average. So for any
price p ≥ 0 it costs at least L(p) = Σₖ gₖ(p) − p · `max_updates`, where gₖ(p) is the least that
sensor k alone can average when each command costs p. The relaxation's certified low end stands in
for gₖ, so every L(p) computed here is a proven bound.

**Method.** L is concave, and its slope is the total command rate less the limit. The next price is
where the tangents at the two ends of the bracket meet.

**Stopping rule.** The tangents leave less than `TOLERANCE` of L to gain.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eh_aoi_env import checks
from eh_aoi_env.baselines.solvers.common import cached
from eh_aoi_env.baselines.solvers.relaxation import Relaxed, full_patience, solve_relaxation
from eh_aoi_env.network import Network

TOLERANCE = 1e-6
MAX_STATES = 2e7
_MAX_PRICES = 60


@dataclass(frozen=True)
class PricedBound:
    """The best bound found, and its price."""

    bound: float
    price: float


class _Tangent(NamedTuple):
    price: float
    value: float
    slope: float


class PricedSensors:
    """Solves each kind of sensor at one price after another, starting from the last solution."""

    def __init__(self, network: Network, *, sees_battery: bool = False, request_only: bool = False):
        self._kinds, self._request_only = network.kinds, request_only
        self._patience = [1 if sees_battery else full_patience(kind) for kind in network.kinds]
        states = sum(
            patience * kind.max_age * (kind.battery_capacity + 1)
            for patience, kind in zip(self._patience, network.kinds, strict=True)
        )
        checks.size(
            "states of all kinds of sensor", states, MAX_STATES, "use fewer distinct sensors"
        )
        self._last: list[Relaxed] = []

    def solve(self, price: float) -> list[Relaxed]:
        """A solution for each kind."""
        self._last = [
            solve_relaxation(
                kind,
                self._patience[index],
                price=price,
                request_only=self._request_only,
                start=self._last[index] if self._last else None,
            )
            for index, kind in enumerate(self._kinds)
        ]
        return self._last


@cached
def network_bound(
    network: Network, *, sees_battery: bool = False, request_only: bool = False
) -> PricedBound:
    """Maximise L over the price, for policies with pBSI or, if `sees_battery`, with eBSI."""
    sensors = PricedSensors(network, sees_battery=sees_battery, request_only=request_only)
    counts = np.bincount(network.kind_of)

    def tangent(price: float) -> _Tangent:
        value, rate = counts @ [(each.lower, each.command_rate) for each in sensors.solve(price)]
        return _Tangent(price, value - price * network.max_updates, rate - network.max_updates)

    best = cheap = tangent(0.0)
    if cheap.slope > 0:
        # At this price no command can pay for itself, so none is issued.
        ceiling = max(kind.weight * kind.max_age**2 for kind in network.kinds)
        idle = sum(
            sensor.weight * sensor.request_prob * sensor.max_age for sensor in network.sensors
        )
        dear = _Tangent(ceiling, idle - ceiling * network.max_updates, -network.max_updates)
        for _ in range(_MAX_PRICES):
            rise = dear.value - dear.slope * dear.price - (cheap.value - cheap.slope * cheap.price)
            price = min(max(rise / (cheap.slope - dear.slope), cheap.price), dear.price)
            if cheap.value + cheap.slope * (price - cheap.price) <= best.value * (1 + TOLERANCE):
                break
            trial = tangent(price)
            best = max(best, trial, key=lambda each: each.value)
            cheap, dear = (trial, dear) if trial.slope > 0 else (cheap, trial)
    return PricedBound(float(best.value), float(best.price))
