"""Noticing an agent that can stop commanding for good, after which every request costs the most."""

import warnings

from eh_aoi_env.baselines.interface import Baselines


class StallWarning(UserWarning):
    """An agent has a state in which it never commands again."""


def stall_note(baselines: Baselines, evidence: str) -> list[str]:
    """Warn and return the note, if there is `evidence` and commands can lower the cost."""
    if not (evidence and baselines.updates_per_slot()):
        return []
    note = f"stops commanding for good {evidence}"
    warnings.warn(f"the agent {note}", StallWarning, stacklevel=4)
    return [note]
