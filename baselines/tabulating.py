"""Asking a built-in sensor's memoryless rule on a grid: for a table, a map, or to find a stall."""

from typing import Any

import numpy as np

from eh_aoi_env import checks
from eh_aoi_env.arrays import Floats, Observations
from eh_aoi_env.baselines.interface import Decide, Grid
from eh_aoi_env.baselines.table import Table
from eh_aoi_env.engine.belief import BeliefObserver
from eh_aoi_env.engine.belief_kernel import OPEN, PLAY
from eh_aoi_env.observations import Layout
from eh_aoi_env.task import Task

MAX_DECISIONS = 20_000_000
_SINCE_FAILURE = (1, 2, 3, 5, 10, 20, 50)
_AOFBLS = (1.0, 1.5, 3.0, 10.0, 30.0, 300.0)
_PROBED_AGES, _PROBED_LEVELS = 500, 64
Columns = dict[str, Any]
MAX_MAP_VALUES = 2_000_000
DECISIONS = ("waits", "commands on request", "commands only without a request", "always commands")


def table_of(rule: Decide, task: Task, ages: int | None) -> Table:
    """The table that acts as `rule` does, checked on a grid of all else and at far higher ages."""
    sensor, kind = task.network.sensors[0], task.layout.kind
    if task.is_network or task.layout.time_of_day or kind not in ("pbsi", "ebsi", "nbsi"):
        raise ValueError(
            "a table reads one sensor's 'pbsi', 'ebsi' or 'nbsi' observation, with no time of day"
        )
    ages = 4 * sensor.max_age if ages is None else checks.whole("ages", ages)

    def decide(columns: Columns) -> Floats:
        observations = task.layout.build(**columns)
        return rule(observations.reshape(-1, task.layout.width)).reshape(observations.shape[:-1])

    highest = sensor.battery_capacity - sensor.update_energy * (kind == "pbsi")
    levels, waits = 1 if kind == "nbsi" else highest + 1, min(sensor.max_age, ages)
    needed = (sensor.num_users + 1) * ages * (levels * (1 + len(_SINCE_FAILURE)) + 7 * waits)
    checks.size("decisions to tabulate", needed, MAX_DECISIONS, "pass fewer ages")

    request = np.arange(sensor.num_users + 1)[:, None, None]
    level, since = np.arange(levels)[:, None], np.arange(1, waits + 1)[:, None]
    age = np.arange(1, ages + 1)
    beyond = np.unique(np.geomspace(ages + 1, ages + 1e7, 100).round())
    trusted: Columns = {"request": request, "inferred": level, "battery": level, "age": age}
    command = decide(trusted)
    trials = [trusted | {"age": beyond}]
    tables = [Table(command, levels, "true" if kind == "ebsi" else "inferred")]
    if kind == "pbsi":
        # A failure comes after the last delivery, so the age is above the slots since it.
        failed = {"request": request, "age": np.maximum(age, since + 1), "since_failure": since}
        both = np.concatenate([command, decide(failed | {"aofbl": since})], axis=1)
        while both.shape[1] > levels + 1 and _is_spare(both, levels):
            both = both[:, :-1]
        tables += [Table(both, levels, memory) for memory in ("inferred", "noiseless")]
        trials += [failed | {"aofbl": since - 1 + first} for first in _AOFBLS]
        trials += [trusted | {"age": age + each, "since_failure": each} for each in _SINCE_FAILURE]
        trials += [
            {"request": request, "age": beyond + 1, "since_failure": beyond, "aofbl": beyond}
        ]

    answers = [(dict.fromkeys(task.layout.columns, 0) | each, decide(each)) for each in trials]
    for table in tables:
        if all((table.chances(_whole(seen)) == actions).all() for seen, actions in answers):
            return table
    if (tables[0].chances(_whole(answers[0][0])) != answers[0][1]).any():
        raise ValueError(f"the rule still changes beyond age {ages}, or is random: pass more ages")
    raise ValueError(
        "a table cannot hold the rule: it is random, reads the value of the AoFBL, or weighs a "
        "failure together with the inferred battery"
    )


def _is_spare(command: Floats, levels: int) -> bool:
    """Whether the last row says what the one before it does, at the ages that it can meet."""
    since = command.shape[1] - levels
    return bool((command[:, -1, since:] == command[:, -2, since:]).all())


def _whole(columns: Columns) -> Columns:
    return dict(zip(columns, np.broadcast_arrays(*columns.values()), strict=True))


def stall_probes(task: Task) -> dict[str, Observations]:
    """For each state of the battery, observations at many very high ages.

    They find traps too rare for a simulation to meet.
    """
    sensor, kind = task.network.sensors[0], task.layout.kind
    steps, highest = np.arange(2 * _PROBED_AGES), sensor.battery_capacity - sensor.update_energy
    waited = 10 * sensor.max_age + steps // 2
    levels = np.unique(np.linspace(0, highest, _PROBED_LEVELS).round().astype(np.int64))
    failed = {"age": waited + sensor.max_age, "aofbl": waited, "since_failure": waited}
    by_kind: dict[str, dict[str, Columns]] = {
        "nbsi": {"any battery": {}},
        "ebsi": {"a full battery": {"battery": sensor.battery_capacity}},
        "raw": {f"reported battery {level}": {"reported": level} for level in levels},
        "pbsi": {f"inferred battery {level}": {"inferred": level} for level in levels},
    }
    by_kind["pbsi"]["inferred battery 0 after a failure"] = failed
    old = {"request": steps % 2 * sensor.num_users, "age": waited, "hour": steps * 0.37 % 24}
    return {name: task.layout.build(**old | own) for name, own in by_kind.get(kind, {}).items()}


def sensor_grid(task: Task, hour: float) -> Grid:
    """Each (battery, age) after a delivery, with a request and then without, at this `hour`."""
    sensor, layout = task.network.sensors[0], task.layout
    levels = sensor.battery_capacity + task.is_fully_observed
    values = levels * sensor.max_age * layout.width
    checks.size("values in a map", values, MAX_MAP_VALUES, "plot a smaller scenario")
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
