"""WUGC-CN: CN nominates sensors, and a competition picks among them."""

from eh_aoi_env.baselines.policies.cn import cn
from eh_aoi_env.baselines.scheduler import BY_GAIN, BY_PRINTED_GAIN, Scheduler, build_scheduler
from eh_aoi_env.network import Network


def wugc_cn(network: Network, *, printed_omega: bool = False) -> Scheduler:
    """Command the nominees with the highest weighted update gains.

    The probability ω of a delivery uses τ(Δ, D). With `printed_omega` it uses D, as the paper
    prints it, which starves a sensor whose last delivery emptied its battery.
    """
    return nominated_by_cn(network, BY_PRINTED_GAIN if printed_omega else BY_GAIN)


def nominated_by_cn(network: Network, rule: int) -> Scheduler:
    """CN's nominees, ranked by a scheduler's `rule`."""
    return build_scheduler(network, rule, [cn(kind).command for kind in network.kinds])
