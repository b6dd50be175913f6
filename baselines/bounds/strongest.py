"""The proven lower bound for a scenario and an observation."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from eh_aoi_env import checks
from eh_aoi_env.baselines.bounds.bound import Bound
from eh_aoi_env.baselines.policies.pbsi_opt import from_relaxation
from eh_aoi_env.baselines.solvers.common import ConvergenceError, cached
from eh_aoi_env.baselines.solvers.exact import exact_cost
from eh_aoi_env.baselines.solvers.pricing import network_bound
from eh_aoi_env.baselines.solvers.relaxation import full_patience, solve_relaxation
from eh_aoi_env.network import Network
from eh_aoi_env.observations import COLUMNS
from eh_aoi_env.scenario import Scenario

TIGHT = 0.002


def find_bound(
    scenario: Scenario | Network,
    observation: str,
    *,
    seeds: Sequence[int],
    slots: int,
    warmup: int,
    advance_by: Callable[[float], Any] = lambda share: None,
) -> Bound:
    """The strongest bound for the episodes with these seeds, or the reason why there is none."""
    try:
        value = lower_bound(scenario, observation)
    except (checks.TooLargeError, ConvergenceError) as error:
        return Bound(None, note=f"no bound: {error}")
    return Bound(value, note="no bound: the scenario is not i.i.d." if value is None else "")


@cached
def lower_bound(
    scenario: Scenario | Network, observation: str = "pbsi", *, request_only: bool = False
) -> float | None:
    """A cost that no policy with this observation can beat. `None` unless the scenario is i.i.d.

    "belief" and "nbsi" hold nothing that the pBSI history does not, so they share its bound. With
    `request_only` the bound covers only policies that never command without a request.

    Raises:
        TooLargeError: If the scenario is beyond the solvers' size limits.
    """
    sees_battery = checks.choice("observation", observation, COLUMNS) == "ebsi"
    if not scenario.is_iid:
        return None
    if isinstance(scenario, Network):
        return network_bound(scenario, sees_battery=sees_battery, request_only=request_only).bound
    if sees_battery:
        return solve_relaxation(scenario, patience=1, request_only=request_only).lower
    relax = partial(solve_relaxation, scenario, full_patience(scenario), request_only=request_only)
    plain = relax().lower
    if request_only or _is_tight(scenario, plain):
        return plain
    return max(plain, relax(hide_losses=True).lower)


def _is_tight(scenario: Scenario, bound: float) -> bool:
    """Whether a policy comes so close that the plain relaxation, the easier to verify, will do."""
    try:
        return exact_cost(scenario, from_relaxation(scenario)).cost <= bound * (1 + TIGHT)
    except checks.TooLargeError:
        return False
