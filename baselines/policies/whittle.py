"""whittle: command the sensors with the highest positive Whittle indices.

A sensor's battery is hidden, so the index is that of its relaxed problem, in which every command
reveals the battery. In the classic network nothing is hidden, and it is the usual index.
"""

import numpy as np

from eh_aoi_env import checks
from eh_aoi_env.baselines.scheduler import BY_TABLE, Scheduler, build_scheduler
from eh_aoi_env.baselines.solvers.common import cached_few
from eh_aoi_env.baselines.solvers.indices import Indices, whittle_indices
from eh_aoi_env.baselines.solvers.pricing import PricedSensors, highest_price
from eh_aoi_env.network import Network

FEWEST_SOLVES, MOST_SOLVES = 32, 300  # For each kind of sensor.
MAX_WORK = 2e8  # States times solves.
_USUAL_WORK = 3e7
_OVERHEAD = 5_000  # What a solve costs besides, in states.


def whittle(network: Network) -> Scheduler:
    """Whittle's index policy."""
    pairs = zip(_indices(network), network.kinds, strict=True)
    return build_scheduler(network, BY_TABLE, [(i.table, k.battery_capacity) for i, k in pairs])


def indexability(network: Network) -> tuple[str, ...]:
    """A note, if some sensors are not indexable."""
    count = np.bincount(network.kind_of) @ [not each.is_indexable for each in _indices(network)]
    note = f"{count} of the sensors are not indexable: each state has its highest crossing price"
    return (note,) if count else ()


@cached_few
def _indices(network: Network) -> list[Indices]:
    problems = PricedSensors(network).problems
    states = sum(len(each.stale) * each.arrives.size + _OVERHEAD for each in problems)
    remedy = "use fewer distinct sensors, or the policy index"
    checks.size("states to solve for Whittle indices", states * FEWEST_SOLVES, MAX_WORK, remedy)
    solves = int(np.clip(_USUAL_WORK / states, FEWEST_SOLVES, MOST_SOLVES))
    return [
        whittle_indices(problem, kind.battery_capacity, highest_price(kind), solves)
        for kind, problem in zip(network.kinds, problems, strict=True)
    ]
