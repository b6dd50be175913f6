"""Keeping compiled code on disk, under a fingerprint of everything that went into it.

Numba's own cache notices edits to a function's file only, though the code holds whatever the
function calls and every global that it reads. It also fails on a damaged file or a full disk.
"""

import hashlib
import pickle
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import serialize
from numba.core.caching import FunctionCache

from eh_aoi_env.files import atomic

_CHECKSUM_BYTES = 32


class Cache(FunctionCache):  # type: ignore[misc]
    """One file for each function and signature. A file that is stale or damaged is replaced."""

    def __init__(self, function: Any, options: object) -> None:
        super().__init__(function)
        self._function, self._options = function, options

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """The compiled function, or `None` if it must be compiled."""
        target_context.refresh()
        try:
            stored = self._path(sig, target_context.codegen()).read_bytes()
        except OSError:
            return None
        checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if checksum != self._checksum(sig, payload):
            return None
        return self._impl.rebuild(target_context, pickle.loads(payload))

    def save_overload(self, sig: Any, data: Any) -> None:
        """Keep the compiled function, if there is room."""
        if self._impl.check_cachable(data):
            payload = serialize.dumps(self._impl.reduce(data))
            with suppress(OSError), atomic(self._path(sig, data.codegen)) as scratch:
                scratch.write_bytes(self._checksum(sig, payload) + payload)

    def _path(self, sig: Any, codegen: Any) -> Path:
        tools = (sys.version, numba.__version__, np.__version__, numba.config.BOUNDSCHECK)
        variant = hashlib.sha256(repr((str(sig), codegen.magic_tuple(), tools)).encode())
        name = f"{self._function.__module__}.{self._function.__name__}-{variant.hexdigest()[:16]}"
        return Path(self.cache_path, f"{name}.nbc")

    def _checksum(self, sig: Any, payload: bytes) -> bytes:
        packages = {__name__.partition(".")[0], self._function.__module__.partition(".")[0]}
        parts = _parts((self._function, self._options, tuple(sig)), packages, set())
        return hashlib.sha256("\0".join(parts).encode() + payload).digest()


def _parts(value: Any, packages: set[str], seen: set[object]) -> Iterator[str]:
    """All that compiled code can take from `value`. Functions of `packages` are followed."""
    value = getattr(value, "py_func", getattr(value, "_defn", value))  # Numba's wrappers.
    inner: list[Any] = []
    if isinstance(value, FunctionType) and value.__module__.partition(".")[0] in packages:
        yield value.__qualname__
        if value not in seen:
            seen.add(value)
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            inner = [value.__code__, value.__defaults__, *cells, *_globals_read(value, packages)]
    elif isinstance(value, CodeType):
        yield value.co_code.hex()
        inner = [value.co_names, value.co_varnames, value.co_consts]
    elif isinstance(value, tuple | numba.types.BaseTuple):
        yield repr((len(value), getattr(value, "_fields", None), getattr(value, "fields", None)))
        inner = list(value)
    elif isinstance(value, np.ndarray):
        yield repr((value.dtype, value.shape, hashlib.sha256(value.tobytes()).hexdigest()))
    elif isinstance(value, frozenset):
        yield repr(sorted(map(repr, value)))
    elif hasattr(value, "__name__"):  # A module, a class, or a library's function.
        yield value.__name__
        inner = [getattr(value, name, None) for name in ("_fields", "_field_defaults")]
    else:
        yield repr(value)
    for each in inner:
        yield from _parts(each, packages, seen)


def _globals_read(function: FunctionType, packages: set[str]) -> list[Any]:
    """The globals that `function` names, and what it names inside modules of `packages`."""
    names, codes = set(), [function.__code__]
    for code in codes:
        names |= set(code.co_names)
        codes += [each for each in code.co_consts if isinstance(each, CodeType)]
    values, scopes = [], [function.__globals__]
    for scope in scopes:
        for value in (scope[name] for name in sorted(names & scope.keys())):
            values.append(value)
            is_ours = isinstance(value, ModuleType) and value.__name__.partition(".")[0] in packages
            if is_ours and not any(vars(value) is each for each in scopes):
                scopes.append(vars(value))
    return values
