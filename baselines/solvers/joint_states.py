"""Numbering the joint states of a network, in which identical sensors are interchangeable.

A sensor's state is its `code`, battery · ages + age − 1. Only the multiset of codes matters within
a kind, and the sorted codes c₀ ≤ c₁ ≤ … have the rank Σ C(cⱼ + j, j + 1). A joint state's number
has these ranks as its digits, with the first kind's leading.
"""

import math
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from eh_aoi_env.arrays import Floats, Ints


@dataclass(frozen=True)
class JointStates:
    """For each kind: its sensors, battery levels and ages. The last age stands for older ones."""

    counts: tuple[int, ...]
    levels: tuple[int, ...]
    ages: tuple[int, ...]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The number of multisets of each kind."""
        sizes = zip(self.counts, self.levels, self.ages, strict=True)
        return tuple(math.comb(levels * ages + count - 1, count) for count, levels, ages in sizes)

    @property
    def size(self) -> int:
        """The number of joint states."""
        return math.prod(self.shape)

    @cached_property
    def _places(self) -> list[Ints]:
        """For each kind, C(code + j, j + 1) at [j, code]."""
        places = []
        for count, levels, ages in zip(self.counts, self.levels, self.ages, strict=True):
            rows = [np.arange(levels * ages)]
            for _ in range(1, count):
                rows.append(np.cumsum(rows[-1]))
            places.append(np.array(rows))
        return places

    def multisets(self, kind: int) -> Ints:
        """Every multiset of a kind's codes, as sorted columns in order of rank."""
        codes = np.arange(self.levels[kind] * self.ages[kind])
        columns, heads = codes[None], codes + 1
        for _ in range(1, self.counts[kind]):
            ends = np.cumsum(heads)
            below = np.arange(ends[-1]) - np.repeat(ends - heads, heads)
            columns, heads = np.vstack([columns[:, below], np.repeat(codes, heads)]), ends
        return columns

    def rank(self, kind: int, codes: Ints) -> Ints:
        """The rank of each column of a kind's codes, in whatever order they come."""
        return np.asarray(np.take_along_axis(self._places[kind], np.sort(codes, 0), 1).sum(0))

    def crossed(self, ranks: list[Ints]) -> Ints:
        """The joint state for every combination of these ranks, one list of them for each kind."""
        strides = (math.prod(self.shape[kind + 1 :]) for kind in range(len(ranks)))
        digits = [rank * stride for rank, stride in zip(ranks, strides, strict=True)]
        return np.ravel(reduce(np.add.outer, digits))

    def spread(self, kind: int, values: Floats) -> Floats:
        """For every joint state, the entry of `values` at this kind's rank."""
        along = values.reshape(-1, *[1] * (len(self.shape) - kind - 1))
        return np.broadcast_to(along, self.shape).ravel()
