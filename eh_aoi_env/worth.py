"""What stored energy is worth to a built-in sensor, by a rule of thumb. Shaped rewards use it."""

import math
from typing import NamedTuple

import numpy as np

from eh_aoi_env.scenario import Scenario


class Rates(NamedTuple):
    """A sensor's mean harvest and mean requests in a slot, and its probability of success."""

    harvest: float
    requests: float
    success: float

    @classmethod
    def of(cls, sensor: Scenario) -> "Rates":
        """The true ones."""
        plain = sensor.iid
        return cls(sensor.mean_harvest, sensor.num_users * plain.request_prob, plain.success_prob)


class Worth(NamedTuple):
    """A rule of thumb for a well-run sensor."""

    price: float  # What a unit of energy is worth in a half-full battery.
    cost: float  # Per slot.
    period: float  # The slots between deliveries, from 1 to the maximum age.


def energy_worth(sensor: Scenario, rates: Rates) -> Worth:
    """What stored energy is worth, with no solver. Only the sensor's design keywords are read.

    Deliveries every T slots cost about s T / 2 per slot, where s is the cost's slope in the age.
    Every unit is spent, so T = 1/(ξ λ), unless commands cost so much that it pays to wait longer.
    The slope of the cost in λ, s ξ T² / 2, prices an update, less what its command costs.
    """
    success, fee = rates.success, sensor.command_cost
    period = 1 / max(min(rates.harvest / sensor.update_energy, 1.0) * success, 1 / sensor.max_age)
    if fee:  # Then deliveries cost a further fee / (ξ T) per slot.
        ageing = _linear_cost(sensor, rates, period)[1] * success
        thrifty = math.sqrt(2 * fee / ageing) if ageing > 0 else math.inf
        period = min(max(period, thrifty), sensor.max_age)
    level, slope = _linear_cost(sensor, rates, period)
    update = max(slope * success * period**2 / 2 - fee, 0.0)
    cost = level * (period + 1) / 2 + fee / max(success * period, 1.0)
    return Worth(update / sensor.update_energy, cost, period)


def _linear_cost(sensor: Scenario, rates: Rates, period: float) -> tuple[float, float]:
    """A slot's mean cost per unit of age, and its slope in the age, when deliveries have `period`.

    Both are weight · requests if the cost is the age. Otherwise they are fitted to geometric ages.
    """
    scale = sensor.weight * rates.requests
    if sensor.age_cost is None:
        return scale, scale
    ages, costs = np.arange(1, sensor.max_age + 1), sensor.age_costs
    shares = (1 - 2 / (max(period, 2) + 1)) ** (ages - 1)
    spread = shares * (ages - np.average(ages, weights=shares))
    slope = spread @ (costs - costs[0]) / (spread @ ages) if sensor.max_age > 1 else 0.0
    return scale * float(shares @ costs / (shares @ ages)), scale * float(slope)
