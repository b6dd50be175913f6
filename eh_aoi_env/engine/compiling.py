"""How the package compiles with Numba. Importing this module imports Numba."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from eh_aoi_env import dynamics
from eh_aoi_env.engine import luck

Function = TypeVar("Function", bound=Callable[..., Any])

# Compiled functions in other files inline the code of these.
_INLINED_FILES = (
    "compiling.py",
    "../dynamics.py",
    "luck.py",
    "kernels.py",
    "tiles.py",
    "selection.py",
)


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


# Without reference counting, handing an array to a helper inside a hot loop is free.
_INLINE = {"forceinline": True, "error_model": "numpy", "_nrt": False}


def inlined(function: Function) -> Function:
    """Let compiled code call `function` and absorb it. It must not allocate.

    The function itself is returned, so Python can still call it.
    """
    register_jitable(**_INLINE)(function)
    return function


def _on_stack(_: Any, length: Any, dtype: Any) -> Any:
    array_type = numba.types.Array(dtype.instance_type, 1, "C")

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        element = context.get_data_type(array_type.dtype)
        count, size = (
            context.get_constant(numba.intp, value)
            for value in (length.literal_value, context.get_abi_sizeof(element))
        )
        array = context.make_array(array_type)(context, builder)
        memory = cgutils.alloca_once(builder, element, size=length.literal_value)
        context.populate_array(
            array, data=memory, shape=[count], strides=[size], itemsize=size, meminfo=None
        )
        return array._getvalue()

    return array_type(length, dtype), generate


# `np.empty` for a constant length, inside compiled code. It costs nothing, and LLVM knows that the
# array overlaps no other. The array must not outlive the call.
on_stack: Any = np.empty if numba.config.DISABLE_JIT else intrinsic(prefer_literal=True)(_on_stack)


def without_dispatch(function: Function, *examples: object) -> Function:
    """The machine code of a `compiled` function for arguments typed like `examples`.

    It skips Numba's look-up by argument types, which costs more than a small batch's whole step.
    The caller must always pass exactly these types.
    """
    dispatcher: Any = function
    if numba.config.DISABLE_JIT:
        return function
    return cast(Function, dispatcher.compile(tuple(map(numba.typeof, examples))))


# These live in modules that must load without Numba.
for _function in (
    dynamics.charged_odds,
    dynamics.next_state,
    dynamics.slot_cost,
    dynamics.next_record,
    luck.word,
):
    inlined(_function)
