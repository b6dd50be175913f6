"""What every solver shares: its assumptions, the cache and the way it gives up."""

import numpy as np

from eh_aoi_env.arrays import Floats
from eh_aoi_env.caching import cached as cached
from eh_aoi_env.caching import cached_few as cached_few
from eh_aoi_env.caching import clear_caches as clear_caches
from eh_aoi_env.network import Network
from eh_aoi_env.scenario import Scenario


class ConvergenceError(ValueError):
    """An iteration reached its cap before its stopping rule held."""


def require_iid(scenario: Scenario | Network) -> None:
    """Refuse a scenario of which the solvers' model would be untrue."""
    if not scenario.is_iid:
        raise ValueError("this solver needs i.i.d. processes: pass scenario.iid")


def half_width(samples: Floats) -> float:
    """Half of Student's 95% interval for the mean of independent samples."""
    from scipy.special import stdtrit  # Exact scores never pay for this import.

    count = len(samples)
    return float(stdtrit(count - 1, 0.975) * np.std(samples, ddof=1) / np.sqrt(count))
