"""All that a system or a process depends on, so that no edit is served from a cache."""

import dis
import hashlib
import pickle
import random
import sys
from collections.abc import Hashable
from functools import cached_property, lru_cache
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np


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

    def reducer_override(self, value: Any) -> Any:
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

    def _parts(self, value: Any) -> object:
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
