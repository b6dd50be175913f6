"""Copies of a network that step together: what the built-in sensor and systems have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.arrays import Flags, Floats, Ints, Observations, Words
from eh_aoi_env.engine import kernels, noise
from eh_aoi_env.engine.compiling import without_dispatch
from eh_aoi_env.engine.noise import Episode
from eh_aoi_env.engine.tiles import Tiles

LimitedStep = tuple[Observations, Floats, Flags | None, Flags]


class BaseBatch(ABC):
    """`copies` independent networks of `size` sensors. Row i·size + k is sensor k of copy i.

    Attributes:
        clock: The slots played since the batch was made.
        hidden_names: The fields that `hidden_state` offers.
        info_names: ("delivered",) if the problem has deliveries, and else empty.
    """

    hidden_names: tuple[str, ...]
    info_names: tuple[str, ...]

    def __init__(self, copies: int, size: int) -> None:
        self.copies, self.size, self.rows, self.clock = copies, size, copies * size, 0
        self._began = np.zeros(copies, dtype=np.int64)
        self._dropped = np.zeros(self.rows, dtype=np.int64)
        self._just_dropped = np.zeros(self.rows, dtype=np.bool_)
        self._roots: Words | None = None
        self._episodes = np.zeros(copies, dtype=np.uint64)
        self._kernel: Callable[..., object] | None = None
        self._admit: Callable[..., Flags] | None = None

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_kernel": None, "_admit": None}

    def reset(
        self, copies: Ints, seeds: Sequence[int | Episode | None] = (), levels: Ints | None = None
    ) -> None:
        """Start the next episode of `copies`, or the one that a copy's seed names.

        `levels` fixes the battery that each sensor's opening delivery reports.
        """
        if self._roots is None:  # Not before, or the copies of a new batch would share their noise.
            self._roots = np.random.default_rng().integers(2**64, size=self.copies, dtype=np.uint64)
        self._episodes[copies] += 1
        for copy, seed in zip(copies, seeds, strict=False):
            if seed is not None:
                episode = seed if isinstance(seed, Episode) else Episode.of(seed)
                self._roots[copy], self._episodes[copy] = episode
        rows = (copies[:, None] * self.size + np.arange(self.size)).ravel()
        self._began[copies] = self.clock
        self._dropped[rows] = self._just_dropped[rows] = False
        keys = noise.sensor_keys(self._roots[copies], self._episodes[copies], self.size)
        self._start(copies, rows, keys, levels)

    def episodes(self, copies: Ints) -> list[Episode]:
        """The episode that each of `copies` is playing."""
        assert self._roots is not None
        return list(map(Episode, self._roots[copies].tolist(), self._episodes[copies].tolist()))

    def elapsed(self) -> Ints:
        """The slots played in each copy's episode."""
        return self.clock - self._began

    def step_limited(self, bids: Floats, limit: int) -> LimitedStep:
        """`step` for finite bids, of which `limit` win in each copy. The dropped ones come last."""
        return *self.step(self._admitted(bids, limit)), self._just_dropped.copy()

    def _admitted(self, bids: Floats, limit: int) -> Ints:
        """1 for each bid that wins, and else 0."""
        commands = np.empty(self.rows, np.int64)
        given = (self._keys, bids, self.size, limit, self._dropped, commands)
        if self._admit is None:
            self._admit = without_dispatch(kernels.admit, *given)
        self._just_dropped = self._admit(*given)
        return commands

    def field(self, name: str) -> NDArray[Any]:
        """A copy of one field of the state or of the totals, shaped (copies, sensors)."""
        if name == "slots":
            return self.elapsed()[:, None].repeat(self.size, axis=1)
        values = self._dropped.copy() if name == "dropped" else self._flat(name)
        wide = np.int64 if values.dtype.kind == "i" else values.dtype
        return values.astype(wide, copy=False).reshape(self.copies, self.size)

    @abstractmethod
    def step(self, commands: Ints) -> tuple[Observations, Floats, Flags | None]:
        """Play one slot, and return each row's observation, reward and any delivery.

        `commands` is a contiguous int64 array of one action per row, within the network's limit.
        """

    @abstractmethod
    def observe(self) -> Observations:
        """A fresh array with one observation per row."""

    @abstractmethod
    def critic_values(self) -> NDArray[Any]:
        """The hidden values that a centralised critic sees, with a row for each sensor."""

    @abstractmethod
    def _start(self, copies: Ints, rows: Ints, keys: Words, levels: Ints | None) -> None:
        """Put `rows` at the start of the episodes that have these (copies, sensors) keys."""

    @abstractmethod
    def _flat(self, name: str) -> NDArray[Any]:
        """A copy of one field of every row."""

    @property
    @abstractmethod
    def _keys(self) -> Tiles:
        """Tiles whose field "key" holds each row's key for the next slot."""
