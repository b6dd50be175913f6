"""Keeping compiled code on disk, under a fingerprint of everything that went into it.

Numba's own cache notices edits to a function's file only, though the code holds whatever the
function calls and every global that it reads. It also fails on a damaged file or a full disk.

Numba has no public way to change that, so this file uses its private cache classes. If a release
changes them, nothing is cached, and each process compiles afresh.
"""

import hashlib
import pickle
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np

from eh_aoi_env.files import atomic

_CHECKSUM_BYTES = 32


def cache_on_disk(dispatcher: Any, options: object) -> None:
    """Keep a `numba.njit` function's code on disk. `options` is all else that shapes it."""
    with _or_no_cache():
        from numba.core.caching import FunctionCache, NullCache

        try:
            numbas = FunctionCache(dispatcher.py_func)
        except RuntimeError:  # Neither the install nor the user's cache folder is writable.
            return
        files = _Files(dispatcher.py_func, options, Path(numbas.cache_path), numbas._impl)

        # Any method that a later Numba calls instead of these two is inherited, and caches nothing.
        class Cache(NullCache):  # type: ignore[misc]
            load_overload, save_overload = files.load, files.save

        dispatcher._cache = Cache()


@contextmanager
def _or_no_cache() -> Iterator[None]:
    """Let a block or a function fail, at no cost but compiling again."""
    try:
        yield
    except OSError:  # No file yet, or no room for one.
        pass
    except Exception as error:
        _warn_once(f"{error!r:.300}")


@cache
def _warn_once(cause: str) -> None:
    warnings.warn(
        f"eh-aoi-env cannot cache compiled code with Numba {numba.__version__}. Results are the "
        f"same, and each process starts more slowly. The cause: {cause}",
        RuntimeWarning,
        stacklevel=1,
    )


class _Files:
    """One file for each signature of a function. A file that is stale or damaged is replaced."""

    def __init__(self, function: FunctionType, options: object, folder: Path, codec: Any) -> None:
        self._function, self._options, self._folder, self._codec = function, options, folder, codec

    @_or_no_cache()
    def load(self, sig: Any, target_context: Any) -> Any:
        """The compiled function, or `None` if it must be compiled."""
        target_context.refresh()
        stored = self._path(sig, target_context.codegen()).read_bytes()
        checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if checksum != self._checksum(sig, payload):
            return None
        return self._codec.rebuild(target_context, pickle.loads(payload))

    @_or_no_cache()
    def save(self, sig: Any, data: Any) -> None:
        """Keep the compiled function, if there is room."""
        from numba.core.serialize import dumps

        if self._codec.check_cachable(data):
            payload = dumps(self._codec.reduce(data))
            with atomic(self._path(sig, data.codegen)) as scratch:
                scratch.write_bytes(self._checksum(sig, payload) + payload)

    def _path(self, sig: Any, codegen: Any) -> Path:
        versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
        build = (str(sig), codegen.magic_tuple(), versions, numba.config.BOUNDSCHECK)
        variant = hashlib.sha256(repr(build).encode()).hexdigest()[:16]
        return self._folder / f"{self._function.__module__}.{self._function.__name__}-{variant}.nbc"

    def _checksum(self, sig: Any, payload: bytes) -> bytes:
        packages = {_package(__name__), _package(self._function.__module__)}
        pieces = _fingerprint((self._function, self._options, tuple(sig)), packages, set())
        return hashlib.sha256("\0".join(pieces).encode() + payload).digest()


def _package(module: str) -> str:
    return module.partition(".")[0]


def _fingerprint(value: Any, packages: set[str], seen: set[object]) -> Iterator[str]:
    """All that compiled code can take from `value`. Functions of `packages` are followed."""
    is_numbas = _package(type(value).__module__) == "numba"
    if is_numbas and callable(value) and not isinstance(value, numba.types.Type):
        value = value.__wrapped__  # A compiled function or an intrinsic. Its name would not do.
    inner: list[Any] = []
    if isinstance(value, FunctionType) and _package(value.__module__) in packages:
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
        yield from _fingerprint(each, packages, seen)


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
            is_ours = isinstance(value, ModuleType) and _package(value.__name__) in packages
            if is_ours and not any(vars(value) is each for each in scopes):
                scopes.append(vars(value))
    return values
