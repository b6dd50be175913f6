"""Anderson's acceleration of an iteration, and its use between regeneration states."""

from collections import deque
from collections.abc import Callable

import numpy as np

from eh_aoi_env.arrays import Floats

_MEMORY = 25
_DAMPING = 0.7


class Mixer:
    """Mixes the last `memory` iterates, so as to leave the least step if the map were linear."""

    def __init__(self, memory: int) -> None:
        self._points: deque[Floats] = deque(maxlen=memory)
        self._steps: deque[Floats] = deque(maxlen=memory)

    def mixed(self, point: Floats, step: Floats) -> Floats:
        """What to try next, where the plain iteration would try `point + step`."""
        self._steps.append(step)
        self._points.append(plain := point + step)
        weights = np.linalg.lstsq((np.array(self._steps) - step).T, -step, rcond=1e-6)[0]
        return np.asarray(plain + weights @ (np.array(self._points) - plain))


def accelerated_bound(
    sweep: Callable[[Floats, float], Floats],
    values: Floats,
    cost: float,
    *,
    deliveries: int,
    cycle: float,
    highest_cost: float,
    tolerance: float,
    max_sweeps: int,
) -> tuple[float, bool]:
    """A cost that no policy averages less than, and whether the iteration converged.

    This is `relaxation`'s certificate, so it holds however far the iteration got. The search needs
    no transition matrix, which suits problems with many regeneration states.

    Args:
        sweep: Returns their optimal values h + r, given trial values h and an average cost g.
        values, cost: The first h and g.
        deliveries: How many entries along the first axis of `values` follow a delivery.
        cycle: Roughly the slots between deliveries.
        highest_cost: Roughly the most that a slot costs, for the allowance for rounding.
        tolerance: The largest |r| at which to stop.
        max_sweeps: When to stop anyway.
    """
    point, lower = np.append(values, cost * cycle), -np.inf
    mixer = Mixer(_MEMORY)
    for _ in range(max_sweeps):
        values, cost = point[:-1].reshape(values.shape), point[-1] / cycle
        residual = sweep(values, cost) - values
        rounding = 1e-12 * (np.abs(values).max() + highest_cost * cycle)
        lower = max(lower, float(cost + 2 * (min(residual.min(), 0.0) - rounding)))
        if np.abs(residual).max() <= tolerance:
            return lower, True
        # What all deliveries have in common is an error in the cost.
        common = _DAMPING * residual[:deliveries].mean()
        residual[:deliveries] -= common
        point = mixer.mixed(point, np.append(residual, common))
    return lower, False
