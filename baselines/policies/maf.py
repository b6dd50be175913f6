"""MAF: maximum age first."""

import numpy as np

from eh_aoi_env.baselines.scheduler import BY_AGE, Scheduler, build_scheduler
from eh_aoi_env.network import Network


def maf(network: Network) -> Scheduler:
    """Command the `max_updates` sensors with the highest unclipped ages, requested or not."""
    everyone = np.ones((2, 1, 1))
    return build_scheduler(network, BY_AGE, [everyone] * len(network.kinds))
