"""Remembering results by the content of their arguments.

A trace file can be rewritten under its name, and a user's object can be changed in place. So a key
holds a digest of what such an argument contains, and not only its name or its identity.
"""

from collections.abc import Callable, Hashable
from functools import wraps
from typing import ParamSpec, TypeVar

from eh_aoi_env.fingerprint import Fingerprint

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_CACHES: list[dict[Hashable, object]] = []


def content_of(thing: object) -> Hashable:
    """A key that changes with an object's class, its attributes, and what its methods read."""
    return Fingerprint(thing).key


def _key(argument: object) -> Hashable:
    if hasattr(argument, "cache_key"):
        return argument, argument.cache_key()
    return content_of(argument) if hasattr(argument, "draw") else argument


def cached(function: Callable[Arguments, Result], size: int = 256) -> Callable[Arguments, Result]:
    """Remember the last `size` results of `function`. Callers must not edit them."""
    results: dict[Hashable, object] = {}
    _CACHES.append(results)

    @wraps(function)
    def remembering(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        def key() -> Hashable:
            return (*map(_key, arguments), *keywords.items())

        result = results.pop(key(), results)
        if result is results:
            result = function(*arguments, **keywords)
        results[key()] = result  # Taken again, since a process may count its own calls.
        for oldest in list(results)[:-size]:
            results.pop(oldest, None)
        return result  # type: ignore[return-value]

    return remembering


def cached_few(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`cached`, for results that can be large."""
    return cached(function, size=4)


def clear_caches() -> None:
    """Forget every result."""
    for results in _CACHES:
        results.clear()
