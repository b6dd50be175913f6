"""From readings as they were logged to even steps of power, with nothing missing."""

import re

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.traces import grid
from eh_aoi_env.traces.cleaning import within_limits
from eh_aoi_env.traces.gaps import filled
from eh_aoi_env.traces.messages import quote, warn
from eh_aoi_env.traces.stamps import DAY
from eh_aoi_env.traces.table import Floats
from eh_aoi_env.traces.units import RELATIVE, Unit, parse_unit

_RUNNING = re.compile(r"cumul|lifetime|running|counter|today|since", re.IGNORECASE)
_KEYWORD = re.compile(r"(cumulative )?(.*?)(?:(?: per |/)step)?", re.DOTALL)


def given_unit(text: object) -> Unit:
    """Read the value of `trace_unit`."""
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


def is_running_total(seconds: Floats, values: Floats, unit: Unit, name: str, source: str) -> bool:
    """Tell a counter of energy by its name, or by a day in which it only rises or restarts."""
    if re.search(r"step$", unit.text) or (unit.base != RELATIVE and not unit.is_energy):
        return False
    if _RUNNING.search(unit.text):
        return True
    totals = values[~np.isnan(values)]
    gains = np.diff(totals)
    falls = gains < 0
    if np.sum(gains > 0) <= 4 * falls.sum() or np.any(totals[1:][falls] > totals[:-1][falls] / 2):
        return False
    if unit.is_energy and _RUNNING.search(name):
        return True
    if np.sum(gains > 0) < 6 or unit.text == RELATIVE:
        return False
    is_sure = unit.is_energy and seconds[-1] - seconds[0] > 0.9 * DAY
    stated = unit.text if unit.is_energy else "Wh"
    verdict, other = ("", f"{stated} per step") if is_sure else ("not ", f"cumulative {stated}")
    warn(
        source,
        f"{quote(name)} only rises or restarts, and is {verdict}read as a running total; if that "
        f'is wrong, set trace_unit to the likes of "{other}"',
    )
    return bool(is_sure)


def to_steps(
    seconds: Floats,
    values: Floats,
    unit: Unit,
    source: str,
    *,
    name: str,
    step: float | None,
    position: float,
    gaps: str | None,
) -> tuple[grid.Grid, Unit, NDArray[np.bool_]]:
    """Return the steps in the unit's base, the unit as the readings bear it out, and the filled."""
    if unit.base != RELATIVE and "dbm" in unit.text.lower():
        values = 10 ** (values.clip(max=100) / 10)
    if is_running_total(seconds, values, unit, name, source):
        steps = grid.from_counter(seconds, values * unit.factor, step)
        power, unit = within_limits(steps.values, unit, source)
    else:
        # An energy meets the limits as the power of a usual step.
        length = (grid.usual_interval(np.diff(seconds)) if seconds.size > 1 else step) or 1.0
        length = length if unit.is_energy else 1.0
        values, unit = within_limits(values * (unit.factor / length), unit, source)
        steps = grid.to_grid(
            seconds,
            values,
            source,
            stated_step=step,
            position=position,
            lasts=length if unit.is_energy else None,
            holds=gaps == "hold",
        )
        power = steps.values
    readings, kept = filled(power, steps.step, gaps, source)
    readings.flags.writeable = False
    start = steps.start + kept.start * steps.step
    return grid.Grid(readings, steps.step, start), unit, np.isnan(power[kept])
