"""How the package compiles with Numba. Importing this module imports Numba."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from eh_aoi_env import dynamics
from eh_aoi_env.engine import noise
from eh_aoi_env.engine.caching import Cache

Function = TypeVar("Function", bound=Callable[..., Any])

_COMPILE = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Without reference counting, handing an array to a helper inside a hot loop is free.
_INLINE = {"forceinline": True, "error_model": "numpy", "_nrt": False}
# Numba would widen these to 64 bits, and quarter the lanes that an instruction plays.
_NARROW = dict.fromkeys(("battery", "inferred", "kept", "outcome", "harvest"), numba.int16)


def compiled(function: Function) -> Function:
    """Compile `function` on first use, free of the GIL, and cache it on disk where possible.

    It must not return a tuple to Python: Ctrl-C during such a call crashes the interpreter.
    """
    return _compiled(function, _COMPILE)


def compiled_bare(function: Function) -> Function:
    """`compiled` for a function that does not allocate, and so need not count references."""
    return _compiled(function, _COMPILE | {"_nrt": False})


def _compiled(function: Function, options: dict[str, Any]) -> Function:
    dispatcher = numba.njit(**options)(function)
    if not numba.config.DISABLE_JIT:
        with suppress(RuntimeError):  # Neither the install nor the user's cache folder is writable.
            dispatcher._cache = Cache(function, (options, _INLINE, _NARROW))
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """Let compiled code call `function` and absorb it. It must not allocate.

    The function itself is returned, so Python can still call it.
    """
    register_jitable(**_INLINE)(function)
    return function


def without_dispatch(function: Function, *examples: object) -> Function:
    """The machine code of a `compiled` function for arguments typed like `examples`.

    It skips Numba's look-up by argument types, which costs more than a small batch's whole step.
    The caller must always pass exactly these types.
    """
    dispatcher: Any = function
    if numba.config.DISABLE_JIT:
        return function
    return cast(Function, dispatcher.compile(tuple(map(numba.typeof, examples))))


def inlined_narrow(function: Function) -> Function:
    """`inlined`, with the variables that `_NARROW` names kept at 16 bits."""
    register_jitable(**_INLINE, locals=_NARROW)(function)
    return function


# These live in modules that must load without Numba.
for _function in (dynamics.charged_odds, dynamics.revised_aofbl, dynamics.next_record, noise.word):
    inlined(_function)
inlined(dynamics.run_slot)
