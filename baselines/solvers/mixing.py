"""Models whose modes hardly mix.

Periodic chains stay in step with each other, or with the day, for good. Each alignment then has an
average cost of its own, and no relative values exist.
"""

from dataclasses import replace

import numpy as np

from eh_aoi_env.pomdp.sensor import Model


def hardly_mixes(model: Model, rate: float = 1e-5) -> bool:
    """Whether the modes, seen once a day, forget their start at less than this rate."""
    if model.modes == len(model.request_start) == 1:
        return False
    chains = (model.transitions, model.request_transitions)
    eigenvalues = np.outer(*map(np.linalg.eigvals, chains))
    return bool((np.abs(eigenvalues**model.phases - 1) < rate).sum() > 1)


def mixing(model: Model, rate: float = 1e-3) -> Model:
    """`model`, with its modes drawn afresh at this `rate` if they hardly mix. Never for a bound."""
    if not hardly_mixes(model, rate / 100):
        return model
    return replace(
        model,
        transitions=(1 - rate) * model.transitions + rate * model.start,
        request_transitions=(1 - rate) * model.request_transitions + rate * model.request_start,
    )
