"""What every solver shares: the check of its assumption, and the way it gives up."""

from eh_aoi_env.network import Network
from eh_aoi_env.scenario import Scenario


class ConvergenceError(ValueError):
    """An iteration reached its cap before its stopping rule held."""


def require_iid(scenario: Scenario | Network) -> None:
    """Refuse a scenario of which the solvers' model would be untrue."""
    if not scenario.is_iid:
        raise ValueError("this solver needs i.i.d. processes: pass scenario.iid")
