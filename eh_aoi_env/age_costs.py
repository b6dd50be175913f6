"""The `age_cost` keyword: a list, a function of the age, or a named family."""

import math
from collections.abc import Callable
from typing import SupportsFloat

import numpy as np

from eh_aoi_env import checks
from eh_aoi_env.arrays import Floats

MAX_COST = 1e15


# Each family's cost at these ages, given its parameter, and how to write it.
_FAMILIES: dict[str, tuple[Callable[[Floats, float], Floats], str]] = {
    "power": (lambda ages, power: ages**power, "power:2"),
    "exponential": (lambda ages, rate: np.expm1(rate * ages), "exponential:0.1"),
    "logarithmic": (lambda ages, scale: np.log1p(scale * ages), "logarithmic:1"),
    "deadline": (lambda ages, deadline: (ages > deadline).astype(np.float64), "deadline:15"),
}


def stored_form(value: object, max_age: int) -> str | tuple[float, ...]:
    """`value`, checked, as a scenario keeps it: a family by name, and anything else as a list."""
    if callable(value):
        value = [_called(value, age) for age in range(1, max_age + 1)]
    stored = value if isinstance(value, str) else checks.numbers("age_cost", value)
    costs = tabulated(stored, max_age)
    if len(costs) != max_age:
        raise ValueError(
            f"age_cost lists {len(costs)} values, but needs one for each age from 1 to "
            f"max_age ({max_age})"
        )
    if len(wrong := np.flatnonzero(~((costs >= 0) & (costs <= MAX_COST)))):
        raise ValueError(
            f"age_cost must be from 0 to {MAX_COST:g}, but is {costs[wrong[0]]:g} at age "
            f"{wrong[0] + 1}"
        )
    if len(falls := np.flatnonzero(np.diff(costs) < 0)):
        raise ValueError(f"age_cost must not fall as the age grows, but does at age {falls[0] + 2}")
    if isinstance(stored, str) and stored.lstrip().startswith("deadline") and not costs.any():
        raise ValueError(f"age_cost {stored!r} is never missed: raise max_age ({max_age}) above it")
    return stored


def tabulated(stored: str | tuple[float, ...] | None, max_age: int) -> Floats:
    """The costs of ages 1 … `max_age`."""
    if isinstance(stored, tuple):
        return np.array(stored)
    ages = np.arange(1.0, max_age + 1)
    if stored is None:
        return ages
    name, colon, text = stored.partition(":")
    family, example = _FAMILIES[checks.choice("family of age_cost", name.strip(), _FAMILIES)]
    try:
        parameter = 1.0 if name == "logarithmic" and not colon else float(text)
    except ValueError:
        parameter = math.nan
    if not 0 < parameter < math.inf:
        raise ValueError(f"age_cost {stored!r} needs a number above 0, as in {example!r}")
    with np.errstate(over="ignore"):
        return family(ages, parameter)


def _called(function: Callable[[int], SupportsFloat], age: int) -> float:
    try:
        return float(function(age))
    except Exception as error:
        raise ValueError(f"age_cost({age}) gives no number: {error!r}") from error
