"""The strongest lower bound for a scenario and an observation."""

from collections.abc import Sequence
from dataclasses import replace

from eh_aoi_env import checks
from eh_aoi_env.baselines.bounds.draws import bound_over_draws
from eh_aoi_env.baselines.bounds.proven import proven_network_bound, sensor_bound
from eh_aoi_env.baselines.interface import Advance, Bound, Span
from eh_aoi_env.baselines.solvers.common import ConvergenceError
from eh_aoi_env.baselines.solvers.sensor_arms import network_bound
from eh_aoi_env.caching import cached
from eh_aoi_env.network import Network
from eh_aoi_env.observations import COLUMNS
from eh_aoi_env.pomdp.sensor import has_finite_model
from eh_aoi_env.scenario import Scenario


def find_bound(
    scenario: Scenario | Network,
    observation: str,
    spans: Sequence[Span],
    advance_by: Advance = lambda share: None,
    budget: float | None = None,
) -> Bound:
    """The strongest bound for the scored `spans`, or the reason why there is none."""
    try:
        network, sees_battery = Network.of(scenario), _sees_battery(observation)
        if not all(map(has_finite_model, network.kinds)):
            return bound_over_draws(network, sees_battery, spans, advance_by, budget)
        if not budget:
            return Bound(lower_bound(scenario, observation, request_only=False))
        price = network_bound(network, sees_battery=sees_battery, budget=budget).price
        priced = sensor_bound(with_price(network.sensors[0], price), sees_battery, False)
        return Bound(priced - price * budget)
    except (checks.TooLargeError, ConvergenceError) as error:
        return Bound(None, note=f"no bound: {error}")


@cached
def lower_bound(
    scenario: Scenario | Network, observation: str = "pbsi", *, request_only: bool = False
) -> float | None:
    """The proven bound, or `None` if there is no finite model. See `kinds.lower_bound`."""
    sees_battery = _sees_battery(observation)
    if not all(map(has_finite_model, Network.of(scenario).kinds)):
        return None
    if isinstance(scenario, Scenario):
        return sensor_bound(scenario, sees_battery, request_only)
    return proven_network_bound(scenario, sees_battery, request_only)


def with_price(sensor: Scenario, price: float) -> Scenario:
    """The sensor whose commands cost `price` more."""
    ranges = sensor.ranges or ()
    if any(each.name == "command_cost" for each in ranges):  # It is taken at its median.
        sensor = replace(sensor, ranges=tuple(r for r in ranges if r.name != "command_cost"))
    return replace(sensor, command_cost=sensor.command_cost + price)


def _sees_battery(observation: str) -> bool:
    return checks.choice("observation", observation, COLUMNS) in ("ebsi", "state")
