"""Remembering results by the content of their arguments.

A trace file can be rewritten under its name, and a user's object can be changed in place. So a key
holds a digest of what such an argument contains, and not only its name or its identity.
"""

import hashlib
import pickle
from collections.abc import Callable, Hashable
from functools import wraps
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_CACHES: list[dict[Hashable, object]] = []


def content_of(thing: object) -> Hashable:
    """A key that changes with an object's class, its attributes, or its class's attributes."""
    names = {name for owner in type(thing).__mro__[:-1] for name in vars(owner)}
    digest, by_identity = hashlib.blake2b(digest_size=16), []
    for name in sorted(names | set(getattr(thing, "__dict__", ()))):
        if name.startswith("__") or isinstance(getattr(type(thing), name, None), property):
            continue
        value = getattr(thing, name, None)
        value = getattr(value, "__func__", value)
        cells = [cell.cell_contents for cell in getattr(value, "__closure__", None) or ()]
        for part in (value, *cells):
            try:
                digest.update(pickle.dumps((name, part)))
            except Exception:  # A lambda, a lock or an open file.
                by_identity.append(part if isinstance(part, Hashable) else id(part))
    return type(thing), digest.digest(), *by_identity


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
