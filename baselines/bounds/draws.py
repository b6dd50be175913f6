"""Bounds that are means over the scored episodes: under `ranges`, traces and users' processes.

Each sensor of each episode gets a bound of its own, at the network's price. It is the proven one of
the drawn scenario where that has few states, and the hindsight bound otherwise.
"""

from collections.abc import Sequence

import numpy as np

from eh_aoi_env import checks
from eh_aoi_env.baselines.bounds.hindsight import hindsight_cost
from eh_aoi_env.baselines.bounds.proven import has_genie_bound, sensor_bound
from eh_aoi_env.baselines.interface import Advance, Bound, Span
from eh_aoi_env.baselines.intervals import weighted_mean
from eh_aoi_env.baselines.solvers.exact import is_exact
from eh_aoi_env.baselines.solvers.genie import genie_problem
from eh_aoi_env.baselines.solvers.relaxation import solve_relaxation
from eh_aoi_env.baselines.solvers.sensor_arms import network_bound
from eh_aoi_env.caching import cached
from eh_aoi_env.engine.sample_path import streams_of
from eh_aoi_env.network import Network
from eh_aoi_env.pomdp.sensor import model_of
from eh_aoi_env.scenario import Scenario

MAX_WORK = 1e11  # States times slots, in all the hindsight bounds.
MAX_SLOTS = 2e6
MAX_SOLVES = 20_000
_FULL_SOLVES = 1_024  # With more, each takes the battery as seen, which is ten times as quick.
DRAWN_NOTE = "the bound is the mean of the drawn scenarios' bounds"
HINDSIGHT_NOTE = "the bound is the mean of each episode's least cost in hindsight"


def bound_over_draws(
    network: Network,
    sees_battery: bool,
    spans: Sequence[Span],
    advance_by: Advance,
    budget: float | None = None,
) -> Bound:
    """The mean of the episodes' bounds, weighted by their slots, with its interval."""
    is_solved = np.array([_is_solvable(kind) for kind in network.kinds])[network.kind_of]
    solves, remedy = len(spans) * int(is_solved.sum()), "score fewer episodes, slots or sensors"
    checks.size("drawn scenarios to solve", solves, MAX_SOLVES, remedy)
    slots = np.array([span.slots for span in spans])
    if not is_solved.all():
        states = sum((each.battery_capacity + 1) * each.max_age for each in network.sensors)
        checks.size("slots in hindsight", max(s.warmup + s.slots for s in spans), MAX_SLOTS, remedy)
        checks.size("operations in hindsight", int(slots.sum()) * states, MAX_WORK, remedy)
    sees_battery |= solves > _FULL_SOLVES
    limit = budget or network.max_updates
    price = network_bound(network, budget=budget).price if limit < len(network) else 0.0

    bounds = np.full(len(spans), -price * limit)
    for number, span in enumerate(spans):
        for stream, is_small in zip(streams_of(network, span.episode), is_solved, strict=True):
            if is_small:
                bounds[number] += _drawn_bound(stream.scenario, sees_battery, price)
            else:
                bounds[number] += hindsight_cost(stream, span.slots, span.warmup, price)
        advance_by(1 / len(spans))
    mean, ci95 = weighted_mean(bounds, slots)
    note = DRAWN_NOTE if is_solved.all() else HINDSIGHT_NOTE
    return Bound(mean, ci95, note, tuple(bounds.tolist()), not is_solved.all())


@cached
def _is_solvable(sensor: Scenario) -> bool:
    nominal = sensor.at(*[0.5] * len(sensor.ranges or ()))
    return is_exact(nominal) and has_genie_bound(nominal)


@cached
def _drawn_bound(sensor: Scenario, sees_battery: bool, price: float) -> float:
    if sensor.is_iid and not price:
        return sensor_bound(sensor, sees_battery, False)
    problem = genie_problem(model_of(sensor), horizon=1 if sees_battery else None)
    return solve_relaxation(problem, price=price).lower
