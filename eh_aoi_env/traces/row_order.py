"""Put rows in the order of time, across summer time, leap days and a typical year's seams."""

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.arrays import Floats
from eh_aoi_env.traces.grid import usual_interval
from eh_aoi_env.traces.messages import warn
from eh_aoi_env.traces.table import Table
from eh_aoi_env.traces.time_columns import Times
from eh_aoi_env.traces.trace import DAY

_HOUR = 3_600.0
_YEAR_DAYS = 365.25
# One place for each set of dates and hours at which clocks change.
_PLACES = [
    *("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "Australia/Sydney"),
    *("Pacific/Auckland", "America/Mexico_City", "America/Santiago", "America/Sao_Paulo"),
    *("America/Havana", "Asia/Jerusalem", "Asia/Beirut", "Asia/Tehran", "Africa/Cairo"),
]


def in_order(table: Table, times: Times, values: Floats) -> tuple[Floats, Floats, NDArray[np.intp]]:
    """Return rising times on the earliest row's clock, their readings, and the row of each."""
    way = -1 if np.sign(np.diff(times.seconds)).sum() < 0 else 1
    rows = np.arange(values.size)[::way]
    written = times.seconds[rows]
    ahead = np.zeros(rows.size) if times.offsets is None else times.offsets[rows]
    if times.kind == "dated":
        if times.offsets is None:
            ahead = _summer_time(written)
        written = _without_seams(written)
    seconds = written - ahead
    order = np.argsort(seconds, kind="stable")
    turns = np.count_nonzero(np.diff(seconds) < 0)
    seconds, rows = seconds[order] + ahead[order[0]], rows[order]
    values = values[rows]

    is_first = np.diff(seconds, prepend=-np.inf) > 0
    if not is_first.all():
        import pandas as pd

        # Rows of several sensors repeat nearly every time, and must not be averaged.
        differs = np.append(False, np.abs(np.diff(values)) > 0) & ~is_first
        if 20 * differs.sum() > is_first.sum():
            cause = "the time repeats with another reading; keep one row per time"
            raise table.error(rows[differs.argmax()], cause)
        values = np.asarray(pd.Series(values).groupby(np.cumsum(is_first)).mean(), np.float64)
        warn(f"averaged {np.sum(~is_first):,} rows with others of the same time")
    if np.count_nonzero(np.diff(order[is_first]) != 1) > 4 * turns + np.sum(~is_first) + 4:
        raise ValueError("blocks of rows overlap in time; keep those of one sensor and one run")
    if turns:
        warn("sorted rows that were out of order")
    return seconds[is_first], values, rows[is_first]


def _summer_time(seconds: Floats) -> Floats:
    """Return how far ahead each stamp is, if the clock jumps just when some country's does."""
    rising = np.sort(seconds, kind="stable")
    intervals = np.diff(rising)
    step = usual_interval(intervals[intervals > 0])
    slack = min(step, _HOUR) / 2
    jumps = _HOUR * (np.abs(intervals - step - _HOUR) < slack) - _HOUR * (intervals <= step - slack)
    at = np.flatnonzero(jumps)
    if at.size == 0 or 2 * np.count_nonzero(intervals == 0) > intervals.size:
        return np.zeros(seconds.size)
    # A logger that stamps the ends of its steps changes its clock just after the hour.
    for place, lag in ((place, lag) for lag in (0, 1) for place in _PLACES):
        before, after = rising[at] - lag, rising[at + 1] - lag
        if np.any(_ahead(after, place, False) - _ahead(before, place, True) == jumps[at]):
            first, second = (_ahead(seconds - lag, place, early) for early in (True, False))
            if not np.isnan(first).any():
                twice = np.flatnonzero(first != second)
                for night in np.unique(seconds[twice] // DAY):
                    rows = twice[seconds[twice] // DAY == night]
                    again = rows[1:][seconds[rows[1:]] <= np.maximum.accumulate(seconds[rows])[:-1]]
                    first[again] = second[again]
                warn("the clock changes for summer time; that of the first row is kept")
                return first
    return np.zeros(seconds.size)


def _ahead(seconds: Floats, place: str, early: bool) -> Floats:
    """Return the offset from UTC of each local time: NaN in a skipped hour, and in a repeated
    one that of its `early` or late pass."""
    import pandas as pd

    which, hours = pd.factorize(seconds // _HOUR)
    local = pd.DatetimeIndex(hours.astype(np.int64).astype("M8[h]"))
    zoned = local.tz_localize(place, ambiguous=np.full(hours.size, early), nonexistent="NaT")
    return np.array((local - zoned.tz_convert(None)).total_seconds())[which]


def _without_seams(seconds: Floats) -> Floats:
    """Join the months of a typical year, and 28 February to 1 March where a leap day is absent."""
    import pandas as pd

    intervals = np.diff(seconds)
    at = np.flatnonzero(np.abs(intervals) > DAY)
    if at.size == 0:
        return seconds
    days = np.rint((intervals[at] - usual_interval(np.abs(intervals))) / DAY)
    before, after = (pd.DatetimeIndex(seconds[row].astype("M8[s]")) for row in (at, at + 1))
    years = np.rint(days / _YEAR_DAYS)
    is_seam = (years != 0) & (np.abs(days - years * _YEAR_DAYS) < 2)
    is_seam &= (before.day == 1) | (after.day == 1) | before.is_month_end
    dates = np.unique(seconds // DAY)
    is_seam &= dates.size < 368 or np.diff(dates).max() > 2  # Else whole years are out of order.
    is_leap = (days == 1) & (after.day_of_year == 61) & after.is_leap_year
    is_leap &= ~np.isin(seconds[at + 1] // DAY - 1, seconds[seconds % DAY > 0] // DAY)
    shifts = np.zeros(seconds.size)
    shifts[at + 1] = days * DAY * (is_seam | is_leap)
    return seconds - np.cumsum(shifts)
