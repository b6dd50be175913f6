"""The observations at which a decision map asks an agent."""

from typing import NamedTuple

import numpy as np

from eh_aoi_env import checks
from eh_aoi_env.arrays import Observations
from eh_aoi_env.engine.belief import BeliefObserver
from eh_aoi_env.engine.belief_kernel import OPEN, PLAY
from eh_aoi_env.observations import Layout
from eh_aoi_env.task import Task

MAX_VALUES = 2_000_000
DECISIONS = ("waits", "commands on request", "commands only without a request", "always commands")


class Grid(NamedTuple):
    """The cells of a decision map. A cell's decision has the action in each case as a digit.

    Attributes:
        observations: Shaped (cases, …cells, values).
        fields: Where each cell lies, in flat order.
        labels: A name for each decision.
        references: The policies that are always drawn.
        caption: What else holds in every cell.
    """

    observations: Observations
    fields: dict[str, Observations]
    labels: tuple[str, ...]
    references: tuple[str, ...]
    caption: str = ""


def sensor_grid(task: Task, hour: float) -> Grid:
    """Each (battery, age) after a delivery, with a request and then without, at this `hour`."""
    sensor, layout = task.network.sensors[0], task.layout
    levels = sensor.battery_capacity + task.is_fully_observed
    values = levels * sensor.max_age * layout.width
    checks.size("values in a map", values, MAX_VALUES, "plot a smaller scenario")
    unasked, level, age = np.indices((2, levels, sensor.max_age), np.float32)
    by_level = dict.fromkeys(("inferred", "battery", "reported"), level)
    seen = layout.build(request=1 - unasked, age=age + 1, hour=hour, **by_level)
    if layout.levels:
        observe, hours = BeliefObserver(task.network, levels, layout), np.full(levels, hour)
        for column, idle in enumerate(Layout().build(inferred=level[0].T, age=age[0].T + 1)):
            believed = np.s_[..., layout.belief.start :]
            seen[:, :, column][believed] = observe(idle, PLAY if column else OPEN, hours)[believed]
    battery = "true battery" if task.is_fully_observed else "inferred battery"
    fields = {"age": age[0].ravel() + 1, battery: level[0].ravel()}
    when = f" at {int(hour):02}:{int(hour % 1 * 60):02}" * layout.time_of_day
    return Grid(seen, fields, DECISIONS, ("cn", "pbsi-opt"), when)
