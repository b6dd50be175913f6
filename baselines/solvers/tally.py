"""What a simulation counts, whether it is compiled or steps an environment."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

TOTALS = ("cost", "commands", "wasted", "overflow", "dropped")
_MAX_COUNTS = 4_000_000


class Tally(NamedTuple):
    """The counted slots of several episodes. Only `costs` keeps the episodes apart."""

    costs: NDArray[np.float64]  # (episodes, sensors): per slot
    totals: NDArray[np.float64]  # (sensors, TOTALS): per slot, the mean over the episodes
    # (sensors, `age_bins`): the slots that ended at each unclipped age. The last bin takes every
    # higher age too. Bin 0 is empty, and bin 1 counts the deliveries.
    ages: NDArray[np.int64]
    age_sums: NDArray[np.float64]  # (sensors,): of the unclipped age at the end of each slot
    peak_sums: NDArray[np.float64]  # (sensors,): of the age at the start of each delivering slot


def age_bins(sensors: int, slots: int) -> int:
    """Bins enough that episodes of this many slots leave the last empty, if memory allows."""
    return min(slots + 3, max(_MAX_COUNTS // sensors, 64))
