"""Building blocks of the SIMD kernels, which Numba does not offer.

The functions here say what each one does, in code that Python and any Numba can run. Where the
installed Numba allows, a faster equal from `lowering` takes each one's place.
"""

import warnings
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# With NUMBA_DISABLE_JIT=1, Numba hands functions back as they are.
IS_INTERPRETED = isinstance(numba.njit(lambda: None), FunctionType)


def _working_lowering() -> ModuleType | None:
    """The module `lowering`, if it works with the installed Numba and llvmlite."""
    try:
        from eh_aoi_env.engine import lowering

        lowering.check()
    except Exception as error:
        warnings.warn(
            f"eh-aoi-env cannot use its fastest code with Numba {numba.__version__}. Results are "
            f"the same, and come more slowly. The cause: {error!r:.300}",
            RuntimeWarning,
            stacklevel=1,
        )
        return None
    return lowering


_LOWERING = None if IS_INTERPRETED else _working_lowering()
# Further options for each of `compiling`'s decorators. They forbid allocation, so they are only
# possible together with the `on_stack` that needs none.
TUNING: dict[str, dict[str, bool]] = _LOWERING.OPTIONS if _LOWERING else {}


def _lowered(function: Function) -> Function:
    """The function of this name in `lowering` if that works, or else this one."""
    chosen = getattr(_LOWERING, function.__name__) if _LOWERING else register_jitable(function)
    return cast(Function, chosen)


@_lowered
def on_stack(length: int, dtype: type) -> Any:
    """`np.empty` at no cost, for a constant length. The array must not outlive the call."""
    if IS_INTERPRETED:  # Numba widens a byte before it adds to it, and NumPy would overflow.
        return np.zeros(length, np.int64 if dtype is np.uint8 else dtype)
    return np.zeros(length, dtype)


@_lowered
def each_lane(play: Callable[..., None], lanes: int, at_once: int, arguments: Any) -> None:
    """Call the `inlined` function `play(lane, *arguments)` for each lane, as SIMD instructions.

    The caller promises that no lane touches what another writes, which LLVM could not prove.
    The constant `at_once` is the number of lanes to an instruction. With 0, LLVM chooses it.
    """
    for lane in range(lanes):
        play(np.uint64(lane), *arguments)


@_lowered
def bits_of(flags: Any) -> Any:
    """A uint64 whose bit i says whether `flags[i]` is not 0. It reads 64 adjacent integers."""
    bits = np.uint64(0)
    for lane in range(64):
        bits |= np.uint64(flags[lane] != 0) << np.uint64(lane)
    return bits


@_lowered
def lowest_bit(bits: Any) -> Any:
    """The place of the lowest bit that is set in a uint64, which must not be 0."""
    place = np.uint64(0)
    while not bits >> place & np.uint64(1):
        place += np.uint64(1)
    return place


@_lowered
def prefetch(array: Any, part: int, parts: int) -> None:
    """Ask the processor to cache one of `parts` of `array[0]`, a record. Both are constants."""
