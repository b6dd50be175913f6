"""OFT re-tuned by simulation, for conditions that are not i.i.d.

Every pair of thresholds is screened on a few episodes, and the best hundred are compared on many.
The episodes have their own keys, so no seed that scores an agent has been seen here.
"""

import math

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.arrays import Floats
from eh_aoi_env.baselines.table import Table, age_thresholds
from eh_aoi_env.dynamics import Constants, run_slot
from eh_aoi_env.engine import noise
from eh_aoi_env.engine.compiling import compiled
from eh_aoi_env.engine.sample_path import NoiseStream
from eh_aoi_env.scenario import Scenario

_SCREENING_EPISODES, _EPISODES, _FINALISTS = 8, 128, 100
_BLOCKS = 10
_MAX_THRESHOLDS = 64  # Beyond this many ages, they are spread geometrically.


def oft_tuned(scenario: Scenario) -> Table:
    """The pair of age thresholds that simulates best under the scenario's own processes."""
    ages: NDArray[np.number] = np.arange(1, scenario.max_age + 1)
    if len(ages) > _MAX_THRESHOLDS:
        ages = np.unique(np.geomspace(1, scenario.max_age, _MAX_THRESHOLDS).round())
    choices = [math.inf, *ages]
    pairs = np.array([(asked, unasked) for unasked in choices for asked in choices])

    episodes, sensors = [], []
    for key in noise.Episode.of(-1).keys(_EPISODES):
        stream = NoiseStream(scenario, key, key)
        sensors.append((stream.scenario.weight, stream.scenario.command_cost))
        episodes.append(np.hstack([stream.next_block()[:3] for _ in range(_BLOCKS)]).T)
    sample_paths = np.array(episodes, dtype=np.int16)

    costs = np.array(scenario.age_costs)  # A tuple would be compiled anew for every length.
    sensor = scenario.constants._replace(age_costs=costs)  # type: ignore[arg-type]

    def total_costs(candidates: Floats, count: int) -> Floats:
        totals = np.zeros(len(candidates))
        for sample_path, (weight, price) in zip(sample_paths[:count], sensors, strict=False):
            drawn = sensor._replace(weight=weight, command_cost=price)
            _add_costs(candidates, sample_path, drawn, totals)
        return totals

    screened = total_costs(pairs, _SCREENING_EPISODES)
    finalists = pairs[np.argsort(screened, kind="stable")[:_FINALISTS]]
    return age_thresholds(*finalists[total_costs(finalists, _EPISODES).argmin()])


@compiled
def _add_costs(
    pairs: Floats, sample_path: NDArray[np.int16], sensor: Constants, totals: Floats
) -> None:
    """`sample_path[slot]` holds the harvest, the channel and the next requests of one episode."""
    for index in range(len(pairs)):
        battery, age, request, total = sensor.capacity // 2, 1, 0, 0.0
        for slot in range(len(sample_path)):
            command = age >= pairs[index, 0 if request else 1]
            harvest, channel_up = sample_path[slot, 0], sample_path[slot, 1]
            inferred = sensor.update_energy  # This spares the AoFBL, which thresholds do not read.
            battery, _, age, _, _, _, _, cost = run_slot(
                battery, inferred, age, 0.0, 0, request, command, harvest, channel_up, sensor
            )
            request, total = sample_path[slot, 2], total + cost
        totals[index] += total
