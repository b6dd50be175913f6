"""max-weight: command the sensors whose commands most lower a Lyapunov function.

A sensor of age h adds h · f(h) / 2 to the function for each request, where f is its weighted age
cost. Its weight is what a command takes off that in expectation, less `command_cost`. In the
classic network that is half of αξ · h · (h + 2).
"""

import numpy as np

from eh_aoi_env.baselines.scheduler import BY_TABLE, Scheduler, build_scheduler
from eh_aoi_env.baselines.solvers.relaxation import gain_table
from eh_aoi_env.baselines.solvers.sensor_arms import sensor_arms
from eh_aoi_env.network import Network


def max_weight(network: Network) -> Scheduler:
    """Command the highest positive weights."""
    tables = []
    for problem in (arm.problem for arm in sensor_arms(network)):
        next_age = np.arange(len(problem.stale)) + 2
        drift = problem._replace(stale=next_age * problem.stale / 2, fresh=problem.fresh / 2)
        horizon, nodes = problem.arrives.shape
        fee = np.broadcast_to(-problem.command_cost, (len(next_age), horizon, 1, nodes))
        tables.append(gain_table(drift, fee))
    return build_scheduler(network, BY_TABLE, tables)
