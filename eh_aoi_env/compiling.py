"""How the package compiles with Numba. Importing this module imports Numba."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Compiled functions in other files inline the code of these.
_INLINED_FILES = ("compiling.py", "dynamics.py", "luck.py", "kernels.py", "selection.py")


@cache
def _inlined_digest() -> str:
    folder = Path(__file__).parent
    sources = b"".join((folder / name).read_bytes() for name in _INLINED_FILES)
    return hashlib.sha256(sources).hexdigest()[:8]


def compiled(function: Function) -> Function:
    """Compile `function` on first use, free of the GIL, and cache it on disk where possible."""
    # Numba's cache notices edits to the function's own file only. It names its files after the
    # function, so a digest in the name retires them when inlined code changes.
    function.__qualname__ += f"_{_inlined_digest()}"
    options = {"nogil": True, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Neither the install nor the user's cache folder is writable.
        return cast(Function, numba.njit(**options)(function))


def inlined(function: Function) -> Function:
    """A form of `function` for compiled callers, which absorb it. It must not allocate."""
    # Without reference counting, handing an array to a helper inside a hot loop is free.
    return cast(Function, numba.njit(forceinline=True, error_model="numpy", _nrt=False)(function))
