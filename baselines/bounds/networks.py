"""The proven bounds for a network whose sensors' models are finite."""

import numpy as np

from eh_aoi_env.baselines.bounds.proven import generous_bound
from eh_aoi_env.baselines.solvers import joint
from eh_aoi_env.baselines.solvers.congestion import congestion_bound, is_congested
from eh_aoi_env.baselines.solvers.genie import has_genie_problem
from eh_aoi_env.baselines.solvers.sensor_arms import network_bound
from eh_aoi_env.network import Network
from eh_aoi_env.pomdp.sensor import model_of


def proven_network_bound(network: Network, sees_battery: bool, request_only: bool) -> float:
    """The highest of the bounds that apply. docs/networks.md has their arguments."""
    priced = network_bound(network, sees_battery=sees_battery, request_only=request_only)
    if not all(
        model.is_exact and has_genie_problem(model) for model in map(model_of, network.kinds)
    ):
        # One sensor's reports can tell of another's sky, so only fully observed bounds hold.
        bounds = [
            generous_bound(kind, priced.price, request_only=request_only, kinds=len(network.kinds))
            for kind in network.kinds
        ]
        return float(np.bincount(network.kind_of) @ bounds) - priced.price * network.max_updates
    if network.is_iid and network.max_updates < len(network) and joint.is_quick(network):
        return max(priced.bound, joint.solve_joint(network, joint.QUICK_WORK).lower)
    if is_congested(network):
        return max(priced.bound, congestion_bound(network, sees_battery))
    return priced.bound
