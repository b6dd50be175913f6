"""randomized: command each sensor with a fixed probability, whatever its state.

A sensor that is commanded with the probability μ delivers with the probability d = ξμ, so its age
is geometric. A request then costs f(1) + Σₕ (f(h + 1) − f(h)) (1 − d)ʰ, which is convex in μ. The
probabilities minimise the total cost, with `command_cost`, such that they sum to at most
`max_updates` and none spends more than its sensor harvests. The cost is carried on beyond the
maximum age at its last slope, so that in the classic network μ is proportional to √(α/ξ).
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from eh_aoi_env import checks
from eh_aoi_env.arrays import Floats
from eh_aoi_env.baselines.scheduler import BY_PROBABILITY, Scheduler, build_scheduler
from eh_aoi_env.network import Network
from eh_aoi_env.pomdp.sensor import model_of

MAX_SLOPES = 2e5
_HALVINGS = 44
_RARE = 1e-12  # A lower probability counts as none.


def randomized(network: Network) -> Scheduler:
    """The best policy that looks at nothing."""
    tables = [np.full((2, 1, 1), prob) for prob in command_probs(network)]
    return build_scheduler(network, BY_PROBABILITY, tables)


def command_probs(network: Network) -> Floats:
    """For each kind of sensor, the probability of a command in a slot."""
    kinds, counts, slopes = network.kinds, np.bincount(network.kind_of), _slopes(network)
    success, fees, most = np.array(
        [(k.success_prob, k.command_cost, min(k.mean_harvest / k.update_energy, 1)) for k in kinds]
    ).T
    ages = np.arange(1, slopes.shape[1] + 1)

    def worth(prob: Floats) -> Floats:
        """By how much the cost falls, for each further command."""
        delivery = np.maximum(success * prob, 1e-100)[:, None]
        terms = ages * (1 - delivery) ** (ages - 1)
        terms[:, -1:] *= (1 + (1 - delivery) / (ages[-1] * delivery)) / delivery
        return np.asarray(success * (slopes * terms).sum(axis=1) - fees)

    def wanted(price: Floats) -> Floats:
        prob = _highest(lambda prob: worth(prob) > price, _RARE, np.maximum(most, _RARE))
        return np.where(prob > _RARE, prob, 0.0)

    if counts @ (free := wanted(np.zeros(1))) <= network.max_updates:
        return free
    price = _highest(lambda price: counts @ wanted(price) > network.max_updates, 1e-60, 1e60)
    prob = wanted(price)
    return np.asarray(prob * min(network.max_updates / float(counts @ prob), 1.0))


def _slopes(network: Network) -> Floats:
    """For each kind, the rises in a slot's mean cost from age to age. The last one goes on."""
    rows = []
    for model in map(model_of, network.kinds):
        rises = model.mean_requests[0] * np.diff(model.age_costs)
        rises = rises if len(rises) else np.zeros(1)
        changes = np.flatnonzero(~np.isclose(rises, rises[-1], rtol=1e-9, atol=0))
        rows.append(rises[: changes.max(initial=-1) + 2])
    width = max(map(len, rows))
    remedy = "lower max_age, or use fewer distinct sensors"
    checks.size("age costs of all kinds of sensor", width * len(rows), MAX_SLOPES, remedy)
    return np.array([np.pad(row, (0, width - len(row)), "edge") for row in rows])


def _highest(
    holds: Callable[[Floats], ArrayLike], low: float | Floats, high: float | Floats
) -> Floats:
    """Entry by entry, the highest positive value at which a falling condition holds, or `low`."""
    for _ in range(_HALVINGS):
        middle = np.sqrt(low * high)
        is_low = holds(middle)
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    return np.asarray(low)
