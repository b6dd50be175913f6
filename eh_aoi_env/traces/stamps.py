"""Dates and times of day as people write them."""

import math
import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.arrays import Floats
from eh_aoi_env.traces.messages import quote
from eh_aoi_env.traces.table import Table
from eh_aoi_env.traces.trace import DAY

ANY_YEAR = 2000  # Stands in where a file gives no year. It is a leap year, so every day exists.
# Two ISO stamps, for the beginning and the end of a step.
INTERVAL = re.compile(r"(\d{4}-\d\d-\d\dT[^/]+)/\d{4}-\d\d-\d\dT.+")

_CLOCK = re.compile(
    r"(?<![\d:+])(?P<hour>\d\d?)(?=[:h]\d\d| ?[ap]\.?m\b)"
    r"(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?)?(?![\d:])"
    r"(?: ?(?P<half>[ap])\.?m\b\.?)?"
    r" ?(?P<zone>(?:z|utc|gmt|bst)\b)?"
    r"(?:(?P<sign>[+-])(?P<zone_hours>\d\d?)(?::?(?P<zone_minutes>\d\d))?(?![\d:]))?",
    re.IGNORECASE,
)
_COMPACT = re.compile(r"((?:19|20)\d{6})[T:_ ]?(\d\d)(\d\d)(\d\d)?(Z?)", re.IGNORECASE)
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_DATE = re.compile(
    r"(19|20)\d{6}|\d{1,4}([-/. ]) ?\d\d?\2 ?\d{1,4}\.?|\d\d?/\d\d?"
    rf"|({_MONTH}[a-z]*\W*\d\d?|\d{{1,4}}\W*{_MONTH}[a-z]*)(\W*\d{{1,4}})?"
)
_FILLER = re.compile(
    r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?|(?<=\d)(st|nd|rd|th|t)\b|"
    r"\b(at|of|utc|[a-z]{1,2}[sde]t)\b(?<!oct)",
)
_SPELT_OUT = ("%Y %m %d", "%Y%m%d", "%d %b %Y", "%d %b %y", "%b %d %Y", "%b %d %y", "%Y %b %d")
_ORDERS = {"dmy": ("%d %m %Y", "%d %m %y"), "mdy": ("%m %d %Y", "%m %d %y"), "ymd": ("%y %m %d",)}
_HINTS = {"dmy": r"\bdd?\W+mm?\b", "mdy": r"\bmm?\W+dd?\b"}


def split_stamp(cell: str) -> tuple[str, str]:
    """Split a cell into its time of day and the rest, as (rest, time); either may be empty."""
    if interval := INTERVAL.fullmatch(cell):
        cell = interval[1]
    if compact := _COMPACT.fullmatch(cell):
        day, hour, minute, second, zone = compact.groups("00")
        return day, f"{hour}:{minute}:{second}{zone}"
    if clock := _CLOCK.search(cell):
        return (cell[: clock.start()] + cell[clock.end() :]).strip(), clock.group()
    return cell, ""


@lru_cache(maxsize=4096)
def date_fields(text: str) -> str:
    """Reduce a date to the likes of "31 jan 2023", and anything else to ""."""
    text = _FILLER.sub("", text.lower()).strip(" ,_-'")
    fields = re.findall(rf"\d+|{_MONTH}", text) if _DATE.fullmatch(text) else []
    return " ".join(fields + [str(ANY_YEAR)] * (len(fields) == 2))


def is_stamp(cell: str) -> bool:
    """Tell whether `cell` has the form of a date, a time of day or both."""
    day, clock = split_stamp(cell)
    return bool(date_fields(day) or (clock and not _FILLER.sub("", day.lower()).strip()))


@lru_cache(maxsize=4096)
def _parse_clock(text: str) -> tuple[float, float]:
    """Return the seconds after midnight, and those ahead of UTC or NaN."""
    clock = _CLOCK.fullmatch(text)
    if clock is None:
        raise ValueError("the time of day is missing or unreadable")
    hour, minute = float(clock["hour"]), float(clock["minute"] or 0)
    second = float((clock["second"] or "0").replace(",", "."))
    if clock["half"] and hour <= 12:
        hour = hour % 12 + (12 if clock["half"] in "pP" else 0)
    seconds = 3_600 * hour + 60 * minute + second
    if minute >= 60 or second > 60 or seconds > DAY:
        raise ValueError(f"{quote(text)} is not a time of day")
    offset = 3_600 * float(clock["zone_hours"] or 0) + 60 * float(clock["zone_minutes"] or 0)
    offset += 3_600 * (str(clock["zone"]).lower() == "bst")  # It alternates with GMT.
    is_zoned = clock["sign"] or clock["zone"]
    return seconds, (-offset if clock["sign"] == "-" else offset) if is_zoned else math.nan


