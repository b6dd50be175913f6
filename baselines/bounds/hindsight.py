"""The hindsight bound: the least cost of an episode for a node that is told its future.

The node is told every harvest, unless they are i.i.d., and the probabilities that a user's own
request or channel process will give. It sees the battery and the modes of any chains, and may
choose the state in which counting starts. Its optimum follows by backward induction.
docs/bounds.md argues that it is a bound.
"""

import numpy as np

from eh_aoi_env.arrays import Floats
from eh_aoi_env.baselines.solvers.periodic import Slots, play_back
from eh_aoi_env.engine.sample_path import NoiseStream
from eh_aoi_env.keywords import require_handled
from eh_aoi_env.pomdp.chains import as_chain, count_pmf, is_finite, of_counts, paired
from eh_aoi_env.pomdp.sensor import HANDLED, stale_costs
from eh_aoi_env.processes.protocol import Process


def hindsight_cost(stream: NoiseStream, slots: int, warmup: int, price: float) -> float:
    """The least cost per slot, prices included, of the `slots` after an episode's `warmup`."""
    sensor, path = stream.scenario, stream.sample_path(warmup + slots)
    require_handled(sensor, HANDLED, "the hindsight bound")
    energy, requests, channel = sensor.processes
    lowest, harvest = path.harvest[warmup:], np.ones(1)
    if energy is None:
        lowest, harvest = np.zeros(slots, np.int64), np.array(sensor.harvest_pmf)
    request_moves, asked = _told(requests, path.request_prob[warmup:], sensor.num_users)
    channel_moves, arrived = _told(channel, path.success_prob[warmup:], 1)

    modes, capacity = len(request_moves) * len(channel_moves), sensor.battery_capacity
    costs = sensor.weight * sensor.age_costs
    stale = stale_costs(costs)
    problem = Slots(
        lowest=np.repeat(np.minimum(lowest, capacity)[:, None], modes, axis=1),
        harvest=np.tile(harvest, (slots, modes, 1)),
        success=np.tile(arrived[:, :, 1], len(request_moves)),
        request_pmf=np.repeat(asked, len(channel_moves), axis=1),
        fee=np.full((slots, modes), price + sensor.command_cost, float),
        transitions=paired(request_moves, channel_moves),
        filled=np.minimum(np.arange(2 * capacity + len(harvest)), capacity),
        update_cells=sensor.update_energy,
        stale=stale,
        fresh=float(costs[0]),
        min_requests=0,
    )
    values = play_back(problem, slots, np.zeros((modes, capacity + 1, len(stale))))
    return float(values.min()) / slots


def _told(process: Process | None, probabilities: Floats, trials: int) -> tuple[Floats, Floats]:
    """The moves of a process's modes, and the pmf of its count at [slot, mode, count]."""
    if process is not None and is_finite(process, clock=False):
        chain = as_chain(process, False, 1)
        return chain.transitions, np.tile(count_pmf(chain, trials), (len(probabilities), 1, 1))
    return np.ones((1, 1)), of_counts(probabilities, trials)[:, None]
