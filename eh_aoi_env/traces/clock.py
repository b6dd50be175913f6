"""What a file says about its clock: what a timestamp marks in its step, and its offset from UTC."""

import re

from eh_aoi_env.traces.formats import INSTANT_OFFSET, Format
from eh_aoi_env.traces.messages import warn
from eh_aoi_env.traces.names import words
from eh_aoi_env.traces.numerals import is_number, parse_number
from eh_aoi_env.traces.stamps import INTERVAL
from eh_aoi_env.traces.table import Table
from eh_aoi_env.traces.time_columns import Roles, Times

_DATES = {"date", "year", "month", "day", "day of year"}
_WORDS = {
    "start": "start(s|ing)?|begin(s|ning)?",
    "middle": "mid(dle| ?point)?|cent(re|er)(e?d)?",
    "end": "end(s|ing)?",
}
_STEP = "(period|interval|hour|step|minute)s?"
_PHRASES = {
    "start": r"\bleft label",
    "middle": r"\binstantaneous",
    "end": rf"\bright label|\b(preceding|previous) (\d+ )?{_STEP}",
}
_UTC = re.compile(
    r"(?<![a-z])(?<!not )(?:utc|gmt|zulu|(?<!, )ut|universal time)(?![a-z])"  # ", UT" is Utah.
    r"(?: ?([+-]\d\d?)(?::?(\d\d)|(\.\d+))?)?"
)
_LOCAL = re.compile(r"(?<!not )\b(local|lst|[ecmp][sd]t|ces?t|solar time)\b|\btst\b")
_ABOUT_THE_FILE = re.compile(r"generat|creat|export|download|modif|updat|retriev")
_LONGITUDE = re.compile(
    r"\blon(?:g|gitude)?\b(\s*\(.*?\))?[^\w-]*(-?\d+(?:[.,]\d+)?)[^a-z]*(w\b|west)?"
)


def time_label(table: Table, roles: Roles) -> str:
    """Return the label of the column that gives the time of day, or else the date."""
    playing = (roles[role] for role in ("clock", "hour", "counter", "date") if role in roles)
    return next(map(table.label, playing), "")


def find_stamp(kind: Format, table: Table, roles: Roles, times: Times, column: int) -> str:
    """Return what a stamp marks: as the file says, or else as its format does."""
    if roles.keys() <= _DATES or any(INTERVAL.fullmatch(cell) for cell in table.sample[0]):
        return "start"
    if INSTANT_OFFSET in table.site:
        return "middle"
    if stated := _stated_stamp(time_label(table, roles), table.notes):
        return stated
    if kind.stamp == "end" and re.search(r"\b(instant|smp)\b", words(table.label(column))):
        return "middle"
    return kind.stamp or ("end" if times.ends_days else "start")


def _stated_stamp(label: str, notes: list[str]) -> str | None:
    """Return what the time column's name or the notes say that a stamp marks."""
    for stamp, word in _WORDS.items():
        if re.search(rf"\b({word})\b", words(re.sub("(?<=[a-z])(?=[A-Z])", " ", label))):
            return stamp
    text = "\n".join(map(words, notes))
    found = [
        stamp
        for stamp, word in _WORDS.items()
        if re.search(
            rf"\b(({word}) o[fn] (\w+ ){{0,3}}{_STEP}|{_STEP} ({word})"
            rf"|(stamps?|label\w*) (\w+ ){{0,3}}({word}))\b(?! \d)|{_PHRASES[stamp]}",
            text,
        )
    ]
    if len(found) > 1:
        raise ValueError(f"the notes put a stamp at the {' and '.join(found)}; set trace_stamp")
    return found[0] if found else None


def to_local_clock(
    kind: Format, table: Table, roles: Roles, times: Times, first_row: int, wanted: float | None
) -> tuple[float | None, str]:
    """Return the seconds to add to the stamps to reach the site's clock, and what that clock is.

    `wanted` is the hours by which the user says that the site is ahead of UTC.
    """
    if times.kind not in ("dated", "clock"):
        if wanted is not None:
            raise ValueError("the file has no time of day, so leave out trace_utc_offset")
        return None, "none"
    label, is_local = time_label(table, roles), kind.zone == "local" or roles.keys() <= _DATES
    offset = 0.0 if kind.zone == "utc" else None
    offset = offset if times.offsets is None else times.offsets[first_row] / 3_600
    site = {key: parse_number(cell, ".") for key, cell in table.site.items() if is_number(cell)}
    local = site.get("local time zone")
    if "utc offset seconds" in site:
        stated = site["utc offset seconds"] / 3_600
        offset = stated if offset is None else offset  # Unix time is in UTC regardless.
        local = stated if "/" in table.site.get("timezone", "") else None
    late = 3_600 * site.get(INSTANT_OFFSET, 0.0)
    offset = site.get("time zone") if offset is None else offset
    notes = [line.lower() for line in table.notes if not _ABOUT_THE_FILE.search(line.lower())]
    clauses = [clause for line in notes for clause in re.split(r"[;.] ", line)]
    # "time in UTC, local_time in Europe/Vienna" speaks of two columns.
    own = (
        rf"(?:^|[^\w\s]) *(?:{re.escape(label.lower())}|time\w*)\W+(?:is |are |in )*(utc[^,;a-z]*)"
    )
    about_the_column = re.findall(own, "\n".join(notes), re.MULTILINE)
    for text in (
        [label.lower(), *about_the_column, *clauses] if offset is None and not is_local else []
    ):
        zone = _UTC.search(text)
        is_local = bool(_LOCAL.search(words(text))) and not (zone and zone[1])
        if zone and not is_local:
            hours, minutes, fraction = (float(part) for part in zone.groups("0"))
            offset = hours + (minutes / 60 + fraction) * (-1 if zone[0].count("-") else 1)
        if zone or is_local:
            break

    if wanted is not None and is_local and offset is None:
        raise ValueError("the file's times are local already, so leave out trace_utc_offset")
    if (local := local if wanted is None else wanted) is not None:
        return late + 3_600 * (local - (offset or 0)), f"UTC{local:+g}"
    if offset != 0:
        return late, "as written" if offset is None else f"UTC{offset:+g}, as written"
    longitude = site.get("longitude")
    if longitude is None and (found := _LONGITUDE.search("\n".join(notes))):
        is_west = found[3] or re.search(r"\bw(est)?\b", found[1] or "")
        longitude = parse_number(found[2], ".") * (-1 if is_west and found[2][0] != "-" else 1)
    if longitude is not None:
        return late + 240 * longitude, f"mean solar time at longitude {longitude:g}"
    warn("the times are in UTC, which is taken as the local clock; set trace_utc_offset")
    return late, "UTC"