def read_stamps(
    table: Table, index: int, cells: NDArray[np.bytes_], has_date: bool, has_clock: bool
) -> tuple[list[str], NDArray[np.intp], Floats, Floats]:
    """Return the dates as written, and for each row its date's number, clock and UTC offset."""

    def parse(cell: str) -> tuple[str, float, float]:
        day, clock = split_stamp(cell)
        if has_date and not date_fields(day):
            raise ValueError(f"{quote(cell)} is not a date")
        # Spreadsheets write midnight as a bare date.
        return day, *_parse_clock(clock if has_clock and (clock or not has_date) else "00:00")

    example = table.examples(index)[0]
    if interval := INTERVAL.fullmatch(example):
        cells = cells.astype(f"S{interval.end(1)}").astype(cells.dtype)
    within_hour = _take_minutes(cells, _COMPACT.fullmatch(example))
    parsed, codes = table.parse(cells, parse)
    dates, clocks, offsets = zip(*parsed, strict=True)
    return list(dates), codes, np.array(clocks)[codes] + within_hour, np.array(offsets)[codes]


def _take_minutes(cells: NDArray[np.bytes_], compact: re.Match[str] | None) -> Floats:
    """Set the minutes and seconds of each stamp to zero, and return them as seconds.

    One distinct stamp an hour is then left to parse, however it is spelt.
    """
    letters = cells.view(np.uint8)
    at: NDArray[np.intp] = np.arange(cells.size) * cells.itemsize
    colons = (letters.reshape(cells.size, -1) == ord(":")).argmax(axis=1)
    at += compact.start(3) if compact else colons + 1
    seconds, is_clock = np.zeros(cells.size), (colons > 0) | bool(compact)
    clock = [600, 60, 10, 1] if compact else [600, 60, ":", 10, 1, ".", *(0.1 ** np.arange(1, 10))]
    for worth in clock:
        found = letters.take(at, mode="clip")
        if isinstance(worth, str):
            is_clock &= (found == ord(worth)) | (found == ord(","))
        else:
            is_clock &= (found >= ord("0")) & (found <= ord("5" if worth in (600, 10) else "9"))
            seconds += is_clock * (found - 48.0) * worth
            letters[at[is_clock]] = ord("0")
        at += 1
        if not is_clock.any():
            break
    return seconds


def to_days(dates: Sequence[str], formats: Sequence[str]) -> Floats:
    """Return the days since 1970 by the first of `formats` that fits each date, or NaN."""
    import pandas as pd

    days = np.full(len(dates), np.nan)
    for form in formats:
        if np.isnan(days).any():
            found = pd.to_datetime(pd.Index(dates), format=form, errors="coerce").to_numpy("M8[D]")
            days = np.where(np.isnan(days) & ~np.isnat(found), found.astype(np.int64), days)
    return days


def read_dates(
    table: Table, dates: list[str], codes: NDArray[np.intp], label: str, stated: str | None
) -> Floats:
    """Return each row's day, in the `stated` order or the one in which the days follow on.

    A hint in the column's label only breaks ties: spreadsheets rewrite dates but not headers.
    """
    distinct, which = np.unique([date_fields(day) for day in dates], return_inverse=True)
    spelt_out = to_days(distinct.tolist(), _SPELT_OUT)
    if not np.isnan(spelt_out).any():
        return spelt_out[which][codes]
    readings = {
        order: np.fmax(spelt_out, to_days(distinct.tolist(), _ORDERS[order]))[which]
        for order in ([stated] if stated else _ORDERS)
    }
    hint = next((order for order, form in _HINTS.items() if re.search(form, label.lower())), "")
    spans = {order: np.ptp(days) + 1 for order, days in readings.items() if np.isfinite(days).all()}
    if not spans:
        order = min(readings, key=lambda order: (np.isnan(readings[order]).sum(), order != hint))
        row = np.isnan(readings[order])[codes].argmax()
        advice = f" in the order {order}; check trace_date_order" if stated else ""
        raise table.error(row, f"{quote(dates[codes[row]])} is not a date{advice}")
    if spans.get("ymd", 0) > min(spans.values()):  # A two-digit year seldom comes first.
        del spans["ymd"]
    fits = [order for order, span in spans.items() if span <= len(distinct)] or list(spans)
    if len(fits) > 1 and len(distinct) > 1 and hint not in fits:
        raise ValueError(
            f'{quote(dates[0])} may have the day or the month first; set trace_date_order to "dmy" '
            'or "mdy"'
        )
    return readings[hint if hint in fits else fits[0]][codes]
