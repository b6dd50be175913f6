"""Value iteration between regeneration states, with Anderson's acceleration.

**Problem.** A sweep takes an average cost g and values h of `relaxation`'s regeneration states, and
returns their optimal values h + r. We want r = 0.

**Method.** The next trial mixes the last few, with the weights that would leave the least r if the
sweep were linear. It needs no transition matrix, so it suits problems with many such states.

**Guarantee.** That of `relaxation`: the bound holds however far the iteration got.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from eh_aoi_env.baselines.solvers.common import Floats

_MEMORY = 25
_DAMPING = 0.7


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

    Args:
        sweep: Returns h + r, given h and g.
        values, cost: The first h and g.
        deliveries: How many entries along the first axis of `values` follow a delivery.
        cycle: Roughly the slots between deliveries.
        highest_cost: Roughly the most that a slot costs, for the allowance for rounding.
        tolerance: The largest |r| at which to stop.
        max_sweeps: When to stop anyway.
    """
    point, lower = np.append(values, cost * cycle), -np.inf
    points: deque[Floats] = deque(maxlen=_MEMORY)
    steps: deque[Floats] = deque(maxlen=_MEMORY)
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
        steps.append(step := np.append(residual, common))
        points.append(point + step)
        mixture = np.linalg.lstsq((np.array(steps) - step).T, -step, rcond=1e-6)[0]
        point = points[-1] + mixture @ (np.array(points) - points[-1])
    return lower, False
