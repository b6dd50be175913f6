"""Noticing an agent that can stop commanding for good, after which every request costs the most."""

import warnings
from typing import Any

import numpy as np
from gymnasium import ObservationWrapper

from eh_aoi_env.agents.scoring.calling import Actor
from eh_aoi_env.agents.scoring.setups import Setup
from eh_aoi_env.scenario import Scenario

_PROBED_AGES = 500
_MAX_LEVELS = 64


class StallWarning(UserWarning):
    """An agent has a state in which it never commands again."""


def stall_note(scenario: Scenario, evidence: str) -> list[str]:
    """Warn and return the note, unless commands cannot lower the cost anyway."""
    chances = (scenario.mean_harvest, scenario.iid.request_prob, scenario.iid.success_prob)
    if 0 in chances or scenario.max_age == 1:
        return []
    note = f"stops commanding for good {evidence}"
    warnings.warn(f"the agent {note}", StallWarning, stacklevel=4)
    return [note]


def silent_states(actor: Actor, setup: Setup) -> list[str]:
    """The battery states in which an agent commands at none of many very high ages.

    This finds traps too rare for a simulation to meet. It needs an agent without memory.
    """
    task = setup.task
    layout, scenario = task.layout, task.network.sensors[0]
    can_make_up = all(isinstance(each, ObservationWrapper) for each in setup.wrappers)
    if actor.is_recurrent or not can_make_up or layout.kind == "belief":
        return []
    capacity = scenario.battery_capacity
    states: dict[str, dict[str, float]] = {"any battery": {}}
    if layout.kind == "ebsi":
        states = {"a full battery": {"battery": capacity}}
    elif layout.kind == "pbsi":
        levels = np.unique(np.linspace(0, capacity - 1, _MAX_LEVELS).round().astype(int))
        states = {f"inferred battery {level}": {"inferred": level} for level in levels}
        states["inferred battery 0 after a failure"] = {"aofbl": 1}

    steps = np.arange(2 * _PROBED_AGES)
    waited = 10 * scenario.max_age + steps // 2
    silent = []
    for name, fixed in states.items():
        columns: dict[str, Any] = {
            "request": steps % 2,
            "age": waited,
            "hour": steps * 0.37 % 24,
            **fixed,
        }
        if "aofbl" in fixed:
            columns |= {"age": waited + scenario.max_age, "aofbl": waited, "since_failure": waited}
        actor.restart()
        if not np.any(actor(setup.as_seen(layout.build(**columns)))):
            silent.append(name)
    return silent
