"""Random draws that depend on the seed, the episode, the sensor and the slot, and nothing else.

A draw is a hash of those four (SplitMix64's output function on a counter), so it does not matter
what the agent did, in which order environments step, or whether NumPy or Numba computes it. Each
draw is a 32-bit integer, and an event of probability p happens when it is below p · 2³².
"""

import hashlib
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from eh_aoi_env.arrays import Floats, Ints, Words

# A slot owns three 64-bit words. The first holds the harvest (high half) and the next request.
HARVEST_AND_REQUEST = np.uint64(0)
CHANNEL = np.uint64(1)
LOTTERY = np.uint64(2)  # For the starting battery, and for the order of tied commands.

HALF = np.uint64(32)
LOW_HALF = np.uint64(2**32 - 1)
_WORDS = np.uint64(3)
_STRIDE = np.uint64(0x9E3779B97F4A7C15)
# Adding this to a key moves all its slots one earlier.
NEXT_SLOT = np.uint64(int(_WORDS) * int(_STRIDE) % 2**64)


def word(key: Any, slot: Any, which: np.uint64) -> Any:
    """64 random bits. `key` and `slot` are uint64: arrays in NumPy, or scalars in Numba."""
    bits = key + (slot * _WORDS + which) * _STRIDE
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def uniform(base: Any, draw: Any) -> Any:
    """The numbered draw of a system's slot, from 0 to 1. `base` is the slot's `CHANNEL` word."""
    return np.int64(word(base, draw, HARVEST_AND_REQUEST) >> np.uint64(11)) * 2.0**-53


def threshold(probability: ArrayLike) -> Words:
    """The bound under which a 32-bit draw falls with this probability."""
    return np.asarray(np.rint(np.multiply(probability, 2.0**32)), dtype=np.uint64)


def count_thresholds(pmf: Floats) -> Words:
    """Entry j bounds the draws that count more than j, for each pmf along the last axis."""
    return threshold(np.cumsum(pmf[..., :0:-1], axis=-1)[..., ::-1])


def root_key(seed: int) -> int:
    """A 64-bit key for a seed of any size, unrelated to the keys of neighbouring seeds."""
    return int.from_bytes(hashlib.blake2b(b"%d" % seed, digest_size=8).digest(), "little")


def sensor_keys(roots: ArrayLike, episodes: ArrayLike, sensors: int) -> Words:
    """The keys, shaped (environments, sensors), of each environment's numbered episode."""
    episode_keys = word(np.asarray(roots, np.uint64), np.asarray(episodes, np.uint64), LOTTERY)
    keys = word(episode_keys[:, None], np.arange(sensors, dtype=np.uint64), LOTTERY)
    return np.asarray(keys)


class Episode(NamedTuple):
    """Names an episode's sample paths: the key of its seed, and the resets since that seed."""

    root: int
    number: int

    @classmethod
    def of(cls, seed: int) -> "Episode":
        """The episode that `reset(seed=seed)` starts."""
        return cls(root_key(seed), 0)

    def keys(self, sensors: int) -> list[int]:
        """Each sensor's key. They need all 64 bits, so they must never pass through a float."""
        return list(sensor_keys([self.root], [self.number], sensors)[0].tolist())


def starting_levels(keys: ArrayLike, levels: ArrayLike) -> Ints:
    """For each key, the level that the opening delivery reports: uniform on 0 … `levels` − 1."""
    draws = word(np.asarray(keys, np.uint64), np.zeros(1, np.uint64), LOTTERY) >> HALF
    return np.asarray((draws * np.asarray(levels, np.uint64)) >> HALF, dtype=np.int64)
