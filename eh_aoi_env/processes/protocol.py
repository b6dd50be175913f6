"""What a process must offer, and how one is named from another project."""

from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from eh_aoi_env import checks
from eh_aoi_env.arrays import Floats

MAX_UNITS = 1e9
BLOCK = 1024  # The slots in each call of `draw`.


@runtime_checkable
class Process(Protocol):
    """A source of energy, requests or channel conditions. It never sees an action.

    One object serves many sensors and environments, so it keeps what changes in `state`, and
    takes all its randomness from `rng`. docs/processes.md describes the optional members `shared`,
    `marginal` and `hours`.
    """

    def start(self, rng: np.random.Generator) -> Any:
        """The state at the start of an episode: any object that can be copied and pickled."""

    def draw(self, rng: np.random.Generator, state: Any, slots: int) -> tuple[ArrayLike, Any]:
        """A value for each of the next `slots` slots, and the state after them.

        For energy a value is the units harvested, and fractions carry over. For requests and
        channels it is the probability of a request or of a packet's arrival, often just 0 or 1.
        Steps count from 0. Value t of requests governs step t. Value t + 1 of energy and of the
        channel governs step t, since their value 0 belongs to the delivery that opens the episode.
        """


def resolve(keyword: str, value: object) -> Process:
    """The process that `value` is or names, as "module:attribute" or as a dict with keywords."""
    if isinstance(value, str | Mapping):
        target, keywords = checks.entry_point(keyword, value)
        try:
            value = target(**keywords) if callable(target) else target
        except (ImportError, AttributeError, TypeError, ValueError) as error:
            name = value if isinstance(value, str) else value["entry_point"]
            raise ValueError(f"{keyword}: cannot build {name!r}: {error}") from error
    if isinstance(value, type) or not isinstance(value, Process):
        raise ValueError(
            f"{keyword} must be a name, or an object with the methods start and draw, "
            f"got {checks.shown(value)}"
        )
    return value


def draw_checked(
    process: Process, rng: np.random.Generator, state: Any, slots: int, high: float
) -> tuple[Floats, Any]:
    """Call `process.draw`, and refuse anything but `slots` values from 0 to `high`."""
    result = process.draw(rng, state, slots)
    name = f"{type(process).__name__}.draw"
    if not isinstance(result, tuple) or len(result) != 2:
        raise ValueError(f"{name} must return a pair (values, state)")
    values = np.asarray(result[0], dtype=np.float64)
    if values.shape != (slots,):
        raise ValueError(f"{name} must return {slots} values, got shape {values.shape}")
    if not (values.min() >= 0 and values.max() <= high):
        raise ValueError(
            f"{name} must return values from 0 to {high:g}, "
            f"got {values.min():g} to {values.max():g}"
        )
    return values, result[1]


class Stream:
    """A process as an episode draws it: with its own generator and state, a block at a time."""

    def __init__(self, process: Process, rng: np.random.Generator, high: float) -> None:
        self.process, self.rng, self.high = process, rng, high
        self.state = process.start(rng)

    def draw(self) -> Floats:
        """The values of the next `BLOCK` slots."""
        values, self.state = draw_checked(self.process, self.rng, self.state, BLOCK, self.high)
        return values


def generator(*seed: int) -> np.random.Generator:
    """NumPy's PCG64, by name: the compiled engine draws the same bits, whatever the default."""
    return np.random.Generator(np.random.PCG64(list(seed)))
