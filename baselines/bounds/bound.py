"""A lower bound, and what kind of statement it is."""

from dataclasses import dataclass
from typing import NamedTuple

from eh_aoi_env.engine.noise import Episode


class Span(NamedTuple):
    """The slots of one episode that a score counts.

    Attributes:
        warmup: The slots before the first that counts.
        levels: The starting batteries, if a reset option fixed them.
    """

    episode: Episode
    warmup: int
    slots: int
    levels: tuple[int, ...] | None = None


@dataclass(frozen=True)
class Bound:
    """A cost that no policy can beat.

    Attributes:
        value: `None` where no valid bound is known.
        ci95: Half the width of its 95% interval. It is 0 unless the bound is a mean over draws.
        note: What a reader should know of it, or why there is none. Empty for a proven bound.
        by_episode: For a mean over draws, the bound of each scored episode.
        is_hindsight: Whether it holds only for the very slots that were named.
    """

    value: float | None
    ci95: float = 0.0
    note: str = ""
    by_episode: tuple[float, ...] = ()
    is_hindsight: bool = False
