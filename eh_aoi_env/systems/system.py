"""`System`: any finite model of a sensor, and how one is named, checked and stored."""

import dataclasses
import itertools
import math
from abc import ABC, abstractmethod
from array import array
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any, Self

from eh_aoi_env import checks
from eh_aoi_env.caching import Fingerprint
from eh_aoi_env.files import plain
from eh_aoi_env.keywords import TABLE

# The indices that a draw can give, each with its probability and the running sum of those.
Branches = tuple[tuple[int, float, float], ...]


class Rng:
    """The only randomness that a system may use. Solvers walk through every outcome of it.

    The k-th draw of a slot gets the same random number under every policy. So make the draws that
    do not depend on the action first, and comparisons will be more precise.
    """

    def __init__(self, uniforms: Iterator[float]) -> None:
        self._uniforms = uniforms

    def bernoulli(self, p: float) -> bool:
        """True with probability `p`."""
        return self._draw(_branches((p, 1 - p))) == 0

    def choice(self, pmf: Sequence[float]) -> int:
        """The index i with probability `pmf[i]`."""
        try:
            return self._draw(_branches(tuple(pmf)))
        except TypeError:
            raise ModelError(f"rng.choice needs a list of probabilities, got {pmf!r}") from None

    def _draw(self, branches: Branches) -> int:
        uniform = next(self._uniforms)
        return next(index for index, _, cut in branches if uniform < cut)


@lru_cache(4_096)
def _branches(pmf: tuple[float, ...]) -> Branches:
    if wrong := [mass for mass in pmf if not 0 <= mass <= 1 + 1e-9]:
        raise ModelError(f"rng needs probabilities from 0 to 1, got {wrong[0]:g}")
    sums = list(itertools.accumulate(map(float, pmf), initial=0.0))
    if abs((total := sums[-1]) - 1) > 1e-6:
        raise ModelError(f"the probabilities of rng.choice sum to {total:.9g}, not to 1")
    return tuple((i, float(p) / total, sums[i + 1] / total) for i, p in enumerate(pmf) if p)


class System(ABC):
    """A model of one sensor. Subclass it as a frozen dataclass, whose fields become keywords.

    A state is any hashable value, and usually a `NamedTuple` of whole numbers.

    Attributes:
        num_actions: Action 0 is "do nothing". In a network, any other takes one of the places.
    """

    num_actions: Any = 2

    @abstractmethod
    def start(self, rng: Rng) -> Any:
        """The state in which an episode begins."""

    @abstractmethod
    def step(self, state: Any, action: int, rng: Rng) -> tuple[Any, float]:
        """Play one slot.

        Args:
            state: The state before the slot. It must not be changed.
            action: From 0 to `num_actions` − 1.
            rng: The source of all that is random.

        Returns:
            The next state, and the slot's cost.
        """

    def observe(self, state: Any) -> Any:
        """What the agent sees of `state`, as a tuple of numbers. By default all of it."""
        return state

    def cache_key(self) -> Hashable:
        """Changes with the system's fields and with its code, so that no edit is overlooked."""
        return Fingerprint(self).key


class ModelError(ValueError):
    """A mistake in a system's own code."""

    @classmethod
    def at(cls, system: System, state: object, action: int | None, cause: str) -> Self:
        """One line with the call at fault, and the `cause`."""
        call = "start" if action is None else f"step({state!r}, action={action})"
        return cls(" ".join(f"{type(system).__name__}.{call}: {cause}".split()))


