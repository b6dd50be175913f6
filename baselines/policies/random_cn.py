"""random-CN: CN nominates sensors, and a lottery picks among them."""

from eh_aoi_env.baselines.policies.wugc_cn import nominated_by_cn
from eh_aoi_env.baselines.scheduler import BY_LOTTERY, Scheduler
from eh_aoi_env.network import Network


def random_cn(network: Network) -> Scheduler:
    """Command a uniformly random subset of the nominees."""
    return nominated_by_cn(network, BY_LOTTERY)
