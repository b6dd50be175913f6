"""Find the columns that hold the time, and read them."""

import re
from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

import numpy as np

from eh_aoi_env.arrays import Floats
from eh_aoi_env.traces import stamps
from eh_aoi_env.traces.grid import is_even
from eh_aoi_env.traces.messages import quote
from eh_aoi_env.traces.names import is_solar, is_time, time_part, words
from eh_aoi_env.traces.numerals import is_number
from eh_aoi_env.traces.stamps import ANY_YEAR
from eh_aoi_env.traces.table import Columns, Table
from eh_aoi_env.traces.trace import DAY

# The position of the column that plays each role: "date" and "clock" (they may be one column),
# "half" for AM or PM, a part such as "year" or "minute", or "counter" for a running number.
Roles = dict[str, int]

TEXT_ROLES = {"date", "clock", "half"}
_DAY_ROLES = {"date", "day", "day of year"}
_SECOND_CHOICE = re.compile(r"\b(utc|gmt)\b(?! \d)|\bend(ing)?\b")
_OVER_60 = re.compile(r"0*(6[1-9]|[7-9]\d|[1-9]\d\d)")
_ELAPSED_UNITS = {
    "[uμ]s|micros(econds?)?": 1e-6,
    "ms|millis(econds?)?": 1e-3,
    "s|secs?|seconds?": 1.0,
    "mins?|minutes?": 60.0,
    "h|hrs?|hours?": 3_600.0,
}


class Times(NamedTuple):
    """The time on each row, as written.

    Attributes:
        seconds: From 1970 if `kind` is "dated", from a midnight if "clock", and from anywhere if
            "elapsed". If it is "order", they are counts of an unknown unit.
        offsets: The seconds ahead of UTC, if the stamps give them.
        ends_days: The stamps have 24:00 but no 00:00, so each marks the end of its step.
    """

    seconds: Floats
    kind: Literal["dated", "clock", "elapsed", "order"]
    offsets: Floats | None = None
    ends_days: bool = False


def find_time_columns(table: Table, prefers_local: bool) -> Roles:
    """Give each role to the first column that can play it, with UTC and ending times last.

    If `prefers_local`, a column of dates and times that is named as local comes first.
    """
    playable = [_roles(table, index) for index in range(len(table.names))]

    def rank(index: int) -> tuple[bool, bool]:
        label = words(table.label(index))
        is_first = prefers_local and "local" in label and playable[index] == ["date", "clock"]
        return bool(_SECOND_CHOICE.search(label)), not is_first

    roles: Roles = {}
    for index in sorted(range(len(playable)), key=rank):
        roles = dict.fromkeys(playable[index], index) | roles
    if "counter" in roles and roles.keys() & _DAY_ROLES and not roles.keys() & {"clock", "hour"}:
        roles["hour"] = roles.pop("counter")  # Next to a date, a numeric "Time" is the time of day.
    return roles


def _roles(table: Table, index: int) -> list[str]:
    name, cells = table.names[index], table.examples(index)

    def mostly(test: Callable[[str], object]) -> bool:
        return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)

    if mostly(stamps.is_stamp):
        has_date = mostly(lambda cell: stamps.date_fields(stamps.split_stamp(cell)[0]))
        # Spreadsheets add the same 00:00:00 to every date, and keep the time in another column.
        clocks = {stamps.split_stamp(cell)[1] for cell in cells}
        lone_clocks = (clock and not day for day, clock in map(stamps.split_stamp, table.sample[0]))
        is_padding = has_date and len(clocks) == 1 and any(lone_clocks)
        return ["date"] * has_date + ["clock"] * (any(clocks) and not is_padding)
    if mostly(lambda cell: cell.upper() in ("AM", "PM")):
        return ["half"]
    if mostly(is_number):
        part = time_part(name)
        if index and words(name) == "mm":  # The column before it tells which is meant.
            before = time_part(table.names[index - 1]) or ""
            part = {"year": "month", "day": "month", "hour": "minute"}.get(before)
        has_hours = "hour" in map(time_part, table.names)
        is_elapsed = part in ("minute", "second") and has_hours and any(map(_OVER_60.match, cells))
        if part and not is_elapsed:
            return [part]
        is_unix_time = not name and mostly(lambda cell: re.fullmatch(r"1\d{9}(\d{3})?", cell))
        if is_unix_time or (is_time(name) and not is_solar(name)):
            return ["counter"]
    elif cells and is_time(name) and any(map(str.isdecimal, cells[0])):
        return ["date"]  # An unknown spelling, which must be reported rather than passed over.
    return []


