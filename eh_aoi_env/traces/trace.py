"""A trace, what the user says of its file, and what was understood of that file."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.arrays import Flags, Floats
from eh_aoi_env.traces.messages import quote
from eh_aoi_env.traces.units import SUNLIGHT

DAY = 86_400.0
# Where a timestamp lies in its step, as a fraction of the step.
POSITIONS = {"start": 0.0, "middle": 0.5, "end": 1.0}


@dataclass(frozen=True, eq=False)
class Trace:
    """Evenly spaced sunlight or harvested power. Give it to an environment as `trace=`.

    Attributes:
        irradiance: The mean over each step, in `unit`, with shape (steps,). It is finite, never
            negative and read-only, and keeps this name when it holds power or illuminance.
        step_seconds: The length of one step.
        start_seconds: The local clock time, in seconds after midnight, at which the first step
            begins, or None if the file gives no time of day.
        unit: "W/m²" for sunlight, "W" for harvested power, "lx", or "relative" if it is unknown.
    """

    irradiance: Floats
    step_seconds: float
    start_seconds: float | None
    unit: str = SUNLIGHT


class Options(NamedTuple):
    """What the user says of a file: the keywords of `read_trace`."""

    column: str | int | None = None
    step_seconds: float | None = None
    date_order: str | None = None
    unit: str | None = None
    stamp: str | None = None
    utc_offset: float | None = None
    gaps: str | None = None
    start_seconds: float | None = None


class Reading(NamedTuple):
    """A trace, with how its file was read. `eh-aoi trace` prints this.

    Attributes:
        unit: As the file or the user states it, or empty.
        stamp: Whether a timestamp marks the "start", "middle" or "end" of its step.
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
    is_filled: Flags
    dates: NDArray[np.datetime64] | None = None

    def unit_problem(self) -> str:
        """Say why the scale of the readings is in doubt, and which keyword settles it."""
        stated = f"the unknown unit {quote(self.unit)}" if self.unit else "no known unit"
        return f'column {quote(self.column)} has {stated}; set trace_unit, such as "W/m2"'
