"""The foresight bound: the least cost of an episode for a node that is told its future.

The node is told every harvest, unless they are i.i.d., and the chances that a user's own request or
channel process will give. It sees the battery and the modes of any chains, and may choose the state
in which counting starts. Its optimum follows by backward induction. docs/bounds.md argues
that it is a bound.
"""

import numpy as np

from eh_aoi_env.baselines.solvers.common import Floats
from eh_aoi_env.baselines.solvers.periodic import Slots, play_back
from eh_aoi_env.engine.sample_path import sample_path
from eh_aoi_env.pomdp.chains import as_chain, count_law, is_finite, memoryless, of_counts, paired
from eh_aoi_env.pomdp.sensor import stale_costs
from eh_aoi_env.processes.protocol import Process, draw_checked
from eh_aoi_env.scenario import Scenario


def hindsight_cost(
    sensor: Scenario, key: int, shared_key: int, slots: int, warmup: int, price: float
) -> float:
    """The least cost per slot, prices included, after the warm-up of the episode with `key`."""
    energy, requests, channel = (sensor := sensor.drawn(key)).processes
    lowest, harvest = np.zeros(slots, np.int64), np.array(sensor.harvest_pmf)
    if energy is not None:
        path = sample_path(sensor, key, warmup + slots, shared_key=shared_key)
        lowest, harvest = np.asarray(path.harvest[warmup:], np.int64), np.ones(1)
    window = (slots, warmup)
    request_moves, asked = _told(requests, sensor.request_prob, sensor.num_users, [key, 1], *window)
    channel_moves, arrived = _told(channel, sensor.success_prob, 1, [key, 2], *window)

    modes, capacity = len(request_moves) * len(channel_moves), sensor.battery_capacity
    costs = sensor.weight * sensor.age_costs
    stale = stale_costs(costs)
    problem = Slots(
        lowest=np.repeat(np.minimum(lowest, capacity)[:, None], modes, axis=1),
        harvest=np.tile(harvest, (slots, modes, 1)),
        success=np.tile(arrived[:, :, 1], len(request_moves)),
        request_law=np.repeat(asked, len(channel_moves), axis=1),
        transitions=paired(request_moves, channel_moves),
        filled=np.minimum(np.arange(2 * capacity + len(harvest)), capacity),
        update_cells=sensor.update_energy,
        stale=stale,
        fresh=float(costs[0]),
        fee=price + sensor.command_cost,
        fewest=0,
    )
    return (
        float(play_back(problem, slots, np.zeros((modes, capacity + 1, len(stale)))).min()) / slots
    )


def _told(
    process: Process | None, chance: float, trials: int, seed: list[int], slots: int, warmup: int
) -> tuple[Floats, Floats]:
    """The moves of a process's modes, and the law of its count at [slot, mode, count]."""
    if process is None or is_finite(process, clock=False):
        chain = memoryless(chance, 1) if process is None else as_chain(process, False, 1)
        return chain.transitions, np.tile(count_law(chain, trials), (slots, 1, 1))
    rng = np.random.default_rng(seed)
    chances = draw_checked(process, rng, process.start(rng), warmup + slots, 1.0)[0][warmup:]
    return np.ones((1, 1)), of_counts(chances, trials)[:, None]
