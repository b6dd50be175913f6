"""The proven bounds for a network whose sensors' models are finite."""

import numpy as np

from eh_aoi_env.baselines.bounds.proven import generous_bound
from eh_aoi_env.baselines.solvers import joint
from eh_aoi_env.baselines.solvers.congestion import congestion_bound, is_congested
from eh_aoi_env.baselines.solvers.genie import has_genie_problem
from eh_aoi_env.baselines.solvers.sensor_arms import network_bound
from eh_aoi_env.baselines.solvers.sky_prices import by_mode, sky_prices
from eh_aoi_env.network import Network
from eh_aoi_env.pomdp.sensor import model_of


def proven_network_bound(network: Network, sees_battery: bool, request_only: bool) -> float:
    """The highest of the bounds that apply. docs/networks.md has their arguments."""
    priced = network_bound(network, sees_battery=sees_battery, request_only=request_only)
    if not all(
        model.is_exact and has_genie_problem(model) for model in map(model_of, network.kinds)
    ):
        # One sensor's reports can tell of another's sky, so only fully observed bounds hold.
        return _fully_observed_bound(network, priced.price, request_only)
    if network.is_iid and network.max_updates < len(network) and joint.is_quick(network):
        return max(priced.bound, joint.solve_joint(network, joint.QUICK_WORK).lower)
    if is_congested(network):
        return max(priced.bound, congestion_bound(network, sees_battery))
    return priced.bound


def _fully_observed_bound(network: Network, price: float, request_only: bool) -> float:
    """The Lagrangian of the sensors' generous bounds, at the sky's prices or else at `price`."""
    prices = sky_prices(network, request_only)
    bounds = [
        generous_bound(
            kind,
            price if prices is None else by_mode(prices, model_of(kind)),
            request_only=request_only,
            kinds=len(network.kinds),
        )
        for kind in network.kinds
    ]
    mean_price = price if prices is None else prices.mean()
    return float(np.bincount(network.kind_of) @ bounds - mean_price * network.max_updates)
