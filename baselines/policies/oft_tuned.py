"""OFT re-tuned by simulation, for conditions that are not i.i.d.

Every pair of thresholds is screened on a few episodes, and the best hundred are compared on many.
The episodes have their own keys, so no seed that scores an agent has been seen here.
"""

import math

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.baselines.solvers.common import Floats
from eh_aoi_env.baselines.table import Table, age_thresholds
from eh_aoi_env.dynamics import Constants, run_slot
from eh_aoi_env.engine import luck
from eh_aoi_env.engine.compiling import compiled
from eh_aoi_env.engine.tape import Tape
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

    episodes = []
    for key in luck.sensor_keys([luck.root_key(-1)], [0], _EPISODES)[0].tolist():
        tape = Tape(scenario, key, key, with_hours=False)
        episodes.append(np.hstack([tape.next_block()[:3] for _ in range(_BLOCKS)]).T)
    fortunes = np.array(episodes, dtype=np.int16)

    screened = _total_costs(pairs, fortunes[:_SCREENING_EPISODES], scenario.constants)
    finalists = pairs[np.argsort(screened, kind="stable")[:_FINALISTS]]
    return age_thresholds(
        *finalists[_total_costs(finalists, fortunes, scenario.constants).argmin()]
    )


@compiled
def _total_costs(pairs: Floats, fortunes: NDArray[np.int16], sensor: Constants) -> Floats:
    """`fortunes[episode, slot]` holds the harvest, the channel and the next request."""
    totals = np.zeros(len(pairs))
    for index in range(len(pairs)):
        for fortune in fortunes:
            battery, age, request, total = sensor.capacity // 2, 1, 0, 0.0
            for slot in range(len(fortune)):
                command = age >= pairs[index, 1 - request]
                harvest, channel_up = fortune[slot, 0], fortune[slot, 1]
                battery, _, age, _, _, _, _, cost = run_slot(
                    battery, 1, age, 0.0, 0, request, command, harvest, channel_up, sensor
                )
                request = fortune[slot, 2]
                total += cost
            totals[index] += total
    return totals
