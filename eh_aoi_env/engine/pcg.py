"""NumPy's PCG64 generator, for many seeds at once and with the same bits.

A `np.random.Generator` for each sensor would be slow to make, and SIMD code could not step it.
A 128-bit number is a pair of words, the high one first. As in `noise`, words are uint64 arrays in
NumPy, or scalars in Numba.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from eh_aoi_env.arrays import Words
from eh_aoi_env.engine.compiling import inlined
from eh_aoi_env.engine.noise import HALF, LOW_HALF

BITS = 53  # `Generator.random` is a draw of this many bits, over 2**BITS.
_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
_MIX_TARGET, _MIX_SOURCE = np.uint32(0xCA01F9DD), np.uint32(0x4973F715)
_ONE, _LAST = np.uint64(1), np.uint64(63)


def _pair(number: int) -> tuple[np.uint64, np.uint64]:
    return np.uint64(number >> 64 & 2**64 - 1), np.uint64(number & 2**64 - 1)


_HIGH, _LOW = _pair(_MULTIPLIER)


def leap(steps: int) -> tuple[np.uint64, ...]:
    """A and C such that `steps` draws take a state to A · state + C · increment."""
    powers = [pow(_MULTIPLIER, step, 2**128) for step in range(steps + 1)]
    return (*_pair(powers[-1]), *_pair(sum(powers[:-1])))


@inlined
def multiply_add(
    high: Any, low: Any, by_high: Any, by_low: Any, add_high: Any, add_low: Any
) -> Any:
    """The first number times the second, plus the third. Vector units multiply 32-bit halves."""
    lower, upper = low & LOW_HALF, low >> HALF
    by_lower, by_upper = by_low & LOW_HALF, by_low >> HALF
    bottom = lower * by_lower + (add_low & LOW_HALF)
    cross = upper * by_lower + (bottom >> HALF) + (add_low >> HALF)
    middle = lower * by_upper + (cross & LOW_HALF)
    carried = upper * by_upper + (cross >> HALF) + (middle >> HALF)
    return carried + high * by_low + low * by_high + add_high, middle << HALF | bottom & LOW_HALF


@inlined
def following(high: Any, low: Any, add_high: Any, add_low: Any) -> tuple[Any, Any, Any]:
    """The next state, given the increment, and its draw of `BITS` bits."""
    high, low = multiply_add(high, low, _HIGH, _LOW, add_high, add_low)
    folded, turn = high ^ low, high >> np.uint64(58)
    rotated = folded >> turn | folded << (np.uint64(64) - turn & _LAST)
    return high, low, rotated >> np.uint64(64 - BITS)


def seeded(keys: Words, number: ArrayLike) -> tuple[Words, ...]:
    """The state and the increment of each `np.random.PCG64([key, number])`, as four words."""
    words = _seed_words(keys, number)
    add_high, add_low = words[2] << _ONE | words[3] >> _LAST, words[3] << _ONE | _ONE
    low = words[1] + add_low
    high, low, _ = following(words[0] + add_high + (low < add_low), low, add_high, add_low)
    return high, low, add_high, add_low


def matches_numpy() -> bool:
    """Whether the installed NumPy draws the same floats. It promises only PCG64's raw bits."""
    key, number = 2**63 + 1, 2
    *_, draw = following(*seeded(np.array([key], np.uint64), np.uint64(number)))
    return bool(draw[0] / 2**BITS == np.random.Generator(np.random.PCG64([key, number])).random())


def _seed_words(keys: Words, number: ArrayLike) -> list[Words]:
    """`SeedSequence([key, number]).generate_state(4, np.uint64)`."""
    upper = keys >> HALF  # A key that has no upper half takes one place of the four, and not two.
    entropy = (keys, np.where(upper, upper, number), np.where(upper, number, 0), 0 * keys)
    scramble = _Scrambler(0x43B0D7E5, 0x931E8875)
    pool = [scramble(each.astype(np.uint32)) for each in entropy]
    for source in range(4):
        for target in range(4):
            if source != target:
                mixed = pool[target] * _MIX_TARGET - scramble(pool[source]) * _MIX_SOURCE
                pool[target] = mixed ^ mixed >> np.uint32(16)
    scramble = _Scrambler(0x8B51F9DD, 0x58F38DED)
    halves = [scramble(pool[index % 4]).astype(np.uint64) for index in range(8)]
    return [halves[index] | halves[index + 1] << HALF for index in range(0, 8, 2)]


class _Scrambler:
    """A hash of 32-bit words, whose constant moves on with each use."""

    def __init__(self, constant: int, multiplier: int) -> None:
        self._constant, self._multiplier = constant, multiplier

    def __call__(self, words: NDArray[np.uint32]) -> NDArray[np.uint32]:
        before, self._constant = self._constant, self._constant * self._multiplier % 2**32
        mixed = (words ^ np.uint32(before)) * np.uint32(self._constant)
        return np.asarray(mixed ^ mixed >> 16)
