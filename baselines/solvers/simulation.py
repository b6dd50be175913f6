"""Simulating a scheduler in a compiled loop, on every core.

Episode i follows the same sample path as an environment seeded with `seed + i`.
Memory does not grow with the number of slots.
"""

import operator
import os
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from typing import Any

import numpy as np

from eh_aoi_env.arrays import Flags, Floats
from eh_aoi_env.baselines.interface import TOTALS, Advance
from eh_aoi_env.baselines.scheduler import Scheduler, Scratch, new_scratch, schedule
from eh_aoi_env.dynamics import DELIVERED
from eh_aoi_env.engine import noise
from eh_aoi_env.engine.ages import Ages, AgeTally
from eh_aoi_env.engine.batch import Batch
from eh_aoi_env.engine.compiling import compiled_bare
from eh_aoi_env.engine.intrinsics import on_stack
from eh_aoi_env.engine.kernels import World, advance
from eh_aoi_env.engine.tiles import LANES
from eh_aoi_env.network import Network
from eh_aoi_env.observations import Layout

_WORK_PER_CALL = 500_000  # Sensor-slots. Ctrl-C and progress get their turn between calls.
_ROWS_PER_TASK = 16 * LANES


def simulate(network: Network, policy: Scheduler, **plan: Any) -> Floats:
    """`simulate_sensors`' totals, summed over the sensors: (episodes, `TOTALS`)."""
    return np.asarray(simulate_sensors(network, policy, **plan)[0].sum(axis=1))


def simulate_sensors(
    network: Network,
    policy: Scheduler,
    *,
    episodes: int,
    slots: int,
    warmup: int = 0,
    seed: int = 0,
    advance_by: Advance = lambda share: None,
) -> tuple[Floats, Ages]:
    """`TOTALS` per slot by (episode, sensor), and the ages, in the `slots` after the warm-up.

    `advance_by` is told each further share of the work that is done.
    """
    if len(policy.kind_of) != len(network):
        raise ValueError(f"the policy is for {len(policy.kind_of)} sensors, not {len(network)}")
    threads = cores()
    rounds = -(-episodes // (threads * max(1, _ROWS_PER_TASK // len(network))))
    per_task = -(-episodes // (threads * rounds))
    key, is_cancelled = np.uint64(noise.root_key(seed)), False

    def play(batch: Batch, first: int, left: int, tally: AgeTally | None) -> Floats:
        scratch = new_scratch(policy, batch.copies)
        log = np.empty((min(left, _WORK_PER_CALL // batch.rows + 1), batch.rows), np.bool_)
        while left and not is_cancelled:
            now = min(left, batch.refill(), len(log))
            places = (batch.clock, batch.position)
            _closed_loop(policy, batch.world, *places, key, first, scratch, log[:now])
            batch.clock += now
            left -= now
            if tally is not None:
                tally.add_slots(log[:now])
            advance_by(now * batch.copies / (episodes * (warmup + slots)))
        return np.stack([batch.field(name) for name in TOTALS], axis=-1, dtype=np.float64)

    def run(first: int) -> tuple[Floats, Ages]:
        copies = np.arange(min(per_task, episodes - first))
        batch = Batch(network, len(copies), Layout())
        batch.reset(copies, [seed + first + copy for copy in copies.tolist()])
        before = play(batch, first, warmup, None)
        tally = AgeTally(batch.field("age"))
        return play(batch, first, slots, tally) - before, tally.result()

    with ThreadPoolExecutor(threads) as pool:
        try:
            totals, ages = zip(*pool.map(run, range(0, episodes, per_task)), strict=True)
        finally:
            is_cancelled = True
    return np.concatenate(totals) / slots, reduce(operator.add, ages)


def cores() -> int:
    """The cores that this process may use. NUMBA_NUM_THREADS overrides their number."""
    if "NUMBA_NUM_THREADS" in os.environ:
        return int(os.environ["NUMBA_NUM_THREADS"])
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@compiled_bare
def _closed_loop(
    policy: Scheduler,
    world: World,
    clock: int,
    position: int,
    key: np.uint64,
    first_episode: int,
    scratch: Scratch,
    delivered: Flags,
) -> None:
    """Play a slot for each row of `delivered`, and fill it."""
    slots, rows = delivered.shape
    costs = on_stack(LANES, np.float64)
    for slot in range(slots):
        lots = noise.word(key, np.uint64(clock + slot), noise.LOTTERY)
        schedule(policy, world.tiles, rows // len(policy.kind_of), lots, first_episode, scratch)
        for number in range(len(world.tiles)):
            advance(world, number, rows, position + slot, costs)
            outcomes, own = world.tiles[number].outcome, delivered[slot, number * LANES :]
            for lane in range(min(LANES, len(own))):
                own[lane] = outcomes[lane] == DELIVERED
