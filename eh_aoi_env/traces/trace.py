"""A trace, and what was understood of the file that it came from."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.traces.messages import quote
from eh_aoi_env.traces.units import SUNLIGHT


@dataclass(frozen=True, eq=False)
class Trace:
    """Evenly spaced sunlight or harvested power.

    Attributes:
        irradiance: The mean over each step, in `unit`; finite, never negative and read-only.
        step_seconds: The length of one step.
        start_seconds: The local clock time, in seconds after midnight, at which the first step
            begins, or None if the file gives no time of day.
        unit: "W/m²" for sunlight, "W" for harvested power, "lx", or "relative" if it is unknown.
    """

    irradiance: NDArray[np.float64]
    step_seconds: float
    start_seconds: float | None
    unit: str = SUNLIGHT


class Reading(NamedTuple):
    """A trace with its provenance.

    Attributes:
        unit: As the file or the user states it, or empty.
        stamp: What a time marks in its step.
        clock: The clock that `start_seconds` is on, in words.
        is_filled: For each step, whether it was missing.
        dates: The local date of each step's middle, if the file has dates.
    """

    trace: Trace
    format: str
    column: str
    unit: str
    stamp: str
    clock: str
    is_filled: NDArray[np.bool_]
    dates: NDArray[np.datetime64] | None = None

    def unit_problem(self) -> str:
        stated = f"the unknown unit {quote(self.unit)}" if self.unit else "no known unit"
        return f'column {quote(self.column)} has {stated}; set trace_unit, such as "0.2 W/m2"'
