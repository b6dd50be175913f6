"""Turning a rule with no memory into a `Table`, which can be scored exactly."""

import warnings
from typing import Any

import numpy as np

from eh_aoi_env import checks
from eh_aoi_env.agents.scoring.compat.snapshots import rolled_back
from eh_aoi_env.agents.scoring.evaluation import evaluate, fit_agent
from eh_aoi_env.agents.scoring.made_up import NotMemorylessError, decisions
from eh_aoi_env.agents.scoring.setups import is_fixed, take_apart
from eh_aoi_env.baselines.table import Table
from eh_aoi_env.task import Task

MAX_DECISIONS = 20_000_000
_SINCE_FAILURE = (1, 2, 3, 5, 10, 20, 50)
_AOFBLS = (1.0, 1.5, 3.0, 10.0, 30.0, 300.0)
_RUN: dict[str, Any] = {"episodes": 4, "slots": 2_500, "warmup": 0, "exact": False, "bound": False}
Columns = dict[str, Any]


def tabulate(rule: Any, env: Any, *, ages: int | None = None) -> Table:
    """The table that acts as `rule` does on one sensor's "pbsi", "ebsi" or "nbsi" observation.

    A table tells apart the requests, the battery, the age, and the slots since a failure that left
    the battery in doubt. It is checked against the rule on a grid of everything else, at far higher
    ages, and along simulated episodes. A rule that it cannot hold is refused.

    Args:
        rule: Any agent that `evaluate` takes, if it has no memory and draws no lots.
        env: Where the rule acts, with any wrappers of observations.
        ages: The age beyond which the rule no longer changes: by default four times `max_age`.
    """
    setup = take_apart(env)
    task = setup.task
    if (
        task.is_network
        or task.layout.time_of_day
        or task.layout.kind not in ("pbsi", "ebsi", "nbsi")
    ):
        raise ValueError(
            "a table reads one sensor's 'pbsi', 'ebsi' or 'nbsi' observation, with no time of day"
        )
    ages = 4 * task.network.sensors[0].max_age if ages is None else checks.whole("ages", ages)
    fit = fit_agent(rule, setup)

    def decide(columns: Columns) -> Any:
        observations = task.layout.build(**columns)
        try:
            actions = decisions(fit, observations.reshape(-1, task.layout.width))
        except NotMemorylessError as error:
            raise ValueError(f"a table cannot hold the rule: {error}") from None
        if not np.isin(actions, (0, 1)).all():
            raise ValueError("the rule must return 0 or 1")
        return actions.reshape(observations.shape[:-1]).astype(np.float64)

    table = _fitted(decide, task, ages)
    with rolled_back([rule], is_fixed), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        played, expected = evaluate(rule, setup, **_RUN), evaluate(table, task, **_RUN)
    if (played.cost, played.command_rate) != (expected.cost, expected.command_rate):
        raise ValueError("a table cannot hold the rule: in simulated episodes the two act unalike")
    return table


def _fitted(decide: Any, task: Task, ages: int) -> Table:
    sensor, kind = task.network.sensors[0], task.layout.kind
    highest = sensor.battery_capacity - sensor.update_energy * (kind == "pbsi")
    levels, doubts = 1 if kind == "nbsi" else highest + 1, min(sensor.max_age, ages)
    needed = (sensor.num_users + 1) * ages * (levels * (1 + len(_SINCE_FAILURE)) + 7 * doubts)
    checks.size("decisions to tabulate", needed, MAX_DECISIONS, "pass fewer ages")

    def grid(rows: Any, at_ages: Any) -> tuple[Any, ...]:
        return np.ix_(np.arange(sensor.num_users + 1), np.array(rows), at_ages)

    listed = np.arange(1, ages + 1)
    beyond = np.unique(np.geomspace(ages + 1, ages + 1e7, 100).round())
    request, level, age = grid(range(levels), listed)
    trusted = {"request": request, "inferred": level, "battery": level, "age": age}
    command = decide(trusted)
    trials = [trusted | {"age": grid([0], beyond)[2]}]
    tables = [Table(command, levels, "true" if kind == "ebsi" else "inferred")]
    if kind == "pbsi":
        _, since, age = grid(range(1, doubts + 1), listed)
        # A failure comes after the last delivery, so the age is above the slots since it.
        doubted = {"request": request, "age": np.maximum(age, since + 1), "since_failure": since}
        both = np.concatenate([command, decide(doubted | {"aofbl": since})], axis=1)
        while both.shape[1] > levels + 1 and _is_spare(both, levels):
            both = both[:, :-1]
        tables += [Table(both, levels, memory) for memory in ("inferred", "noiseless")]
        trials += [doubted | {"aofbl": since - 1 + first} for first in _AOFBLS]
        trials += [trusted | {"age": age + each, "since_failure": each} for each in _SINCE_FAILURE]
        old = grid([0], beyond)[2]
        trials += [{"request": request, "age": old + 1, "since_failure": old, "aofbl": old}]

    answers = [(dict.fromkeys(task.layout.columns, 0) | each, decide(each)) for each in trials]
    for table in tables:
        if all((table.chances(_whole(seen)) == actions).all() for seen, actions in answers):
            return table
    if (tables[0].chances(_whole(answers[0][0])) != answers[0][1]).any():
        raise ValueError(f"the rule still changes beyond age {ages}, or draws lots: pass more ages")
    raise ValueError(
        "a table cannot hold the rule: it draws lots, reads the value of the AoFBL, or weighs a "
        "failure together with the inferred battery"
    )


def _is_spare(command: Any, levels: int) -> bool:
    """Whether the last row says what the one before it does, at the ages that it can meet."""
    since = command.shape[1] - levels
    return bool((command[:, -1, since:] == command[:, -2, since:]).all())


def _whole(columns: Columns) -> Columns:
    return dict(zip(columns, np.broadcast_arrays(*columns.values()), strict=True))
