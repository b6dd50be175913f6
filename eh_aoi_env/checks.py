"""Checks of user input. Each raises a one-line `ValueError` that names the keyword."""

import inspect
import math
import os
import re
import reprlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from difflib import get_close_matches
from numbers import Real
from pkgutil import resolve_name
from typing import Any, TypeGuard

import numpy as np

from eh_aoi_env.files import plain

MIN_RATE = 1e-9  # Draws have 32 bits, so a rarer event could not be told from an impossible one.

# What the paper or another library calls something of ours.
_OTHER_NAMES = {
    "lambda": "energy_rate",
    "eta": "request_prob",
    "xi": "success_prob",
    "alpha": "weight",
    "max_episode_steps": "max_cycles",
    "n_steps": "rollout_slots",
    "ent_coef": "entropy",
}


class TooLargeError(ValueError):
    """A problem exceeds a stated size limit. Raised before the memory is allocated."""


class CannotActError(ValueError):
    """A reference policy cannot be given the observation that it reads."""


class ProbedKeywordError(TypeError, ValueError):
    """A keyword that libraries offer to any environment, and withdraw on Python's own message."""


def shown(value: object) -> str:
    """A short, one-line form of `value` for a message."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, str):
        return repr(value)
    text = " ".join(reprlib.repr(value).split())
    return f"a {type(value).__name__}" if text.startswith("<") else text


def _real(value: Any) -> Any:
    """`value` as a Python number, or NaN if it is no real number."""
    if getattr(value, "ndim", None) == 0:  # From NumPy, or a tensor.
        value = value.item()
    return value if isinstance(value, Real) and not isinstance(value, bool) else math.nan


def number(name: str, value: object, low: float = 0.0, high: float = math.inf) -> float:
    """`value` as a finite float in [low, high]."""
    if not low <= _real(value) <= min(high, 1e300):
        span = f"from {low:g} to {high:g}" if high < math.inf else f"of at least {low:g}"
        raise ValueError(f"{name} must be a number {span}, got {shown(value)}")
    return float(_real(value))


def positive(name: str, value: object, high: float = math.inf) -> float:
    """`value` as a finite float in (0, high]."""
    if (result := number(name, value, 0.0, high)) == 0:
        raise ValueError(f"{name} must be above 0")
    return result


def rate(name: str, value: object, high: float = 1.0) -> float:
    """`value` as a float in [0, high] that a random draw can tell from 0, unless it is 0."""
    if 0 < (result := number(name, value, high=high)) < MIN_RATE:
        raise ValueError(f"{name} must be 0 or at least {MIN_RATE:g}, got {result:g}")
    return result


def probability(name: str, value: object) -> float:
    """`value` as a float in [0, 1]."""
    return number(name, value, 0.0, 1.0)


def whole(name: str, value: object, low: int = 1, high: int = 2**63 - 1) -> int:
    """`value` as an int in [low, high]. A float passes if it has no fraction."""
    if not (low <= (real := _real(value)) <= high and real == int(real)):
        span = f"from {low} to {high:,}" if high < 2**63 - 1 else f"of at least {low}"
        raise ValueError(f"{name} must be a whole number {span}, got {shown(value)}")
    return int(real)


def budget(value: object, is_network: bool) -> float | None:
    """The keyword `budget`: a share of the slots, or `None`."""
    if value is not None and is_network:
        raise ValueError("budget is for one sensor: in a network, max_updates is the limit")
    return None if value is None else positive("budget", value, 1.0)


def path(name: str, value: object) -> str:
    """`value` as the text of a path."""
    if not isinstance(value, str | os.PathLike):
        raise ValueError(f"{name} must be a path, got {shown(value)}")
    return str(os.fspath(value))


def text(name: str, value: object, example: str) -> str:
    """`value`, if it is a string."""
    if not isinstance(value, str):
        raise ValueError(f'{name} must be text such as "{example}", got {shown(value)}')
    return value


def column(name: str, value: object) -> str | int:
    """`value` as a column's name or number."""
    return value if isinstance(value, str) else whole(name, value, low=0)


