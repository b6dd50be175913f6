"""From a path to a `Trace`."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from eh_aoi_env.keywords import TABLE
from eh_aoi_env.traces import clock
from eh_aoi_env.traces.cleaning import warn_if_unlike_sunlight, without_markers
from eh_aoi_env.traces.columns import choose_columns
from eh_aoi_env.traces.conversion import given_unit, to_steps
from eh_aoi_env.traces.formats import Format, open_table, pvlib_names
from eh_aoi_env.traces.grid import is_on_change, usual_interval
from eh_aoi_env.traces.messages import WAY_OUT, naming, warn
from eh_aoi_env.traces.names import stem, words
from eh_aoi_env.traces.row_order import in_order
from eh_aoi_env.traces.stated_unit import find_unit
from eh_aoi_env.traces.table import Table
from eh_aoi_env.traces.text import read_bytes, to_text
from eh_aoi_env.traces.time_columns import TEXT_ROLES, find_time_columns, read_times
from eh_aoi_env.traces.trace import DAY, POSITIONS, Options, Reading, Trace
from eh_aoi_env.traces.units import POWER, RELATIVE, Unit


def read_trace(
    path: str | os.PathLike[str],
    column: str | int | None = None,
    *,
    step_seconds: float | None = None,
    date_order: str | None = None,
    unit: str | None = None,
    stamp: str | None = None,
    utc_offset: float | None = None,
    gaps: str | None = None,
    start_seconds: float | None = None,
) -> Trace:
    """Read a weather file or a delimited log, recognised by its content.

    Args:
        path: A local file.
        column: The readings: a name, a position from 0, a product such as "voltage*current", or
            a sum such as "diffuse+direct". By default, global irradiance, or else power or light.
        step_seconds: The time between rows, for a file without times; or the step to which
            uneven rows are resampled.
        date_order: "dmy" or "mdy", for dates that can be read either way.
        unit: The unit of the column, such as "kW/m2", "mW", "cumulative Wh", "0.2 W/m2", or
            "relative" if only the shape matters.
        stamp: Whether a time marks the "start", "middle" or "end" of its step.
        utc_offset: The hours by which the site's clock is ahead of UTC. Times are moved to that
            clock, from UTC unless the file gives their offset.
        gaps: What fills every gap: "interpolate", "zero", "hold" or "day".
        start_seconds: For a file without times of day, the clock at its first row, in seconds
            after midnight.

    Returns:
        The readings on even steps. Whatever was assumed, filled or cut off gets a warning.

    Raises:
        ValueError: The file or an argument is unusable; the message names the file and the cause.
        MissingExtraError: The file's format needs pvlib, which is missing.
    """
    options = Options(
        column, step_seconds, date_order, unit, stamp, utc_offset, gaps, start_seconds
    )
    reading = read(path, options)
    with naming(os.fsdecode(path), WAY_OUT):
        if not reading.unit:
            warn(f"{reading.unit_problem()}. It is taken as {reading.trace.unit}")
        elif reading.trace.unit == RELATIVE and unit is None:
            raise ValueError(f'{reading.unit_problem()} or "relative"')
    return reading.trace


def read(path: str | os.PathLike[str], options: Options) -> Reading:
    """Read a file as `read_trace` does, but leave an unknown unit to the caller."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"trace_file must be a path, not {type(path).__name__}")
    with naming(os.fsdecode(path)):
        options, content = _checked(options), read_bytes(Path(os.fsdecode(path)))
    with naming(os.fsdecode(path), WAY_OUT):
        return _read_table(*open_table(to_text(content)), options)


def _checked(options: Options) -> Options:
    """Each option is checked as its keyword is, but a date order may be in capitals."""
    order = options.date_order
    if order is not None and str(order).lower() not in ("dmy", "mdy"):
        raise ValueError(f'trace_date_order must be "dmy" or "mdy", not {order!r}')
    checked: dict[str, Any] = {"date_order": order and order.lower()}
    for name in ("stamp", "gaps", "utc_offset", "start_seconds", "step_seconds"):
        check, value = TABLE[f"trace_{name}"].check, getattr(options, name)
        if check and value is not None:
            checked[name] = check(f"trace_{name}", value)
    return options._replace(**checked)


