"""Remembering results by the content of their arguments.

A trace file can be rewritten under its name, and a user's object or code can be changed in place.
So a key holds a digest of what such an argument contains, and not only its name or its identity.
"""

import dis
import hashlib
import pickle
import random
import sys
from collections.abc import Callable, Hashable
from functools import cached_property, lru_cache, wraps
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any, ParamSpec, TypeVar

import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_CACHES: list[dict[Hashable, object]] = []


class Fingerprint(pickle.Pickler):
    """Pickles an object into a digest, and goes on into its code and whatever that code names.

    Libraries count as fixed, and so do files.

    Attributes:
        key: Changes with any of that.
        generators: The random generators that it met.
    """

    def __init__(self, thing: object) -> None:
        digest = hashlib.blake2b(digest_size=16)
        super().__init__(SimpleNamespace(write=digest.update))
        self._home, self._waiting = type(thing).__module__.partition(".")[0], [thing]
        self._code: list[Hashable] = []
        self.generators: list[object] = []
        while self._waiting:
            self.dump(self._waiting.pop())
        self.key = (digest.digest(), *self._code)

    def reducer_override(self, value: object) -> Any:
        """Called for all but plain data. What pickle would only name is opened up instead."""
        if value is str:
            return NotImplemented
        if isinstance(value, random.Random | np.random.Generator | np.random.RandomState):
            self.generators.append(value)
        if (parts := self._parts(value)) is not None:
            self._code.append(getattr(value, "__code__", value))
            self._waiting.append(parts)
            return str, ()  # Pickle's memo sees to it that each comes here once.
        try:
            reduced = value.__reduce_ex__(4)
        except Exception:  # A lock, or an open file.
            reduced = str(id(value))
        return (str, (reduced,)) if isinstance(reduced, str) else reduced

    def _parts(self, value: object) -> object:
        """What a class, a module or a function consists of. `None` for anything else."""
        if isinstance(value, type | ModuleType | FunctionType) and self._is_library(value):
            return ()
        if isinstance(value, type | ModuleType):
            members = vars(value).items()
            own = {k: v for k, v in members if k[:2] != "__" or isinstance(v, FunctionType)}
            return own, getattr(value, "__bases__", ())
        if isinstance(value, FunctionType):
            names = _globals_of(value.__code__)
            named = [value.__globals__.get(name, sys.modules.get(name)) for name in names]
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            return value.__defaults__, value.__kwdefaults__, vars(value), cells, named
        if isinstance(value, property | cached_property):
            return getattr(value, "fget", None) or value.func  # type: ignore[union-attr]
        return getattr(value, "__wrapped__", None)

    def _is_library(self, value: Any) -> bool:
        name = getattr(value, "__module__", None) or value.__name__
        if (package := name.partition(".")[0]) == "eh_aoi_env":
            return not isinstance(value, type)
        is_installed = "-packages" in str(getattr(sys.modules.get(name), "__file__", ""))
        return package != self._home and (is_installed or package in sys.stdlib_module_names)


@lru_cache(1_024)
def _globals_of(code: CodeType) -> list[str]:
    """The globals that `code` reads, and the modules that it imports."""
    steps = dis.get_instructions(code)
    names = [each.argval for each in steps if each.opname in ("LOAD_GLOBAL", "IMPORT_NAME")]
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return names + [name for each in inner for name in _globals_of(each)]


def _key(argument: object) -> Hashable:
    if hasattr(argument, "cache_key"):
        return argument, argument.cache_key()
    return Fingerprint(argument).key if hasattr(argument, "draw") else argument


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