def process(name: str, value: object) -> object:
    """`value`, with any mapping as a plain dict. Building the process checks the rest."""
    return plain(value) if isinstance(value, Mapping) else value


def is_sequence(value: object) -> TypeGuard[Sequence[Any]]:
    """Whether `value` is a list of any library's kind, and not text or a single number."""
    if hasattr(value, "ndim"):
        return bool(value.ndim > 0)
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def days(name: str, value: object) -> tuple[float | str, ...]:
    """`value` as two numbers of days, or as two dates."""
    if is_sequence(value) and len(value) == 2:
        dates = [str(day).removesuffix(" 00:00:00") for day in value]
        if all(re.fullmatch(r"(\d{4}-)?\d\d-\d\d", date) for date in dates):
            return tuple(dates)
        if not any(isinstance(day, str) for day in value):
            return tuple(number(f"each entry of {name}", day, high=1e6) for day in value)
    raise ValueError(
        f'{name} must be two numbers of days, or two dates such as "2023-06-30", got {shown(value)}'
    )


def flag(name: str, value: Any) -> bool:
    """`value` as a bool. Strings and numbers do not pass."""
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be true or false, got {shown(value)}")
    return bool(value)


def numbers(name: str, value: object) -> tuple[float, ...]:
    """`value` as a non-empty tuple of floats, which may be NaN."""
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.empty(0)
    if array.ndim != 1 or array.size == 0 or array.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be a list of numbers, got {shown(value)}")
    return tuple(array.astype(float).tolist())


def distribution(name: str, value: object) -> tuple[float, ...]:
    """`value` as probabilities that sum to 1."""
    masses = tuple(probability(f"each entry of {name}", mass) for mass in numbers(name, value))
    if abs(math.fsum(masses) - 1) > 1e-6:
        raise ValueError(f"{name} must sum to 1, but sums to {math.fsum(masses):.9g}")
    return masses


def choice(name: str, value: object, options: Iterable[str]) -> str:
    """`value` if it is one of `options`. The error suggests the nearest one."""
    options = list(options)
    if isinstance(value, str) and value in options:
        return value
    meant = _OTHER_NAMES.get(str(value), "")
    nearest = get_close_matches(meant if meant in options else str(value).lower(), options, 1, 0.5)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(options)}"
    raise ValueError(f"unknown {name} {shown(value)}: {hint}")


def keywords(given: Iterable[str], known: Iterable[str], kind: str = "keyword") -> None:
    """Refuse any key of `given` that is not `known`."""
    known = list(known)
    for key in given:
        choice(kind, key, known)


def solver_options(given: Mapping[str, object], solver: Callable[..., object], policy: str) -> None:
    """Refuse any option that the `solver` of a named policy lacks. Its first is the problem."""
    known = list(inspect.signature(solver).parameters)[1:] if given else []
    if given and not known:
        raise ValueError(f"policy {policy!r} takes no options")
    keywords(given, known, f"option of {policy}")


def entry_point(name: str, value: object) -> tuple[Any, dict[str, Any]]:
    """What `value` is, or names as "module:name" or by its "entry_point", and any "kwargs"."""
    if not isinstance(value, str | Mapping):
        return value, {}
    given: Mapping[str, Any] = {"entry_point": value} if isinstance(value, str) else value
    keywords(given, ("entry_point", "kwargs"), f"key of {name}")
    target = str(given.get("entry_point"))
    try:
        return resolve_name(target), dict(given.get("kwargs", {}))
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise ValueError(f"{name}: cannot build {target!r}: {error}") from error


def size(what: str, needed: float, limit: float, remedy: str) -> None:
    """Raise `TooLargeError` if `needed` exceeds `limit`."""
    if needed > limit:
        raise TooLargeError(f"{what}: {needed:,.0f} is over the limit of {limit:,.0f}; {remedy}")
