"""index: command the sensors that gain most from it, when commands carry the network's price.

At the price p that maximises the Lagrangian bound, each sensor's relaxed problem says what a
command is worth now, before paying p for it and with all later commands priced. That gain is the
index. It equals p exactly in a state whose Whittle index is p, so the two agree on which sensors
deserve a command, and the gain needs one solution instead of one for every price. A place that is
left over goes to any positive gain, with or without a request.
"""

from eh_aoi_env import checks
from eh_aoi_env.baselines.scheduler import BY_TABLE, Scheduler, build_scheduler
from eh_aoi_env.baselines.solvers.pricing import PricedSensors, network_bound
from eh_aoi_env.network import Network


def index_policy(network: Network, *, price: float | None = None) -> Scheduler:
    """The priced-gain policy, by default at the price of the bound."""
    price = network_bound(network).price if price is None else checks.number("price", price)
    tables = []
    for kind, solution in zip(network.kinds, PricedSensors(network).solve(price), strict=True):
        gains = solution.gains(kind.battery_capacity) + price
        tables.append((gains, kind.battery_capacity))
    return build_scheduler(network, BY_TABLE, tables)
