"""TMY3, EPW, NSRDB and SURFRAD: how each is recognised, and what its time stamps mean.

The times come from the file's own columns, because the index that pvlib builds moves 29 February
(TMY3) and drops minutes (EPW).
"""

import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.extras import require
from eh_aoi_env.traces.columns import choose_column, find_column, list_columns, watts_per_unit
from eh_aoi_env.traces.names import stem, words
from eh_aoi_env.traces.numerals import is_number, parse_number
from eh_aoi_env.traces.numeric_times import Parts, clock_from_parts, days_from_parts
from eh_aoi_env.traces.pvlib_bridge import Columns, TidyCopy
from eh_aoi_env.traces.table import Table
from eh_aoi_env.traces.time_columns import find_time_columns, read_timeline
from eh_aoi_env.traces.timeline import Timeline, build_timeline, calendar_intervals

_SURFRAD_LOCATION = re.compile(r"\S+ (?P<longitude>\S+) \S+ m version \d+", re.IGNORECASE)
_SURFRAD_BAD = 1
_SECONDS_PER_DEGREE = 240.0


def detect_format(table: Table) -> str | None:
    """Name the weather format of a table, or return None for a plain log."""
    stems = set(map(stem, table.names))
    first_cells = {words(row[0]) for row in table.preamble if row}
    if {"date", "time", "etr", "etrn", "ghi source"} <= stems:
        return "TMY3"
    if {"location", "data periods"} <= first_cells:
        return "EPW"
    if {"year", "month", "day", "hour"} <= stems and "location id" in _nsrdb_site(table):
        return "NSRDB"
    if _surfrad_longitude(table) is not None:
        return "SURFRAD"
    return None


def read_weather_file(
    name: str, table: Table, column: str | int | None, date_order: str | None
) -> tuple[NDArray[np.float64], Timeline]:
    """Return one reading per row, from `column` or else GHI, and where the rows fall in time."""
    article = "an" if name in ("EPW", "NSRDB") else "a"
    require("solar", f"Reading {article} {name} file")
    copy = TidyCopy(table)
    match name:
        case "TMY3":
            columns, timeline = _read_tmy3(copy, date_order)
        case "EPW":
            columns, timeline = _read_epw(copy)
        case "NSRDB":
            columns, timeline = _read_nsrdb(copy)
        case _:
            columns, timeline = _read_surfrad(copy)
    pvlib_names = list(columns)
    names = table.names if any(table.names) else pvlib_names
    if column is not None:
        index = find_column(names, pvlib_names, column, list_columns(names))
    elif "ghi" in columns:
        index = pvlib_names.index("ghi")
    else:
        index = choose_column(table, None, reserved=find_time_columns(table).values())
    copy.check_column(index)
    scale = watts_per_unit(names[index], timeline.step or 0.0)
    return columns[pvlib_names[index]] * scale, timeline


def _read_tmy3(copy: TidyCopy, date_order: str | None) -> tuple[Columns, Timeline]:
    timeline = read_timeline(copy.table, find_time_columns(copy.table), copy.cells, date_order)
    return copy.read_tmy3(), replace(timeline, stamp_position=1.0)


def _read_epw(copy: TidyCopy) -> tuple[Columns, Timeline]:
    parts = copy.time_parts({"year": 0, "month": 1, "day": 2, "hour": 3, "minute": 4})
    # Hours run from 1 to 24 and minutes count to the end of the step within that hour. Hourly
    # files write any one minute, usually 0 or 60.
    if np.ptp(parts["minute"]) == 0:
        parts["minute"] = np.zeros_like(parts["minute"])
    parts["minute"] = np.where(parts["minute"] == 0, 0, parts["minute"] - 60)
    return copy.read_epw(), replace(_timeline(copy.table, parts), stamp_position=1.0)


def _read_nsrdb(copy: TidyCopy) -> tuple[Columns, Timeline]:
    parts = copy.time_parts(find_time_columns(copy.table))
    timeline = _timeline(copy.table, parts)
    if timeline.step == 3_600 and np.all(parts.get("minute", 0) == 30):
        timeline = replace(timeline, stamp_position=0.5)
    site = _nsrdb_site(copy.table)
    zones = [site.get(key, "") for key in ("time zone", "local time zone")]
    if all(map(is_number, zones)):  # They differ in a file that was requested in UTC.
        written, local = (parse_number(zone, ".") for zone in zones)
        timeline = _shifted(timeline, 3_600 * (local - written))
    return copy.read_nsrdb(), timeline


def _read_surfrad(copy: TidyCopy) -> tuple[Columns, Timeline]:
    parts = copy.time_parts({"year": 0, "month": 2, "day": 3, "hour": 4, "minute": 5})
    timeline = replace(_timeline(copy.table, parts), stamp_position=1.0)
    # Every station is west of Greenwich, and the files differ on the sign that they give it.
    degrees_west = abs(_surfrad_longitude(copy.table) or 0.0)
    columns = copy.read_surfrad()
    for name, values in columns.items():
        if f"{name}_flag" in columns:
            values[columns[f"{name}_flag"] == _SURFRAD_BAD] = np.nan
    return columns, _shifted(timeline, -_SECONDS_PER_DEGREE * degrees_west)


def _timeline(table: Table, parts: Parts) -> Timeline:
    clock = clock_from_parts(table, parts)
    intervals = calendar_intervals(days_from_parts(table, parts), clock)
    return build_timeline(intervals, clock, table.line_numbers)


def _shifted(timeline: Timeline, seconds: float) -> Timeline:
    return replace(timeline, first_stamp=(timeline.first_stamp or 0.0) + seconds)


def _nsrdb_site(table: Table) -> dict[str, str]:
    """Return the description of the site, from the row of keys and the row of values below it."""
    for keys, values in zip(table.preamble, table.preamble[1:], strict=False):
        if "location id" in map(words, keys):
            return dict(zip(map(words, keys), values, strict=False))
    return {}


def _surfrad_longitude(table: Table) -> float | None:
    for row in table.preamble:
        if location := _SURFRAD_LOCATION.fullmatch(" ".join(" ".join(row).split())):
            return parse_number(location["longitude"], ".")
    return None
