"""Remembering results by the content of their arguments.

A trace file can be rewritten under its name, and a user's object can be changed in place. So a key
holds a digest of what such an argument contains, and not only its name or its identity.
"""

import hashlib
import pickle
from collections.abc import Callable, Hashable, Iterator
from functools import wraps
from types import CodeType, FunctionType, MemberDescriptorType, ModuleType
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_CACHES: list[dict[Hashable, object]] = []


def content_of(thing: object) -> Hashable:
    """A key that changes with an object's class, its attributes, and what its methods read."""
    digest, by_identity, seen = hashlib.blake2b(digest_size=16), [], set()

    def add(value: object) -> None:
        value = getattr(value, "__func__", None) or getattr(value, "fget", value)
        if not isinstance(value, FunctionType):
            try:
                digest.update(pickle.dumps(value))
            except Exception:  # A module, a lock or an open file.
                by_identity.append(value if isinstance(value, Hashable) else id(value))
        elif value not in seen:
            seen.add(value)
            by_identity.append(value.__code__)
            if not str(value.__module__).startswith("eh_aoi_env."):
                for each in _read_by(value):
                    add(each)

    attributes = [vars(owner) for owner in type(thing).__mro__[:-1]]
    for namespace in (*attributes, getattr(thing, "__dict__", {})):
        for name, value in namespace.items():
            if not name.startswith(("__", "_abc_")):
                add(getattr(thing, name, None) if type(value) is MemberDescriptorType else value)
    return type(thing), digest.digest(), *by_identity


def _read_by(function: FunctionType) -> Iterator[object]:
    """A function's defaults, the variables of its closure, and the globals that it names."""
    yield function.__defaults__
    yield from (cell.cell_contents for cell in function.__closure__ or ())
    codes = [function.__code__]
    for code in codes:
        codes += [each for each in code.co_consts if isinstance(each, CodeType)]
        for name in code.co_names:
            value = function.__globals__.get(name)
            if isinstance(value, ModuleType):  # As in `config.LEAK`.
                named = (vars(value).get(each) for each in code.co_names)
                yield from (each for each in named if isinstance(each, int | float | tuple))
            else:
                yield value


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