def _read_table(kind: Format, table: Table, options: Options) -> Reading:
    roles = find_time_columns(table, prefers_local=options.utc_offset is None)
    wanted = options.column
    if wanted is None and kind.pvlib:  # Weather files hold many kinds of irradiance.
        known = (at for at, name in enumerate(table.names) if re.match(r"ghi( \d)?$", stem(name)))
        wanted = next(known, None)
    aliases = pvlib_names(kind) if isinstance(wanted, str) else {}
    chosen, sign = choose_columns(table, wanted, roles.values(), aliases)
    name = f" {sign} ".join(table.names[at] or str(at) for at in chosen)
    if options.unit is None:
        unit = _combined([find_unit(table, at, kind.unit) for at in chosen], sign)
    else:
        unit = given_unit(options.unit)
    if sign == "+" and "dbm" in unit.text.lower():
        raise ValueError("readings in dBm cannot be added")
    texts = {at for role, at in roles.items() if role in TEXT_ROLES}
    columns = table.read({*chosen, *roles.values()} - texts, texts)
    times = read_times(table, roles, columns, options.date_order)
    combine = np.sum if sign == "+" else np.prod
    values = combine([without_markers(columns[at].astype(float)) for at in chosen], axis=0)
    seconds, values, rows = in_order(table, times, values)
    if times.kind == "order":
        if options.step_seconds is None:
            raise ValueError(
                "found no times; set trace_step_seconds, and trace_start_seconds for a time of day"
            )
        counts = np.rint(np.diff(seconds) / usual_interval(np.diff(seconds)))
        seconds = np.append(0, np.cumsum(counts)) * options.step_seconds
    stamp = options.stamp or clock.find_stamp(kind, table, roles, times, chosen[0])
    ahead, clock_name = clock.to_local_clock(kind, table, roles, times, rows[0], options.utc_offset)
    if options.start_seconds is not None:
        if ahead is not None:
            raise ValueError("the file has its own times of day, so leave out trace_start_seconds")
        ahead, clock_name = options.start_seconds - seconds[0], "as given"

    is_held = "changed" in words(clock.time_label(table, roles)) or (
        not unit.is_energy and is_on_change(seconds, values)
    )
    if is_held and options.gaps is None:
        warn("the rows seem to be written on change, so each reading holds (trace_gaps)")
    options = options._replace(stamp=stamp, gaps=options.gaps or ("hold" if is_held else None))
    steps, unit, is_filled = to_steps(seconds, values, unit, name, options)
    start = None if ahead is None else float(steps.start % DAY + ahead) % DAY
    dates = None
    if times.kind == "dated":
        # The calendar skips whole days where a typical year has a seam.
        middles = steps.start + (np.arange(steps.values.size) + 0.5) * steps.step
        skipped = np.rint((times.seconds[rows] - seconds) / DAY)
        if skipped.any():
            before = np.searchsorted(seconds - POSITIONS[stamp] * steps.step, middles) - 1
            middles += DAY * skipped[before.clip(0)]
        dates = np.floor((middles + (ahead or 0)) / DAY).astype(np.int64).astype("M8[D]")
    trace = Trace(steps.values, steps.step, start, unit.base)
    warn_if_unlike_sunlight(trace, unit.text)
    return Reading(trace, kind.name, name, unit.text, stamp, clock_name, is_filled, dates)


def _combined(units: list[Unit], sign: str) -> Unit:
    """Return the unit of a sum ("+") or a product ("×") of columns, or of a single one."""
    bases = sorted(unit.base for unit in units)
    if sign == "×":
        text = " × ".join(unit.text for unit in units if unit.text)
        factor = units[0].factor * units[1].factor
        return Unit(text, POWER, factor) if bases == ["A", "V"] else Unit(text, RELATIVE)
    if len({unit[1:] for unit in units}) > 1:
        raise ValueError("the columns of the sum differ in unit; set trace_unit if they share one")
    unit = min(units)  # An assumed unit has no text, so it comes first.
    return Unit(unit.text, RELATIVE) if unit.base in ("A", "V") else unit
