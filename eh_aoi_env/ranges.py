"""The `ranges` keyword: values that each episode draws afresh, and hides from the agent."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from eh_aoi_env import checks
from eh_aoi_env.arrays import Floats
from eh_aoi_env.engine import noise
from eh_aoi_env.keywords import TABLE

_DRAWS = {name: row.draw for name, row in TABLE.items() if row.draw is not None}
DRAWABLE = tuple(sorted(_DRAWS, key=_DRAWS.__getitem__))
_UNPLAYED_SLOT = 2**60  # Its noise is free for these draws.


class Range(NamedTuple):
    """A keyword that is uniform from `low` to `high`, or whose logarithm is."""

    name: str
    low: float
    high: float
    is_log: bool

    def quantile(self, share: ArrayLike) -> Floats:
        """The values below which these shares of the draws fall."""
        share = np.asarray(share, dtype=np.float64)
        if self.is_log:
            values = self.low * (self.high / self.low) ** share
        else:
            values = self.low + (self.high - self.low) * share
        return np.asarray(np.clip(values, self.low, self.high))

    def draw(self, keys: ArrayLike) -> Floats:
        """The value in each episode, given an array of the sensor's keys."""
        slot = np.array([_UNPLAYED_SLOT + _DRAWS[self.name]], np.uint64)
        bits = noise.word(np.asarray(keys, np.uint64), slot, noise.LOTTERY) >> noise.HALF
        return self.quantile((bits + 0.5) / 2**32)

    def plain(self) -> list[float | str]:
        """As the keyword spells it."""
        return [self.low, self.high, "log"] if self.is_log else [self.low, self.high]


def stored_form(value: object) -> tuple[Range, ...] | None:
    """`value`, checked, as a scenario keeps it."""
    if isinstance(value, tuple) and all(isinstance(each, Range) for each in value):
        return value or None
    if not isinstance(value, Mapping):
        raise ValueError(
            'ranges must be a dict such as {"success_prob": [0.4, 0.9]}, '
            f"got {checks.shown(value)}"
        )
    for keyword in value:
        if keyword not in DRAWABLE:
            raise ValueError(f"ranges cannot draw {keyword!r}: choose from {', '.join(DRAWABLE)}")
    return tuple(_read(each, value[each]) for each in DRAWABLE if each in value) or None


def _read(name: str, given: object) -> Range:
    ends = list(given) if checks.is_sequence(given) else []
    if len(ends) < 2 or ends[2:] not in ([], ["log"]):
        raise ValueError(
            f'the range of {name} must be [low, high] or [low, high, "log"], '
            f"got {checks.shown(given)}"
        )
    check = checks.positive if ends[2:] else checks.number
    low = check(f"the low end of {name}", ends[0])
    return Range(name, low, checks.number(f"the high end of {name}", ends[1], low), len(ends) > 2)