def read_times(table: Table, roles: Roles, columns: Columns, date_order: str | None) -> Times:
    """Read the time on each row; `columns` holds at least those in `roles`."""
    parts = {key: columns[at].astype(float) for key, at in roles.items() if key not in TEXT_ROLES}
    zeros = np.zeros(len(table.lines))
    numbered = Times(np.arange(zeros.size, dtype=float), "order")
    if not roles.keys() & {"clock", *_DAY_ROLES}:
        if "counter" in parts or len(parts) == 1:
            role = "counter" if "counter" in parts else next(iter(parts))
            return _read_counter(table, table.label(roles[role]), parts[role])
        if not parts:
            return numbered

    date_at, clock_at = roles.get("date"), roles.get("clock")
    written = {
        at: stamps.read_stamps(table, at, columns[at].astype(bytes), at == date_at, at == clock_at)
        for at in {date_at, clock_at}
        if at is not None
    }
    if clock_at is not None:
        clock, offsets = written[clock_at][2:]
    else:
        hour, minute, second = (parts.get(part, zeros) for part in ("hour", "minute", "second"))
        if "minute" not in parts and hour.max() >= 100:
            hour, minute = np.divmod(hour, 100)
        clock, offsets = np.round(3_600 * hour + 60 * minute + second, 3), zeros * np.nan
    if "half" in roles:
        is_pm, codes = table.parse(columns[roles["half"]], lambda cell: cell.upper() == "PM")
        from_midnight = clock % (DAY / 2) + np.take(is_pm, codes) * DAY / 2
        clock = np.where(clock < 13 * 3_600, from_midnight, clock)
    if (wrong := ~((clock >= 0) & (clock <= DAY))).any():
        raise table.error(wrong.argmax(), "the time of day is missing or outside 00:00 to 24:00")
    zoned = np.flatnonzero(~np.isnan(offsets))
    known = np.interp(np.arange(clock.size), zoned, offsets[zoned]) if zoned.size else None
    if "date" in roles:
        dates, codes = written[roles["date"]][:2]
        days = stamps.read_dates(table, dates, codes, table.label(roles["date"]), date_order)
    elif roles.keys() & _DAY_ROLES:
        days = _days_from_parts(table, parts)
    else:
        return _without_dates(clock, known)
    if not roles.keys() & {"clock", "hour"} and 2 * np.count_nonzero(np.diff(days)) < days.size > 1:
        if np.any(np.diff(days) < 0) or np.any(np.diff(days) > 1):
            raise ValueError("a date has several rows but no times, and the dates do not follow on")
        return numbered
    return Times(days * DAY + clock, "dated", known, clock.max() == DAY and clock.min() > 0)


def _days_from_parts(table: Table, parts: Mapping[str, Floats]) -> Floats:
    has_month = "month" in parts and "day" in parts
    day = parts["day of year" if "day of year" in parts and not has_month else "day"]
    month = [parts["month"]] if has_month else []
    fields = np.column_stack([parts.get("year", 0 * day + ANY_YEAR), day, *month])
    # A date is worked out once for each run of rows that share it.
    starts = np.flatnonzero(np.diff(fields, axis=0, prepend=np.nan).any(axis=1))
    dates = [" ".join(f"{field:02.0f}" for field in row) for row in np.floor(fields[starts])]
    days = stamps.to_days(dates, ["%Y %d %m", "%y %d %m"] if has_month else ["%Y %j", "%y %j"])
    if np.isnan(days).any():
        raise table.error(starts[np.isnan(days).argmax()], "the year, month and day are not a date")
    return np.repeat(days, np.diff(starts, append=len(fields)))


def _read_counter(table: Table, label: str, counts: Floats) -> Times:
    """Read elapsed time in a named unit, Unix time, or a spreadsheet's day numbers."""
    if not np.isfinite(counts).all():
        raise table.error(np.isfinite(counts).argmin(), "the time is missing")
    named = (form for form in _ELAPSED_UNITS if re.search(rf"\b({form})\b", words(label)))
    unit, first = _ELAPSED_UNITS.get(next(named, "")), counts[0]
    for per_second in (1, 1e3, 1e6, 1e9):
        if 1e8 < first / per_second < 1e10 and (unit or 1) * per_second >= 1:
            return Times(counts / per_second, "dated", np.zeros(counts.size))
    if unit is None and 20_000 < first < 80_000 and np.any(counts % 1):
        return Times(np.round((counts - 25_569) * DAY), "dated")
    if unit == 3_600 and counts.min() >= 0 and counts.max() <= 24:
        return _without_dates(counts * unit, None)
    if unit is None and not is_even(np.diff(np.unique(counts))):
        raise ValueError(
            f"column {quote(label)} is not an evenly spaced time; write times as HH:MM, "
            'or add a unit to the name, as in "time (s)"'
        )
    return Times(counts * (unit or 1), "elapsed" if unit else "order")


def _without_dates(clock: Floats, offsets: Floats | None) -> Times:
    """Let a day pass wherever the clock goes back by over two hours, against the rows' order."""
    steps = np.diff(clock, prepend=clock[0])
    way = -1 if np.sign((steps + DAY / 2) % DAY - DAY / 2).sum() < 0 else 1
    days = -way * np.cumsum((way * steps + 7_200) // DAY)
    return Times(clock + days * DAY, "clock", offsets, clock.max() == DAY and clock.min() > 0)
