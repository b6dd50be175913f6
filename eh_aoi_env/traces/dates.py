"""Dates and times of day as people write them."""

import re
from datetime import date

from eh_aoi_env.traces.messages import quote

DAY = 86_400.0
# Stands in where a file gives no year. It is a leap year, so every day exists.
ANY_YEAR = 2000

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?<![\d:+])(?P<hour>\d\d?)(?=[:h]\d\d| ?[ap]\.?m\b)"
    r"(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?)?(?![\d:])"
    r"(?: ?(?P<half>[ap])\.?m\b\.?)?"
    r" ?(?P<zone>z\b|utc\b|gmt\b)?"
    r"(?:(?P<sign>[+-])(?P<zone_hours>\d\d?)(?::?(?P<zone_minutes>\d\d))?(?![\d:]))?",
    re.IGNORECASE,
)
_USUAL_STAMP = re.compile(r"([\d./-]+)[ T](\d\d?:\d\d(?::\d\d)?)")
_COMPACT_STAMP = re.compile(r"((?:19|20)\d{6})[T:_ ]?(\d\d)(\d\d)(\d\d)?(Z?)", re.IGNORECASE)
_COMPACT_DATE = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)")
_NUMERIC_DATE = re.compile(r"\d{1,4}([-/. ]) ?\d\d?\1 ?\d{1,4}\.?|\d\d?/\d\d?")
_FILLER = re.compile(
    r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?|(?<=\d)(st|nd|rd|th|t)\b|"
    r"\b(at|of|[a-z]{1,2}[sde]t)\b",
    re.IGNORECASE,
)


def split_stamp(cell: str) -> tuple[str, str]:
    """Split a cell into its time of day and the rest, as (rest, time); either may be empty."""
    if usual := _USUAL_STAMP.fullmatch(cell):  # Much faster than the search below.
        return usual[1], usual[2]
    if compact := _COMPACT_STAMP.fullmatch(cell):
        day, hour, minute, second, zone = compact.groups("00")
        return day, f"{hour}:{minute}:{second}{zone}"
    if clock := _CLOCK.search(cell):
        return (cell[: clock.start()] + cell[clock.end() :]).strip(), clock.group()
    return cell, ""


def is_date(text: str) -> bool:
    return _date_fields(text) is not None


def is_stamp(cell: str) -> bool:
    """Tell whether `cell` has the form of a date, a time of day or both."""
    day, clock = split_stamp(cell)
    return is_date(day) or (bool(clock) and not _FILLER.sub("", day).strip())


def parse_clock(text: str) -> tuple[float, float | None]:
    """Return the seconds after midnight, up to 24:00, and the offset from UTC if there is one."""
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
    if clock["sign"]:
        offset = 3_600 * float(clock["zone_hours"]) + 60 * float(clock["zone_minutes"] or 0)
        return seconds, -offset if clock["sign"] == "-" else offset
    return seconds, 0.0 if clock["zone"] else None


def needs_order(text: str) -> bool:
    """Tell whether the meaning of a date depends on the order of its day and month."""
    fields = _date_fields(text)
    return fields is not None and len(fields[0]) < 4 and all(map(str.isdecimal, fields))


def parse_date(text: str, order: str) -> date:
    """Read a date, in `order` ("dmy", "mdy" or "ymd") unless its spelling shows another."""
    try:
        fields = _date_fields(text) or []
        if len(fields) == 2:
            fields.append(str(ANY_YEAR))
        first, second, _ = fields
        if len(first) == 4:
            order = "ymd"
        elif first in _MONTHS or second in _MONTHS:
            order = "mdy" if first in _MONTHS else "dmy"
        numbers = [_MONTHS.index(field) + 1 if field in _MONTHS else int(field) for field in fields]
        year, month, day = (numbers[order.index(part)] for part in "ymd")
        return date(full_year(year), month, day)
    except ValueError:
        reading = f" in the order {order}" if needs_order(text) else ""
        raise ValueError(f"{quote(text)} is not a date{reading}") from None


def full_year(year: int) -> int:
    """Complete a two-digit year as `strptime` does."""
    return year if year >= 100 else year + (1900 if year >= 69 else 2000)


def _date_fields(text: str) -> list[str] | None:
    """Return the two or three fields of a date as written, with a month name cut to 3 letters."""
    text = _FILLER.sub("", text).strip(" ,_-'")
    if compact := _COMPACT_DATE.fullmatch(text):
        return list(compact.groups())
    if _NUMERIC_DATE.fullmatch(text):
        return re.findall(r"\d+", text)
    tokens = re.findall(r"\d+|[^\W\d_]+", text.lower())
    words = [token[:3] for token in tokens if not token.isdecimal()]
    if len(tokens) in (2, 3) and len(words) == 1 and words[0] in _MONTHS:
        fields = [token if token.isdecimal() else words[0] for token in tokens]
        return fields if all(len(field) <= 4 for field in fields) else None
    return None
