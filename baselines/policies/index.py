"""index: command the sensors that gain most from it, when commands carry the network's price.

At the price p that maximises the Lagrangian bound, each sensor's genie-aided problem says what a
command is worth now, before paying p for it and with all later commands priced. That gain is the
index. It equals p exactly in a state whose Whittle index is p, so the two agree on which sensors
deserve a command, and the gain needs one solution instead of one for every price. A place that is
left over goes to any positive gain, with or without a request.
"""

from eh_aoi_env import checks
from eh_aoi_env.arrays import Floats
from eh_aoi_env.baselines.scheduler import BY_TABLE, Scheduler, build_scheduler
from eh_aoi_env.baselines.solvers.pricing import Bandit
from eh_aoi_env.baselines.solvers.sensor_arms import bandit_of, network_bound
from eh_aoi_env.network import Network


def index_policy(network: Network, *, price: float | None = None) -> Scheduler:
    """The priced-gain policy, by default at the price of the bound."""
    price = network_bound(network).price if price is None else checks.number("price", price)
    return build_scheduler(network, BY_TABLE, priced_gains(bandit_of(network), price))


def priced_gains(bandit: Bandit, price: float) -> list[Floats]:
    """For each arm, what a command gains in each state before its `price` is paid."""
    return [arm.solve(price).gains() + price for arm in bandit.arms]
