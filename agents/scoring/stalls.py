"""Noticing an agent that can stop commanding for good, after which every request costs the most."""

import warnings

from eh_aoi_env.agents.scoring.episodes import Plan
from eh_aoi_env.baselines.interface import Baselines


class StallWarning(UserWarning):
    """An agent has a state in which it never commands again."""


def stall_note(baselines: Baselines, evidence: str) -> list[str]:
    """Warn and return the note, unless commands cannot lower the cost anyway."""
    if not baselines.updates_per_slot():
        return []
    note = f"stops commanding for good {evidence}"
    warnings.warn(f"the agent {note}", StallWarning, stacklevel=5)
    return [note]


def notes_on(
    baselines: Baselines, silent: list[str], notes: list[str], plan: Plan, fell_silent: bool
) -> list[str]:
    """Notes on a simulated agent: on the states where it is `silent`, or else on its episodes."""
    if silent:
        listed = ", ".join(silent[:3]) + (", …" if len(silent) > 3 else "")
        return stall_note(baselines, f"at high ages with {listed}")
    if fell_silent and plan.slots * baselines.updates_per_slot() > 400:
        return notes + stall_note(baselines, "in some of the simulated episodes")
    return notes
