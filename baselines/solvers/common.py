"""What every solver shares: its assumptions, the cache and the way it gives up."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.network import Network
from eh_aoi_env.pomdp.sensor import forget_models
from eh_aoi_env.scenario import Scenario

Function = TypeVar("Function", bound=Callable[..., Any])
Floats = NDArray[np.float64]
_CACHES: list[Any] = []


class ConvergenceError(ValueError):
    """An iteration reached its cap before its stopping rule held."""


def cached(solver: Function, size: int = 256) -> Function:
    """Remember a solver's last results. Scenarios are hashable, and results are not edited."""
    _CACHES.append(lru_cache(maxsize=size)(solver))
    return cast(Function, _CACHES[-1])


def cached_few(solver: Function) -> Function:
    """`cached`, for results that can be large."""
    return cached(solver, size=4)


def clear_caches() -> None:
    """Forget every solution."""
    forget_models()
    for cache in _CACHES:
        cache.cache_clear()


def require_iid(scenario: Scenario | Network) -> None:
    """Refuse a scenario of which the solvers' model would be untrue."""
    if not scenario.is_iid:
        raise ValueError("this solver needs i.i.d. processes: pass scenario.iid")


def half_width(samples: Floats) -> float:
    """Half of Student's 95% interval for the mean of independent samples."""
    from scipy.special import stdtrit  # Exact scores never pay for this import.

    count = len(samples)
    return float(stdtrit(count - 1, 0.975) * np.std(samples, ddof=1) / np.sqrt(count))
