"""The rules for negative, missing, impossible and implausible readings."""

import math
import re

import numpy as np
from numpy.typing import ArrayLike

from eh_aoi_env import checks
from eh_aoi_env.arrays import Floats
from eh_aoi_env.traces.gaps import filled
from eh_aoi_env.traces.messages import naming, warn
from eh_aoi_env.traces.trace import DAY, Trace
from eh_aoi_env.traces.units import LUX, RELATIVE, SUNLIGHT, Unit

# A thermopile reads a few W/m² below zero at night, and cloud edges lift the peak to about
# 2,000 W/m². The noon sun gives about 120,000 lx.
_LOWEST_SUNLIGHT = -50.0
HIGHEST = {SUNLIGHT: 2_500.0, LUX: 250_000.0}
_DIMMEST_PEAK = 10.0
_BRIGHTEST_DAY = 700.0  # The polar summer brings about 560 W/m² to the top of the atmosphere.
_MOST_HOURS_FROM_NOON = 3
_FULL_REGISTERS = (6_553, 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1)
_MARKERS = (99, 999, 6_999, 7_999, 9_999, 99_999, 999_999, *_FULL_REGISTERS)


def clean_readings(values: ArrayLike, step_seconds: float, source: str) -> Floats:
    """Apply the rules for missing and impossible readings to an array of sunlight.

    Small negative readings become zero. NaN, masked and impossible values are missing, and are
    filled with a warning, as in a file.

    Args:
        values: Evenly spaced irradiance in W/m², with shape (steps,).
        step_seconds: The time between two readings.
        source: A name for the readings, with which warnings and errors start.

    Returns:
        A new read-only array of the same shape, finite and never negative.

    Raises:
        ValueError: A gap cannot be filled, most readings are missing, or `values` is not a
            sequence of numbers.
    """
    with naming(source):
        step = checks.positive("trace_step_seconds", step_seconds)
        cleaned, _ = filled(_as_sunlight(_as_readings(values)), step, None, trims=False)
    cleaned.flags.writeable = False
    return cleaned


def _as_readings(values: ArrayLike) -> Floats:
    try:
        if np.asarray(values).dtype.kind in "cmM":  # NumPy would cast these without complaint.
            raise TypeError
        readings = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise ValueError("the readings must be a sequence of real numbers") from None
    if readings.ndim != 1:
        raise ValueError(f"the readings must have one dimension, not shape {readings.shape}")
    if readings.size == 0:
        raise ValueError("there are no readings")
    return np.where(np.ma.getmask(values), np.nan, readings)


def without_markers(values: Floats) -> Floats:
    """Turn the likes of -999 into NaN, and the likes of 9999 if they tower over the rest."""
    is_marker = np.isin(np.floor(np.abs(values)), _MARKERS) | np.isinf(values)
    highest = np.nanmax(values[~is_marker], initial=0)
    return np.where(is_marker & ((values < 0) | (values > max(2 * highest, 5_000))), np.nan, values)


def within_limits(values: Floats, unit: Unit) -> tuple[Floats, Unit]:
    """Apply the limits of the unit to readings in its base.

    Stray readings beyond the limit are missing. Many of them show that the unit is wrong.
    """
    highest = HIGHEST.get(unit.base, math.inf)
    beyond = values[values > highest]
    if 100 * beyond.size > values.size and np.unique(beyond).size > 2:
        if unit.text:
            peak = f"{beyond.max():,.0f} {unit.base}"
            warn(f"readings of up to {peak} are more than the sun gives; check trace_unit")
            return values.clip(0), unit
        unit = unit._replace(base=RELATIVE)
    if unit.base == SUNLIGHT:
        if count := beyond.size + np.sum(values < _LOWEST_SUNLIGHT):
            warn(f"{count:,} readings are impossible as sunlight (trace_unit), so missing")
        return _as_sunlight(values), unit
    if -np.nansum(values.clip(max=0)) > np.nansum(values.clip(0)) / 10:
        warn("much of the trace is negative, which counts as zero; check trace_column")
    return values.clip(0), unit


def _as_sunlight(values: Floats) -> Floats:
    is_possible = (values >= _LOWEST_SUNLIGHT) & (values <= HIGHEST[SUNLIGHT])
    return np.where(is_possible, np.where(values > 0, values, 0.0), np.nan)


def warn_if_unlike_sunlight(trace: Trace, stated_unit: str) -> None:
    """Warn of sunlight that has no night, is too dim or too bright, or peaks far from noon."""
    light, step = trace.irradiance, trace.step_seconds
    if trace.unit != SUNLIGHT or not light.any():
        return
    first_hour = (trace.start_seconds or 0) / 3_600
    is_by_day = 3 < first_hour < 9 and DAY / 4 < light.size * step < 0.8 * DAY
    if is_by_day and light[[0, -1]].max() < np.median(light) / 4:
        warn("the log runs from dawn to dusk, so it is replayed with no night")
    if light.size * step < DAY / 2:
        return
    is_indoor_unit = re.search("^(mW|[uμµn]|mi)|cm", stated_unit)
    if light.max() < _DIMMEST_PEAK and not is_indoor_unit:
        warn(f"the peak is only {light.max():.3g} W/m², dim for sunlight; check trace_unit")
    if light.size * step < DAY:
        return
    if light.mean() > _BRIGHTEST_DAY:
        warn(f"the mean is {light.mean():.0f} W/m², above any day's; check trace_unit")
    if trace.start_seconds is not None and step <= DAY / 8:
        turns = (trace.start_seconds + (np.arange(light.size) + 0.5) * step) / DAY
        centre = np.average(np.exp(2j * np.pi * turns), weights=light)
        hour = np.angle(centre) * 12 / np.pi % 24
        if abs(centre) > 0.6 and abs(hour - 12) > _MOST_HOURS_FROM_NOON:
            cause = f"the light is centred on hour {hour:.0f}, not noon"
            warn(f"{cause}; check trace_utc_offset")