def fields_of(value: object) -> dict[str, Any]:
    """A state or an observation by the names of its fields."""
    if dataclasses.is_dataclass(value):
        return {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
    values = value if checks.is_sequence(value) else (value,)
    names = getattr(value, "_fields", None) or [f"value_{index}" for index in range(len(values))]
    return dict(zip(names, values, strict=True))


def flattened(value: object) -> dict[str, Any]:
    """`fields_of`, with each entry of a nested tuple as a field of its own."""
    flat: dict[str, Any] = {}
    for name, field in fields_of(value).items():
        if checks.is_sequence(field) or dataclasses.is_dataclass(field):
            flat |= {f"{name}_{at}": each for at, each in enumerate(flattened(field).values())}
        else:
            flat[name] = field
    return flat


def resolve(given: Any, changes: Mapping[str, object], also: tuple[str, ...]) -> System:
    """The system that `given` is or names, with `changes`. The keywords `also` are not its own."""
    given, stored = checks.entry_point("system", given)
    changes = {**stored, **changes}
    kind = given if isinstance(given, type) else type(given)
    if not issubclass(kind, System):
        raise ValueError(
            f'system must be a System, or name one as "module:Class", got {checks.shown(given)}'
        )
    if not dataclasses.is_dataclass(kind) or kind.__hash__ is None:
        raise ValueError(f"{kind.__name__} must be decorated with @dataclass(frozen=True)")
    if taken := (names := {each.name for each in dataclasses.fields(kind)}).intersection(also):
        raise ValueError(f"{min(taken)} is an environment's keyword: rename the system's field")
    checks.keywords(changes, [*sorted(names), *also])
    values = {name: _frozen(plain(value)) for name, value in changes.items()}
    try:
        system = kind(**values) if given is kind else dataclasses.replace(given, **values)
        hash(system)
    except TypeError as error:
        hint = ": give its fields as tuples" if "unhashable" in str(error) else ""
        raise ValueError(f"cannot make {kind.__name__}: {error}{hint}") from error
    checks.whole(f"num_actions of {kind.__name__}", system.num_actions, 2, 64)
    return system


def stored_form(system: System) -> dict[str, Any]:
    """The system as JSON data that `resolve` reads."""
    kind = type(system)
    if "<locals>" in kind.__qualname__:
        raise ValueError(f"{kind.__name__} cannot be stored: define it at the top of a module")
    own = [each.name for each in dataclasses.fields(system) if each.init]  # type: ignore[arg-type]
    keywords = {name: plain(getattr(system, name)) for name in own}
    return {"entry_point": f"{kind.__module__}:{kind.__qualname__}", "kwargs": keywords}


def check_fields(system: Any) -> None:
    """Check a system's fields, from its `__post_init__`, and store them as plain numbers.

    A name that ends in `_prob`, `_probs`, `_rate` or `_decay` is a probability, and that of a
    built-in keyword is checked as there. Any other field with a default that is a flag, a count or
    an amount from 0 up must be one too. A tuple is checked entry by entry.
    """
    kinds = {bool: checks.flag, int: partial(checks.whole, low=0), float: checks.number}
    for each in dataclasses.fields(system):
        name, value = each.name, getattr(system, each.name)
        is_list = isinstance(each.default, tuple)
        default = next(iter(each.default), None) if is_list else each.default  # type: ignore[arg-type]
        if type(default) not in kinds or default < 0:  # type: ignore[operator]
            continue
        check: Any = TABLE[name].check if name in TABLE else kinds[type(default)]
        if name.endswith(("_prob", "_probs", "_rate", "_decay")):
            check = checks.probability
        values = [check(name, one) for one in (checks.numbers(name, value) if is_list else [value])]
        object.__setattr__(system, name, tuple(values) if is_list else values[0])


def _frozen(value: object) -> object:
    return tuple(map(_frozen, value)) if type(value) is list else value


def played(system: System, state: Hashable, action: int | None, rng: Rng) -> tuple[Hashable, float]:
    """`system.step`, or with no `action` its `start`, with any mistake named in one line."""
    try:
        result = (system.start(rng), 0.0) if action is None else system.step(state, action, rng)
        if type(result) is not tuple or len(result) != 2:
            raise ModelError(f"it must return (next state, cost), got {checks.shown(result)}")
        following, cost = result
        try:
            hash(following)
        except TypeError:
            raise ModelError(f"the state {following!r} is unhashable: use tuples") from None
        if isinstance(cost, tuple | str | None) or not math.isfinite(cost):
            raise ModelError(f"the cost must be a finite number, got {checks.shown(cost)}")
    except checks.TooLargeError:
        raise
    except Exception as error:
        cause = str(error) if type(error) is ModelError else f"{type(error).__name__}: {error}"
        if isinstance(error, OverflowError):
            cause += ": if a field grows without end, cap it"
            raise checks.TooLargeError(*ModelError.at(system, state, action, cause).args) from error
        if isinstance(error, AttributeError) and error.obj is rng:
            cause = f"there is no rng.{error.name}, only rng.bernoulli and rng.choice"
        raise ModelError.at(system, state, action, cause) from error
    return following, float(cost)


def shown_of(system: System, state: Any, whole: bool, width: int | None = None) -> Sequence[float]:
    """The numbers that the agent sees of `state`: with `whole` all, and else those of `observe`."""
    try:
        seen = state if whole else system.observe(state)
        try:
            values = array("f", iter(seen))
        except TypeError:
            values = array("f", flattened(seen).values())
        if not values or len(values) != (width or len(values)) or not math.isfinite(sum(values)):
            raise ModelError(f"got {seen!r}")
    except Exception as error:
        name, wanted = type(system).__name__, f"{width or 'only'} finite numbers"
        if whole or type(system).observe is System.observe:
            remedy = "make its fields numbers, or see it only through an observe method"
            raise ModelError(f"{name}'s state {state!r} must hold {wanted}: {remedy}") from error
        raise ModelError(f"{name}.observe({state!r}) must give {wanted}: {error}") from error
    return values
