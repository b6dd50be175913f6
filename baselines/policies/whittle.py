"""whittle: command the sensors with the highest positive Whittle indices.

A sensor's battery is hidden, so the index is that of its genie-aided problem, in which every
command reveals the battery. In the classic network nothing is hidden, and it is the usual index.
"""

import numpy as np

from eh_aoi_env.baselines.scheduler import BY_TABLE, Scheduler, build_scheduler
from eh_aoi_env.baselines.solvers.indices import Indices, whittle_indices
from eh_aoi_env.baselines.solvers.sensor_arms import sensor_arms
from eh_aoi_env.caching import cached_few
from eh_aoi_env.network import Network


def whittle(network: Network) -> Scheduler:
    """Whittle's index policy."""
    return build_scheduler(network, BY_TABLE, [each.table for each in _indices(network)])


def indexability(network: Network) -> tuple[str, ...]:
    """A note, if some sensors are not indexable."""
    count = np.bincount(network.kind_of) @ [not each.is_indexable for each in _indices(network)]
    note = f"{count} of the sensors are not indexable: each state has its highest crossing price"
    return (note,) if count else ()


@cached_few
def _indices(network: Network) -> list[Indices]:
    return whittle_indices(sensor_arms(network))
