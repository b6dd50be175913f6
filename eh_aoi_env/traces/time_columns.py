"""Find the columns that hold the time, and read them."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.traces import dates
from eh_aoi_env.traces.date_order import settle_date_order
from eh_aoi_env.traces.messages import warn
from eh_aoi_env.traces.names import is_solar, is_time, time_part, words
from eh_aoi_env.traces.numerals import is_number
from eh_aoi_env.traces.numeric_times import (
    UTC_WARNING,
    around_midnight,
    clock_from_parts,
    days_from_parts,
    read_counter,
)
from eh_aoi_env.traces.table import Table
from eh_aoi_env.traces.timeline import Timeline, build_timeline, calendar_intervals

# The position of the column that plays each role: "date" and "clock" (they may be one column),
# "half" for AM or PM, a part such as "year" or "minute", or "counter" for a running number.
TimeColumns = dict[str, int]

_DAY_ROLES = {"date", "day", "day of year"}
_UTC = re.compile(r"\b(utc|gmt)\b(?! \d)")
_END = re.compile(r"\bend(ing)?\b")


def find_time_columns(table: Table) -> TimeColumns:
    """Give each role to the first column that can play it, preferring local starting times."""
    roles: TimeColumns = {}
    labels = [words(table.label(index)) for index in range(len(table.names))]
    is_second_choice = [bool(_UTC.search(label) or _END.search(label)) for label in labels]
    for index in sorted(range(len(labels)), key=is_second_choice.__getitem__):
        for role in _roles(table, index):
            roles.setdefault(role, index)
    if "counter" in roles and roles.keys() & _DAY_ROLES and not roles.keys() & {"clock", "hour"}:
        roles["hour"] = roles.pop("counter")  # Next to a date, a numeric "Time" is the time of day.
    return roles


def _roles(table: Table, index: int) -> list[str]:
    name, cells = table.names[index], table.examples(index)

    def mostly(test: Callable[[str], object]) -> bool:
        return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)

    if mostly(dates.is_stamp):
        has_date = mostly(lambda cell: dates.is_date(dates.split_stamp(cell)[0]))
        # Spreadsheets add the same 00:00:00 to every date, and keep the time in another column.
        clocks = {dates.split_stamp(cell)[1] for cell in cells}
        is_padding = has_date and len(clocks) == 1 and _has_clock_column(table)
        has_clock = any(clocks) and not is_padding
        return ["date"] * has_date + ["clock"] * has_clock
    if mostly(lambda cell: cell.upper() in ("AM", "PM")):
        return ["half"]
    if mostly(is_number):
        if part := time_part(name) or _month_or_minute(table.names, index):
            return [part]
        is_unix_time = not name and mostly(lambda cell: re.fullmatch(r"1\d{9}(\d{3})?", cell))
        if is_unix_time or (is_time(name) and not is_solar(name)):
            return ["counter"]
    elif cells and is_time(name) and any(map(str.isdecimal, cells[0])):
        return ["date"]  # An unknown spelling, which must be reported rather than passed over.
    return []


def _has_clock_column(table: Table) -> bool:
    return any(rest == "" and clock for rest, clock in map(dates.split_stamp, table.sample[0]))


def _month_or_minute(names: list[str], index: int) -> str | None:
    """Tell what a column named "MM" holds from the one before it."""
    if index == 0 or words(names[index]) != "mm":
        return None
    before = time_part(names[index - 1]) or ""
    return {"year": "month", "day": "month", "hour": "minute"}.get(before)


def read_timeline(
    table: Table, roles: TimeColumns, cells: dict[int, list[str]], date_order: str | None
) -> Timeline:
    """Place the rows in time; `cells` holds at least the columns in `roles`."""
    columns = {role: cells[index] for role, index in roles.items()}
    labels = {role: table.label(index) for role, index in roles.items()}
    if not roles:
        return Timeline(np.arange(len(table.lines)))
    if not roles.keys() & {"clock", *_DAY_ROLES} and ("counter" in roles or len(roles) == 1):
        role = "counter" if "counter" in roles else next(iter(roles))
        return read_counter(table, labels[role], table.numbers(columns[role]))

    parts = {
        role: table.numbers(column)
        for role, column in columns.items()
        if role not in ("date", "clock", "half", "counter")
    }
    stamps = {
        index: table.parse(cells[index], dates.split_stamp)
        for index in {roles[role] for role in ("date", "clock") if role in roles}
    }
    clock_label = words(labels.get("clock") or labels.get("hour", ""))
    if "clock" in roles:
        texts = [text for _, text in stamps[roles["clock"]]]
        if "half" in roles:
            texts = [f"{text} {half}" for text, half in zip(texts, columns["half"], strict=True)]
        clock, offsets = _read_clock(table, texts, dated=roles.get("date") == roles["clock"])
    else:
        clock, offsets = clock_from_parts(table, parts), np.full(len(table.lines), np.nan)
    if _UTC.search(clock_label) or not offsets.any():
        warn(table.source, UTC_WARNING)
    offsets = np.nan_to_num(offsets)

    def on_days(days: NDArray[np.int64]) -> Timeline:
        intervals = calendar_intervals(days, clock, offsets)
        if not roles.keys() & {"clock", "hour"} and set(intervals.tolist()) in (
            {0},
            {0, dates.DAY},
        ):
            return Timeline(np.arange(days.size))  # Several rows a day, and no time of day.
        return build_timeline(intervals, clock, table.line_numbers)

    if "date" in roles:
        day_texts = [text for text, _ in stamps[roles["date"]]]
        timeline = settle_date_order(table, day_texts, labels["date"], date_order, on_days)
    elif roles.keys() & _DAY_ROLES:
        timeline = on_days(days_from_parts(table, parts))
    else:
        timeline = build_timeline(around_midnight(clock - offsets), clock, table.line_numbers)
    return replace(timeline, stamp_position=1.0) if _END.search(clock_label) else timeline


def _read_clock(
    table: Table, texts: list[str], dated: bool
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return each row's seconds after midnight and its offset from UTC, NaN if it has none."""
    # Spreadsheets write midnight as a bare date.
    blank = "00:00" if dated else ""
    parsed = table.parse(texts, lambda text: dates.parse_clock(text or blank))
    clock, offsets = np.array(parsed, dtype=np.float64).T
    return clock, offsets
