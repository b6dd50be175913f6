"""From a path to a `Trace`."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.traces.cleaning import checked_step, clean_readings
from eh_aoi_env.traces.columns import choose_column, watts_per_unit
from eh_aoi_env.traces.formats import detect_format, read_weather_file
from eh_aoi_env.traces.layout import find_table
from eh_aoi_env.traces.messages import naming
from eh_aoi_env.traces.table import Table
from eh_aoi_env.traces.text import read_lines
from eh_aoi_env.traces.time_columns import find_time_columns, read_timeline
from eh_aoi_env.traces.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Trace:
    """Evenly spaced solar irradiance.

    Attributes:
        irradiance: The mean over each step in W/m²; finite, never negative and read-only.
        step_seconds: The length of one step.
        start_seconds: The local clock time, in seconds after midnight, at which the first step
            begins, or None if the file gives no time of day.
    """

    irradiance: NDArray[np.float64]
    step_seconds: float
    start_seconds: float | None


def read_trace(
    path: str | os.PathLike[str],
    column: str | int | None = None,
    *,
    step_seconds: float | None = None,
    date_order: str | None = None,
) -> Trace:
    """Read a TMY3, EPW, NSRDB or SURFRAD file or a delimited log, recognised by its content.

    Args:
        path: A local file.
        column: The irradiance column, by name or by position from 0. By default, the one that
            holds global horizontal irradiance.
        step_seconds: The time between rows, for a file without times.
        date_order: "dmy" or "mdy", for dates that can be read either way.

    Raises:
        ValueError: The file or an argument is unusable; the message names the file and the cause.
        MissingExtraError: The file is in one of the four weather formats and pvlib is missing.
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"trace_file must be a path, not {type(path).__name__}")
    source = os.fsdecode(path)
    with naming(source):
        if step_seconds is not None:
            step_seconds = checked_step(step_seconds)
        date_order = _checked_date_order(date_order)
        table = find_table(read_lines(Path(source)), source)
        if weather_format := detect_format(table):
            values, timeline = read_weather_file(weather_format, table, column, date_order)
        else:
            values, timeline = _read_log(table, column, step_seconds, date_order)
        step = timeline.settle_step(step_seconds)
    irradiance = clean_readings(timeline.arrange(values), step, source)
    return Trace(irradiance, step, timeline.start_seconds(step))


def _checked_date_order(date_order: object) -> str | None:
    if date_order is None:
        return None
    if not isinstance(date_order, str) or date_order.lower() not in ("dmy", "mdy"):
        raise ValueError(f'trace_date_order must be "dmy" or "mdy", not {date_order!r}')
    return date_order.lower()


def _read_log(
    table: Table, column: str | int | None, step_seconds: float | None, date_order: str | None
) -> tuple[NDArray[np.float64], Timeline]:
    time_columns = find_time_columns(table)
    index = choose_column(table, column, reserved=time_columns.values())
    cells = table.columns({index, *time_columns.values()})
    timeline = read_timeline(table, time_columns, cells, date_order)
    scale = watts_per_unit(table.label(index), timeline.settle_step(step_seconds))
    return table.numbers(cells[index]) * scale, timeline
