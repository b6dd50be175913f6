"""The strongest lower bound for a scenario and an observation."""

from collections.abc import Callable, Sequence

from eh_aoi_env import checks
from eh_aoi_env.baselines.bounds.bound import Bound, Span
from eh_aoi_env.baselines.bounds.draws import bound_over_draws
from eh_aoi_env.baselines.bounds.networks import proven_network_bound
from eh_aoi_env.baselines.bounds.proven import sensor_bound
from eh_aoi_env.baselines.solvers.common import ConvergenceError, cached
from eh_aoi_env.network import Network
from eh_aoi_env.observations import COLUMNS
from eh_aoi_env.pomdp.sensor import has_finite_model
from eh_aoi_env.scenario import Scenario


def find_bound(
    scenario: Scenario | Network,
    observation: str,
    spans: Sequence[Span],
    advance_by: Callable[[float], object] = lambda share: None,
    budget: float | None = None,
) -> Bound:
    """The strongest bound for the scored `spans`, or the reason why there is none."""
    try:
        if (proven := lower_bound(scenario, observation)) is not None:
            return Bound(proven)
        return bound_over_draws(Network.of(scenario), _sees_battery(observation), spans, advance_by)
    except (checks.TooLargeError, ConvergenceError) as error:
        return Bound(None, note=f"no bound: {error}")


@cached
def lower_bound(
    scenario: Scenario | Network, observation: str = "pbsi", *, request_only: bool = False
) -> float | None:
    """A long-run cost that provably no policy with this observation can beat.

    It is `None` under `ranges`, a trace or a user's own process. There the bound is a mean over the
    scored episodes, which `evaluate` reports.

    "raw", "belief" and "nbsi" hold nothing that the pBSI history does not, so they share its bound.
    "ebsi" and "state" get the optimum with everything in view.

    Args:
        scenario: One sensor, or a network.
        observation: What the policy sees.
        request_only: Whether to cover only policies that never command without a request.

    Raises:
        TooLargeError: If the scenario is beyond the solvers' size limits.
    """
    sees_battery = _sees_battery(observation)
    if not all(map(has_finite_model, Network.of(scenario).kinds)):
        return None
    if isinstance(scenario, Scenario):
        return sensor_bound(scenario, sees_battery, request_only)
    return proven_network_bound(scenario, sees_battery, request_only)


def _sees_battery(observation: str) -> bool:
    return checks.choice("observation", observation, COLUMNS) in ("ebsi", "state")
