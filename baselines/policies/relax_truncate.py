"""relax-truncate: each sensor follows its own optimum at the network's price.

A lottery cuts any excess over the limit. At the price itself some sensors are indifferent between
two policies, and only a mixture of them meets the limit on average. So a share of the sensors
follow the optimum at a slightly lower price, and the rest that at a slightly higher one.
"""

import numpy as np

from eh_aoi_env.arrays import Floats, Ints
from eh_aoi_env.baselines.scheduler import BY_LOTTERY, Scheduler, build_scheduler
from eh_aoi_env.baselines.solvers.pricing import Bandit, PricedBound
from eh_aoi_env.baselines.solvers.sensor_arms import bandit_of, network_bound
from eh_aoi_env.network import Network


def relax_truncate(network: Network) -> Scheduler:
    """Command a uniformly random subset of the sensors whose own optimum commands."""
    tables, table_of = mixed_gains(bandit_of(network), network_bound(network))
    return build_scheduler(network, BY_LOTTERY, tables, table_of)


def mixed_gains(bandit: Bandit, bound: PricedBound) -> tuple[list[Floats], Ints]:
    """The arms' gains at the lower price and then at the higher, and which each sensor follows."""
    solutions = [arm.solve(price) for price in bound.interval for arm in bandit.arms]
    rates = np.reshape([each.command_rate for each in solutions], (2, -1))
    eager, sparing = rates[:, bandit.kind_of]
    extra = eager - sparing
    is_sparing = np.cumsum(extra) - extra / 2 > bandit.limit - sparing.sum()
    return [each.gains() for each in solutions], bandit.kind_of + len(bandit.arms) * is_sparing
