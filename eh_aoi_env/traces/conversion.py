"""From readings as they were logged to even steps of power, with nothing missing."""

import re

import numpy as np

from eh_aoi_env.arrays import Flags, Floats
from eh_aoi_env.traces import grid
from eh_aoi_env.traces.cleaning import within_limits
from eh_aoi_env.traces.counters import from_counter, is_running_total
from eh_aoi_env.traces.gaps import filled, last_night
from eh_aoi_env.traces.trace import Options
from eh_aoi_env.traces.units import RELATIVE, Unit, parse_unit

_KEYWORD = re.compile(r"(cumulative )?(.*?)(?:(?: per |/)step)?", re.DOTALL)


def given_unit(text: object) -> Unit:
    """Parse the keyword `trace_unit`."""
    parts = _KEYWORD.fullmatch(text) if isinstance(text, str) else None
    if parts and parts[2] == RELATIVE:
        return Unit(parts[0], RELATIVE, is_energy=parts[0] != RELATIVE)
    unit = parse_unit(parts[2]) if parts else None
    if not parts or not unit or unit.base in ("V", "A") or unit.factor == 0:
        raise ValueError(
            f'unknown trace_unit {text!r}: give the likes of "kW/m2", "mW", "Wh", "lux" or '
            '"0.2 W/m2", or "relative" if the scale does not matter'
        )
    if parts[0] != parts[2] and not unit.is_energy:
        raise ValueError(f'trace_unit {text!r} needs a unit of energy, such as "Wh"')
    return unit._replace(text=parts[0])


def to_steps(
    seconds: Floats, values: Floats, unit: Unit, name: str, options: Options
) -> tuple[grid.Grid, Unit, Flags]:
    """Return even steps in the unit's base, the unit as it was applied, and the steps filled."""
    if unit.base != RELATIVE and "dbm" in unit.text.lower():
        values = 10 ** (values.clip(max=100) / 10)
    if is_running_total(seconds, values, unit, name):
        steps = from_counter(seconds, values * unit.factor, options.step_seconds)
        power, unit = within_limits(steps.values, unit)
        unit = unit._replace(text=f"{unit.text.removeprefix('cumulative ')} as a running total")
    else:
        # Energies become powers first, since the limits are on power.
        lasts = grid.logging_steps(seconds, options) if unit.is_energy else None
        scale = unit.factor if lasts is None else unit.factor / lasts
        values, unit = within_limits(values * scale, unit)
        steps = grid.to_grid(seconds, values, lasts, options)
        power = steps.values
    readings, kept = filled(power, steps.step, options.gaps)
    is_filled = np.isnan(power[kept])
    if night := last_night(readings, is_filled, steps.step):
        readings = np.append(readings, np.zeros(night))
        is_filled = np.append(is_filled, np.ones(night, np.bool_))
    readings.flags.writeable = False
    start = steps.start + kept.start * steps.step
    return grid.Grid(readings, steps.step, start), unit, is_filled
