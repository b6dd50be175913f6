"""Noticing an agent that can stop commanding for good, after which every request costs the most."""

import warnings
from typing import Any

import numpy as np

from eh_aoi_env.agents.scoring.fitting import Fit
from eh_aoi_env.agents.scoring.made_up import NotMemorylessError, decisions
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
    warnings.warn(f"the agent {note}", StallWarning, stacklevel=5)
    return [note]


def notes_on(fit: Fit, scenario: Scenario, slots: int, fell_silent: bool) -> list[str]:
    """Notes on a simulated agent: from a probe, or else from episodes that fell silent."""
    notes = _probe(fit, scenario)
    updates = slots * scenario.mean_harvest * scenario.iid.request_prob / scenario.update_energy
    if fell_silent and updates > 400 and not any(note.startswith("stops") for note in notes):
        notes += stall_note(scenario, "in some of the simulated episodes")
    return notes


def _probe(fit: Fit, scenario: Scenario) -> list[str]:
    """Notes on the battery states in which an agent commands at none of many very high ages.

    This finds traps too rare for a simulation to meet. It needs an agent without memory.
    """
    states = _battery_states(fit.task.layout.kind, scenario)
    if not states or fit.ties.is_held or (fit.shown and fit.tops):
        return []
    steps = np.arange(2 * _PROBED_AGES)
    waited = 10 * scenario.max_age + steps // 2
    made_up = []
    for fixed in states.values():
        requests = steps % 2 * scenario.num_users
        columns: dict[str, Any] = {"request": requests, "age": waited, "hour": steps * 0.37 % 24}
        if "aofbl" in fixed:
            columns |= {"age": waited + scenario.max_age, "aofbl": waited, "since_failure": waited}
        made_up.append(fit.task.layout.build(**fixed | columns))
    try:
        actions = decisions(fit, np.concatenate(made_up)).reshape(len(states), -1)
    except NotMemorylessError:
        return []
    except Exception as error:  # The score stands, since no episode came to such ages.
        return [
            f"not checked for stalls: at ages from {waited[0]} it raises {type(error).__name__}"
        ]
    silent = [name for name, own in zip(states, actions, strict=True) if not own.any()]
    listed = ", ".join(silent[:3]) + (", …" if len(silent) > 3 else "")
    return stall_note(scenario, f"at high ages with {listed}") if silent else []


def _battery_states(kind: str, scenario: Scenario) -> dict[str, dict[str, float]]:
    if kind == "nbsi":
        return {"any battery": {}}
    if kind == "ebsi":
        return {"a full battery": {"battery": scenario.battery_capacity}}
    highest = scenario.battery_capacity - scenario.update_energy
    levels = np.unique(np.linspace(0, highest, _MAX_LEVELS).round().astype(int))
    if kind == "raw":
        return {f"reported battery {level}": {"reported": level} for level in levels}
    states = {f"inferred battery {level}": {"inferred": level} for level in levels}
    return states | {"inferred battery 0 after a failure": {"aofbl": 1}} if kind == "pbsi" else {}
