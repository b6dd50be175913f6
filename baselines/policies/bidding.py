"""The planner of a small i.i.d. network: each sensor bids what it would pay for the one command.

`index` values a command as if every later one could be had at the network's price. With few
sensors the going price swings, so here it follows a Markov chain around that price. A state's bid
is the price at which commanding there just pays. A price that never moved would give Whittle's
index, and one that returned at once the priced gain. The chain is a rule of thumb, so a short
simulation chooses among these bids, `index`, `max-weight` and `whittle`.
"""

from contextlib import suppress

import numpy as np

from eh_aoi_env.baselines.policies.index import index_policy
from eh_aoi_env.baselines.policies.max_weight import max_weight
from eh_aoi_env.baselines.policies.whittle import whittle
from eh_aoi_env.baselines.scheduler import BY_TABLE, Scheduler, build_scheduler
from eh_aoi_env.baselines.solvers.moving_price import Tariff, solve_moving
from eh_aoi_env.baselines.solvers.relaxation import gain_table
from eh_aoi_env.baselines.solvers.sensor_arms import network_bound, sensor_arms
from eh_aoi_env.baselines.solvers.simulation import simulate
from eh_aoi_env.caching import cached_few
from eh_aoi_env.checks import TooLargeError
from eh_aoi_env.network import Network

_LEVELS = np.linspace(-2.4, 2.4, 9)  # In standard deviations.
_MEAN, _SPREAD = 1.08, 0.28  # Over the network's price.
_MEMORY = 0.45  # In slots for each sensor.
_TRIAL = {"episodes": 64, "slots": 10_000, "warmup": 500, "seed": 2**100}  # Never a score's seed.


@cached_few
def bidding(network: Network) -> Scheduler:
    """Command the highest positive bid, in a network that `is_congested`."""
    policies = [_moving_bids(network), index_policy(network), max_weight(network)]
    with suppress(TooLargeError):
        policies.append(whittle(network))
    return min(policies, key=lambda policy: simulate(network, policy, **_TRIAL)[:, 0].mean())


def _moving_bids(network: Network) -> Scheduler:
    price, decay = network_bound(network).price, np.exp(-1 / (_MEMORY * len(network)))
    prices = price * _MEAN * (1 + _SPREAD * _LEVELS)
    moves = np.exp(-((_LEVELS - decay * _LEVELS[:, None]) ** 2) / (2 * (1 - decay**2)))
    moves /= moves.sum(axis=1, keepdims=True)
    tariff = Tariff(np.zeros((1, len(prices))), moves[None], prices, moves, moves)

    tables = []
    for arm in sensor_arms(network):
        _, advantages = solve_moving(arm.solve(price), tariff)
        net = np.array([gain_table(arm.problem, each) for each in advantages])
        last = np.clip((net > 0).sum(axis=0) - 1, 0, len(prices) - 2)
        before, after = (np.take_along_axis(net, last[None] + step, 0)[0] for step in (0, 1))
        share = np.clip(before / np.maximum(before - after, 1e-100), 0.0, 1.0)
        # Beyond the ends of the chain, the bid is the gain at the nearer end.
        tables.append((1 - share) * (prices[last] + before) + share * (prices[last + 1] + after))
    return build_scheduler(network, BY_TABLE, tables)
