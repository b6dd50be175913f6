"""How the package compiles with Numba. Importing this module imports Numba.

To step through compiled code in a debugger, set NUMBA_DISABLE_JIT=1. It then runs as plain Python,
with the same results.
"""

from contextlib import suppress
from functools import wraps
from types import BuiltinFunctionType
from typing import Any, cast

import numba
import numpy as np
from numba.extending import register_jitable

from eh_aoi_env import dynamics
from eh_aoi_env.engine import noise
from eh_aoi_env.engine.caching import cache_on_disk
from eh_aoi_env.engine.intrinsics import IS_INTERPRETED, TUNING, Function

_COMPILE = {"nogil": True, "error_model": "numpy", **TUNING.get("compiled", {})}
_INLINE = {"error_model": "numpy", **TUNING.get("inlined", {})}
# Numba would widen these to 64 bits, and quarter the lanes that an instruction plays.
_NARROW = dict.fromkeys(("battery", "inferred", "kept", "outcome", "harvest"), numba.int16)


def compiled(function: Function) -> Function:
    """Compile `function` on first use, free of the GIL, and cache it on disk where possible.

    It must not return a tuple to Python: Ctrl-C during such a call crashes the interpreter.
    """
    return _compiled(function, _COMPILE)


def compiled_bare(function: Function) -> Function:
    """`compiled` for a function that does not allocate, and so need not count references."""
    return _compiled(function, _COMPILE | TUNING.get("bare", {}))


def _compiled(function: Function, options: dict[str, Any]) -> Function:
    @wraps(function)
    def interpreted(*arguments: object, **keywords: object) -> object:
        with np.errstate(all="ignore"):  # Hashes overflow on purpose, as quietly as when compiled.
            return function(*arguments, **keywords)

    if IS_INTERPRETED:
        return cast(Function, interpreted)
    dispatcher = numba.njit(**options)(function)
    cache_on_disk(dispatcher, (options, _INLINE, _NARROW))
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
    with suppress(Exception):  # Numba does not document `compile`. The function itself will do.
        entry_point = dispatcher.compile(tuple(map(numba.typeof, examples)))
        if isinstance(entry_point, BuiltinFunctionType):
            return cast(Function, entry_point)
    return function


def inlined_narrow(function: Function) -> Function:
    """`inlined`, with the variables that `_NARROW` names kept at 16 bits."""
    register_jitable(**_INLINE, locals=_NARROW)(function)
    return function


# These live in modules that must load without Numba.
for _function in (dynamics.charged_odds, dynamics.revised_aofbl, dynamics.next_record, noise.word):
    inlined(_function)
inlined(dynamics.run_slot)
inlined(noise.uniform)
