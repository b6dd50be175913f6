"""Place stamped rows on an even grid, across typical-year seams, leap days and short gaps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.traces.cleaning import GAP_ADVICE, LONGEST_GAP_SECONDS
from eh_aoi_env.traces.dates import DAY
from eh_aoi_env.traces.messages import duration
from eh_aoi_env.traces.text import MOST_ROWS

_JITTER = 0.1  # How far, in steps, the time between two rows may be from a whole number of them.


@dataclass(frozen=True, eq=False)
class Timeline:
    """Where the rows of a file fall in time.

    Attributes:
        slots: The step that each row belongs to, counted from the earliest.
        step: The length of a step in seconds, if the file shows it.
        first_stamp: The time of day on the earliest row in seconds, if the file gives one.
        stamp_position: Where a stamp lies in its step: 0 at the beginning, 1 at the end.
    """

    slots: NDArray[np.int64]
    step: float | None = None
    first_stamp: float | None = None
    stamp_position: float = 0.0

    def settle_step(self, stated: float | None) -> float:
        """Return the step that the file shows or the user states; they must not disagree."""
        if self.step is None:
            if stated is None:
                raise ValueError("the file does not show its time step; set trace_step_seconds")
            return stated
        if stated is not None and not math.isclose(stated, self.step, rel_tol=1e-3):
            raise ValueError(
                f"the rows are {self.step:g} s apart, but trace_step_seconds is {stated:g}; "
                "leave it out for a file with times"
            )
        return self.step

    def start_seconds(self, step: float) -> float | None:
        if self.first_stamp is None:
            return None
        return (self.first_stamp - self.stamp_position * step) % DAY

    def arrange(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """Put one value per row in order of time, with NaN for steps that have no row."""
        arranged = np.full(self.slots.max() + 1, np.nan)
        arranged[self.slots] = values
        return arranged


def calendar_intervals(
    days: NDArray[np.int64], clock: NDArray[np.float64], offsets: NDArray[np.float64] | float = 0.0
) -> NDArray[np.float64]:
    """Return the seconds from each row to the next, given its date's ordinal and its clock time.

    A typical year joins months from different years, and many sources leave out 29 February.
    At such a seam the interval is the shortest that some choice of year allows.
    """
    day_counts = np.diff(days)
    within_day = np.diff(clock - offsets)
    intervals = day_counts * DAY + within_day
    for row in np.flatnonzero(np.abs(day_counts) > 1):
        before, after = (date.fromordinal(day) for day in days[row : row + 2].tolist())
        if _is_seam(before, after, at_midnight=0 in clock[row : row + 2]):
            options = [count * DAY + within_day[row] for count in _day_counts(before, after)]
            intervals[row] = min(filter(None, [intervals[row], *options]), key=abs, default=0)
    return intervals


def _is_seam(before: date, after: date, at_midnight: bool) -> bool:
    if before.year == after.year:
        return {(before.month, before.day), (after.month, after.day)} == {(2, 28), (3, 1)}
    # A month's last hour may be stamped 00:00 on the first of the next month, in the old year.
    return before.month != after.month or (at_midnight and before.day == after.day == 1)


def _day_counts(before: date, after: date) -> list[int]:
    """Count the days between two dates, the short way round a common and a leap year."""
    counts = []
    for year, length in ((2001, 365), (2004, 366)):
        start, end = (date(year, day.month, 1).toordinal() + day.day for day in (before, after))
        counts.append((end - start + length // 2) % length - length // 2)
    return counts


def build_timeline(
    intervals: NDArray[np.float64], clock: NDArray[np.float64] | None, line_numbers: Sequence[int]
) -> Timeline:
    """Turn the intervals between rows, oldest or newest first, into an even grid.

    A file that has 24:00 but no 00:00 stamps the ends of its steps.
    """
    newest_first = 2 * np.count_nonzero(intervals < 0) > intervals.size
    slots, step = _even_slots(-intervals if newest_first else intervals, line_numbers)
    if newest_first:
        slots = slots[-1] - slots
    if clock is None:
        return Timeline(slots, step)
    stamps_ends = clock.max() == DAY and clock.min() > 0
    return Timeline(slots, step, float(clock[slots.argmin()]), float(stamps_ends))


def _even_slots(
    intervals: NDArray[np.float64], line_numbers: Sequence[int]
) -> tuple[NDArray[np.int64], float | None]:
    if intervals.size == 0:
        return np.zeros(1, dtype=np.int64), None

    def refuse(wrong: NDArray[np.bool_], cause: str) -> None:
        if wrong.any():
            row = int(wrong.argmax())
            interval = duration(abs(intervals[row]))
            raise ValueError(f"line {line_numbers[row + 1]}: {cause.format(interval=interval)}")

    refuse(np.isnan(intervals), "the time is missing on this row or the one before")
    refuse(intervals == 0, "the time repeats that of the row before; keep one row per time")
    refuse(
        intervals < 0,
        "the time is out of order by {interval}; sort the rows, and use a clock without "
        "daylight saving or add UTC offsets",
    )
    step = float(np.quantile(intervals, 0.5, method="lower"))
    if step > DAY * (1 + _JITTER):
        raise ValueError(f"the rows are {duration(step)} apart, and the longest step is one day")
    counts = np.rint(intervals / step)
    refuse(
        (counts - 1) * step > LONGEST_GAP_SECONDS,
        "the row is {interval} from the one before; " + GAP_ADVICE,
    )
    refuse(
        (counts == 0) | (np.abs(intervals / step - counts) > _JITTER * np.minimum(counts, 5)),
        f"the row is {{interval}} from the one before, but the usual step is {duration(step)}; "
        "resample the file to even steps",
    )
    if counts.sum() > MOST_ROWS:
        raise ValueError(f"the file spans more than the limit of {MOST_ROWS:,} steps")
    slots = np.concatenate(([0], np.cumsum(counts))).astype(np.int64)
    # The mean step evens out jitter, and is a whole number of seconds if jitter explains the rest.
    mean = float(intervals.sum() / slots[-1])
    jitter = float(np.abs(intervals - counts * mean).max())
    is_whole = mean >= 1 and abs(mean - round(mean)) * slots[-1] <= 2 * jitter
    return slots, float(round(mean)) if is_whole else round(mean, 6)
