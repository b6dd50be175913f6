"""The Lagrangian bound of a restless bandit, from a price on commands.

**Problem.** Each sensor is an arm, and at most `limit` arms are commanded in a slot. A policy that
respects the limit in every slot respects it on average. So for any price p ≥ 0 it costs at least
L(p) = Σₖ gₖ(p) − p · `limit`, where gₖ(p) is the least that arm k alone can average when each
command costs p more.

**Method.** L is concave, and its slope is the total command rate less the limit. The next price is
where the tangents at the two ends of the remaining interval meet.

**Stopping rule.** The tangents leave less than `TOLERANCE` of L to gain.

**Guarantee.** A solver's certified lower value stands in for gₖ, so every L(p) is a proven bound.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from eh_aoi_env.arrays import Flags, Floats, Ints

TOLERANCE = 1e-6
_MAX_PRICES = 60


class ArmSolution(Protocol):
    """An arm's optimum at one price."""

    @property
    def lower(self) -> float:
        """A certified lower value of the average cost, with the price of the commands."""

    @property
    def command_rate(self) -> float:
        """The optimal policy's commands per slot."""

    def gains(self) -> Floats:
        """By how much a command beats waiting in each state, after its price. Any fixed shape."""


class Arm(Protocol):
    """One kind of sensor, alone.

    Attributes:
        size: Its states, as a measure of the work of one solve.
        can_occur: Flags the entries of the gains whose indices are worth refining. It is broadcast.
    """

    size: int
    can_occur: Flags

    @property
    def highest_price(self) -> float:
        """A price at which no command pays for itself."""

    def solve(self, price: float) -> ArmSolution:
        """The optimum when each command costs `price` more, starting from the last solution."""


class Bandit(NamedTuple):
    """A restless bandit. Sensor i is a copy of `arms[kind_of[i]]`, and every arm has a sensor."""

    arms: Sequence[Arm]
    kind_of: Ints
    limit: float


class PricedBound(NamedTuple):
    """The best bound found, and its price.

    At the two prices of `interval`, the arms want at least and at most the limit on average.
    """

    bound: float
    price: float
    interval: tuple[float, float]


class _Tangent(NamedTuple):
    """L at a price, and the line `intercept + slope · p` that touches it there."""

    value: float
    price: float
    intercept: float
    slope: float


def lagrangian_bound(bandit: Bandit) -> PricedBound:
    """Maximise L over the price."""
    counts, limit = np.bincount(bandit.kind_of), bandit.limit

    def tangent(price: float) -> _Tangent:
        solutions = (arm.solve(price) for arm in bandit.arms)
        cost, rate = (counts @ [(each.lower, each.command_rate) for each in solutions]).tolist()
        return _Tangent(cost - price * limit, price, cost - price * rate, rate - limit)

    best = cheap = dear = tangent(0.0)
    if cheap.slope > 0:
        dear = tangent(max(arm.highest_price for arm in bandit.arms))
    for _ in range(_MAX_PRICES):
        if dear.slope > 0 or cheap.slope <= 0:  # L is highest at an end.
            break
        crossing = (dear.intercept - cheap.intercept) / (cheap.slope - dear.slope)
        price = min(max(crossing, cheap.price), dear.price)
        if cheap.intercept + cheap.slope * price <= best.value * (1 + TOLERANCE):
            break
        trial = tangent(price)
        best = max(best, trial, key=lambda each: each.value)
        cheap, dear = (trial, dear) if trial.slope > 0 else (cheap, trial)
    return PricedBound(best.value, best.price, (cheap.price, dear.price))
