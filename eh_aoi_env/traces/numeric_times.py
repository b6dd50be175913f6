"""Times written as numbers: in parts (year, month, ...) or as one running count."""

import re
from collections.abc import Mapping
from datetime import date, timedelta

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.traces.dates import ANY_YEAR, DAY, full_year
from eh_aoi_env.traces.messages import quote, warn
from eh_aoi_env.traces.names import words
from eh_aoi_env.traces.table import Table
from eh_aoi_env.traces.timeline import Timeline, build_timeline

Parts = Mapping[str, NDArray[np.float64]]

UTC_WARNING = "the times are in UTC, which is taken as the local clock"
_ELAPSED_UNITS = {
    "ms|milliseconds?": 1e-3,
    "s|secs?|seconds?": 1.0,
    "mins?|minutes?": 60.0,
    "h|hrs?|hours?": 3_600.0,
}


def days_from_parts(table: Table, parts: Parts) -> NDArray[np.int64]:
    """Return the ordinal of each row's date."""
    ones = np.ones(len(table.lines))
    has_month = "month" in parts and "day" in parts
    days = parts["day of year" if "day of year" in parts and not has_month else "day"]
    years, months = parts.get("year", ANY_YEAR * ones), parts["month"] if has_month else ones
    fields = np.column_stack((years, months, days))
    # A date is worked out once for each run of rows that share it.
    starts = np.flatnonzero(np.diff(fields, axis=0, prepend=np.nan).any(axis=1))
    ordinals = []
    for row in starts:
        try:
            year, month, day = map(int, fields[row])
            first = date(full_year(year), month, 1)
            found = first.replace(day=day) if has_month else first + timedelta(days=day - 1)
        except (ValueError, OverflowError):
            written = "-".join(f"{field:g}" for field in fields[row])
            raise ValueError(f"line {table.line_numbers[row]}: {written} is not a date") from None
        ordinals.append(found.toordinal())
    return np.repeat(ordinals, np.diff(starts, append=len(fields)))


def clock_from_parts(table: Table, parts: Parts) -> NDArray[np.float64]:
    """Return each row's seconds after midnight; the hour may be decimal or written as HHMM."""
    zeros = np.zeros(len(table.lines))
    hour, minute, second = (parts.get(part, zeros) for part in ("hour", "minute", "second"))
    if "minute" not in parts and hour.max() >= 100:
        hour, minute = np.divmod(hour, 100)
    clock = np.round(3_600 * hour + 60 * minute + second, 3)
    wrong = ~((clock >= 0) & (clock <= DAY))
    if wrong.any():
        line = table.line_numbers[wrong.argmax()]
        raise ValueError(f"line {line}: the time of day is missing or outside 00:00 to 24:00")
    return clock


def read_counter(table: Table, label: str, counts: NDArray[np.float64]) -> Timeline:
    """Read elapsed time in a named unit, Unix time, or a spreadsheet's day numbers."""
    first = counts[0]
    unit = _elapsed_unit(words(label))
    if 1e8 < first < 1e10 or 1e11 < first < 1e13:
        warn(table.source, UTC_WARNING)
        seconds = counts if first < 1e10 else counts / 1_000
    elif unit is None and 20_000 < first < 80_000 and np.any(counts % 1):
        seconds = np.round(counts * DAY)
    elif unit == 3_600 and counts.min() >= 0 and counts.max() <= 24:
        clock = counts * unit
        return build_timeline(around_midnight(clock), clock, table.line_numbers)
    elif unit is not None:
        return build_timeline(np.diff(counts) * unit, None, table.line_numbers)
    else:
        return _without_unit(table, label, counts)
    return build_timeline(np.diff(seconds), seconds % DAY, table.line_numbers)


def _without_unit(table: Table, label: str, counts: NDArray[np.float64]) -> Timeline:
    """Take only order and gaps from the counts, and leave it to the user to state the step."""
    try:
        return Timeline(build_timeline(np.diff(counts), None, table.line_numbers).slots)
    except ValueError:
        raise ValueError(
            f"column {quote(label)} is not an evenly spaced time; write times as HH:MM, "
            'or add a unit to the name, as in "time (s)"'
        ) from None


def _elapsed_unit(label: str) -> float | None:
    sizes = (size for form, size in _ELAPSED_UNITS.items() if re.search(rf"\b({form})\b", label))
    return next(sizes, None)


def around_midnight(clock: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the intervals between times of day that have no date, the short way round."""
    return (np.diff(clock) + DAY / 2) % DAY - DAY / 2
