"""relax-truncate: each sensor follows its own optimum at the network's price.

A lottery cuts any excess over the limit. At the price itself some sensors are indifferent between
two policies, and only a mixture of them meets the limit on average. So a share of the sensors
follow the optimum at a slightly lower price, and the rest that at a slightly higher one.
"""

import numpy as np

from eh_aoi_env.baselines.scheduler import BY_LOT, Scheduler, build_scheduler
from eh_aoi_env.baselines.solvers.pricing import PricedSensors, network_bound
from eh_aoi_env.network import Network


def relax_truncate(network: Network) -> Scheduler:
    """Command a uniformly random subset of the sensors whose own optimum commands."""
    sensors, tables, rates = PricedSensors(network), [], []
    for price in network_bound(network).bracket:
        solutions = sensors.solve(price)
        rates.append(np.array([each.command_rate for each in solutions])[network.kind_of])
        for kind, each in zip(network.kinds, solutions, strict=True):
            tables.append((each.gains(kind.battery_capacity), kind.battery_capacity))
    eager, sparing = rates
    extra = eager - sparing
    is_sparing = np.cumsum(extra) - extra / 2 > network.max_updates - sparing.sum()
    table_of = network.kind_of + len(network.kinds) * is_sparing
    return build_scheduler(network, BY_LOT, tables, table_of)
