"""What every solver shares: the i.i.d. assumption, the cache and the way it gives up."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.network import Network
from eh_aoi_env.scenario import Scenario

Function = TypeVar("Function", bound=Callable[..., Any])
Floats = NDArray[np.float64]
_CACHES: list[Any] = []


class ConvergenceError(ValueError):
    """An iteration reached its cap before its stopping rule held."""


def cached(solver: Function) -> Function:
    """Remember a solver's last results. Scenarios are hashable, and results are not edited."""
    _CACHES.append(lru_cache(maxsize=256)(solver))
    return cast(Function, _CACHES[-1])


def clear_caches() -> None:
    """Forget every solution."""
    for cache in _CACHES:
        cache.cache_clear()


def require_iid(scenario: Scenario | Network) -> None:
    """Refuse a scenario of which the solvers' model would be untrue."""
    if not scenario.is_iid:
        raise ValueError("solvers and exact costs need i.i.d. processes: pass scenario.iid")


def harvest_matrix(scenario: Scenario) -> Floats:
    """Entry (b, b′) is the chance that one slot's harvest takes the battery from b to b′."""
    levels = np.arange(scenario.battery_capacity + 1)
    matrix = np.zeros((len(levels), len(levels)))
    for units, mass in enumerate(scenario.harvest_pmf):
        matrix[levels, np.minimum(levels + units, levels[-1])] += mass
    return matrix
