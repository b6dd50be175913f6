"""Simulating a scheduler in a compiled loop, on every core.

Episode i has the luck of an environment seeded with `seed + i`, and follows the same trajectory.
Memory does not grow with the number of slots.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.baselines.scheduler import Scheduler, Scratch, new_scratch, schedule
from eh_aoi_env.baselines.solvers.common import Floats
from eh_aoi_env.engine import luck
from eh_aoi_env.engine.batch import Batch
from eh_aoi_env.engine.compiling import compiled
from eh_aoi_env.engine.kernels import LANES, Tiles, advance
from eh_aoi_env.network import Network
from eh_aoi_env.observations import Layout

TOTALS = ("cost", "commands", "wasted", "overflow", "dropped")
_WORK_PER_CALL = 5_000_000  # Sensor-slots. Ctrl-C and progress get their turn between calls.


def simulate(
    network: Network,
    policy: Scheduler,
    *,
    episodes: int,
    slots: int,
    warmup: int = 0,
    seed: int = 0,
    advance_by: Callable[[float], Any] = lambda share: None,
) -> Floats:
    """Each episode's `TOTALS` per slot, summed over sensors, in the `slots` after the warm-up.

    `advance_by` is told each further share of the work that is done.
    """
    if len(policy.kind_of) != len(network):
        raise ValueError(f"the policy is for {len(policy.kind_of)} sensors, not {len(network)}")
    threads = cores()
    per_task = max(1, min(-(-episodes // threads), LANES // len(network)))
    key, is_cancelled = np.uint64(luck.root_key(seed)), False

    def run(first: int) -> Floats:
        copies = np.arange(min(per_task, episodes - first))
        batch = Batch(network, len(copies), Layout())
        batch.reset(copies, [seed + first + copy for copy in copies.tolist()])
        world = (batch.tiles, batch.thresholds, batch.tape)
        marks, scratch = [], new_scratch(len(network), len(copies))
        for left in (warmup, slots):
            while left and not is_cancelled:
                now = min(left, batch.slots_on_tape, _WORK_PER_CALL // batch.rows + 1)
                _closed_loop(policy, *world, len(copies), key, first, now, scratch)
                batch.wind()
                left -= now
                advance_by(now * len(copies) / (episodes * (warmup + slots)))
            marks.append(np.array([batch.field(name).sum(axis=1) for name in TOTALS], dtype=float))
        return np.asarray((marks[1] - marks[0]).T / slots)

    with ThreadPoolExecutor(threads) as pool:
        try:
            return np.vstack(list(pool.map(run, range(0, episodes, per_task))))
        finally:
            is_cancelled = True


def cores() -> int:
    """The cores that this process may use. NUMBA_NUM_THREADS overrides their number."""
    if "NUMBA_NUM_THREADS" in os.environ:
        return int(os.environ["NUMBA_NUM_THREADS"])
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@compiled
def _closed_loop(
    policy: Scheduler,
    tiles: Tiles,
    thresholds: NDArray[np.uint64],
    tape: NDArray[np.uint16],
    copies: int,
    key: np.uint64,
    first_episode: int,
    slots: int,
    scratch: Scratch,
) -> None:
    size = len(policy.kind_of)
    for _ in range(slots):
        lots = luck.word(key, tiles[0].slot[0] - np.uint64(1), luck.LOTTERY)
        schedule(policy, tiles, copies, lots, first_episode, scratch)
        for number in range(len(tiles)):
            advance(tiles, thresholds, tape, number, copies * size)
