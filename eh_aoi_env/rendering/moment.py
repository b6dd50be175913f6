"""What a frame shows of one sensor in one slot."""

from typing import NamedTuple

HISTORY = 100  # Slots in a single sensor's frame.


class Moment(NamedTuple):
    """A sensor at the end of a slot, with that slot's request and outcome."""

    battery: int
    inferred: int
    age: int
    request: int
    fate: int  # The command's outcome: an index into `dynamics.OUTCOME_NAMES`.
