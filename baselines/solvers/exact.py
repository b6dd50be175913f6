"""The exact long-run cost of a table policy, and its age's distribution, with no simulation.

The averages are those from the environments' start. They are exact up to rounding.
"""

import math
from dataclasses import InitVar, dataclass
from functools import cached_property

import numpy as np

from eh_aoi_env.arrays import Floats
from eh_aoi_env.baselines.solvers.renewals import (
    COMMANDS,
    COST,
    DELIVERIES,
    SENT,
    STALLED,
    Renewals,
)
from eh_aoi_env.baselines.table import Table
from eh_aoi_env.pomdp.sensor import has_finite_model, model_of
from eh_aoi_env.scenario import Scenario

MAX_LISTED_AGES = 2**16
_MAX_LISTING_WORK = 1e9
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class ExactCost:
    """Long-run averages per slot. The ages are worked out when they are first asked for.

    What a kind of problem does not measure is NaN.
    """

    cost: float
    command_rate: float
    wasted_rate: float = math.nan  # Commands that brought no delivery.
    overflow_rate: float = math.nan  # Energy lost to a full battery.
    stall_probability: float = math.nan  # The probability that the policy stops for good.
    chain: InitVar[Renewals | None] = None

    def __post_init__(self, chain: Renewals | None) -> None:
        self.__dict__["_chain"] = chain

    @property
    def survival(self) -> Floats:
        """Entry d is the share of slots that end with the unclipped age above d.

        The last entry serves every higher d. It is NaN if the tail is too long to list.
        """
        return self._ages[0]

    @property
    def mean_age(self) -> float:
        """The mean unclipped age: infinite if deliveries can cease, NaN if it is not known."""
        return self._ages[1]

    @property
    def peak_age(self) -> float:
        """The mean age at the start of a slot that delivers. NaN if deliveries surely cease."""
        return self._ages[2]

    @cached_property
    def _ages(self) -> tuple[Floats, float, float]:
        chain: Renewals | None = self.__dict__["_chain"]
        if chain is None:  # A system has no ages.
            return np.full(1, math.nan), math.nan, math.nan
        if not (deliveries := chain.averages[DELIVERIES]):
            return np.ones(1), math.inf, math.nan
        rates = chain.rates()
        rates[len(chain.run.entry) :] = 0.0  # Without a tail, every cycle starts at a delivery.
        longest, ages = min(MAX_LISTED_AGES, _MAX_LISTING_WORK / chain.run.work), 128
        while True:
            ages *= 4
            shares = chain.visits(rates, ages + 1, whole=False)[:-1, 0, 0]
            if shares[-1] * ages < _NEGLIGIBLE or ages >= longest:
                break
        survival = np.maximum(1 - np.append(0.0, shares.cumsum()), 0.0)
        if shares[-1] * ages >= _NEGLIGIBLE:
            mean = math.inf if self.stall_probability else _extrapolated(shares, survival)
            return np.append(survival, math.nan), mean, (1 - self.stall_probability) / deliveries
        ceased = max(self.stall_probability, survival[-1] if survival[-1] > 1e-9 else 0.0)
        above = shares[::-1].cumsum()[::-1]
        survival = np.append(np.minimum(above[above > _NEGLIGIBLE] + ceased, 1.0), ceased)
        return survival, math.inf if ceased else float(above.sum()), (1 - ceased) / deliveries


def _extrapolated(shares: Floats, survival: Floats) -> float:
    """The mean age, if the probability of a delivery has settled by the last ages."""
    earlier, hazard = (shares[age] / survival[age] for age in (len(shares) // 2, len(shares) - 1))
    beyond = survival[-1] / hazard
    mean = float(survival[:-1].sum() + beyond)
    return mean if abs(earlier / hazard - 1) * beyond <= 1e-6 * mean else math.nan


def is_exact(scenario: Scenario) -> bool:
    """Whether every process is i.i.d. or a Markov chain, with whole units and with no `ranges`."""
    if scenario.is_iid or not has_finite_model(scenario):
        return scenario.is_iid
    model = model_of(scenario)
    return model.is_exact and model.phases == model.grain == 1


def exact_cost(scenario: Scenario, table: Table) -> ExactCost:
    """The averages of a table on the built-in sensor. See `kinds.exact_cost`."""
    if not is_exact(scenario):
        raise ValueError(
            "exact costs need i.i.d. or Markov processes, whole units of energy and no ranges: "
            "use evaluate, or pass scenario.iid"
        )
    chain = Renewals(model_of(scenario), table)
    averages = chain.averages.tolist()
    return ExactCost(
        cost=averages[COST],
        command_rate=averages[COMMANDS],
        wasted_rate=max(averages[COMMANDS] - averages[DELIVERIES], 0.0),
        overflow_rate=max(scenario.mean_harvest - scenario.update_energy * averages[SENT], 0.0),
        stall_probability=averages[STALLED],
        chain=chain,
    )
