"""The rules for negative, missing and impossible readings."""

import math
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from eh_aoi_env.traces.gaps import filled
from eh_aoi_env.traces.messages import naming, warn
from eh_aoi_env.traces.table import Floats
from eh_aoi_env.traces.units import LUX, RELATIVE, SUNLIGHT, Unit

# A thermopile reads a few W/m² below zero at night, and cloud edges lift the peak to about
# 2,000 W/m². The noon sun gives about 120,000 lx.
_LOWEST_SUNLIGHT = -50.0
HIGHEST = {SUNLIGHT: 2_500.0, LUX: 250_000.0}
_FULL_REGISTERS = (6_553, 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1)
_MARKERS = (99, 999, 6_999, 7_999, 9_999, 99_999, 999_999, *_FULL_REGISTERS)


def clean_readings(values: ArrayLike, step_seconds: float, source: str) -> Floats:
    """Return evenly spaced readings in W/m² as a new read-only array, finite and never negative.

    Small negative readings become zero. NaN, masked and impossible values are missing, and are
    filled with a warning, as in a file. The array keeps its length.

    Raises:
        ValueError: A gap cannot be filled, most readings are missing, or `values` is not a
            sequence of numbers. The message starts with `source`.
    """
    with naming(source):
        step = checked_step(step_seconds)
        cleaned, _ = filled(_as_sunlight(as_readings(values)), step, None, source, trims=False)
    cleaned.flags.writeable = False
    return cleaned


def checked_step(step_seconds: object) -> float:
    if isinstance(step_seconds, Real) and not isinstance(step_seconds, bool):
        step = float(step_seconds)
        if 0 < step < math.inf:
            return step
    raise ValueError(f"trace_step_seconds must be a positive number, not {step_seconds!r}")


def as_readings(values: ArrayLike) -> Floats:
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
    if isinstance(values, np.ma.MaskedArray):
        return np.where(values.mask, np.nan, readings)
    return readings


def without_markers(values: Floats) -> Floats:
    """Turn the likes of -999 into NaN, and the likes of 9999 if they tower over the rest."""
    is_marker = np.isin(np.floor(np.abs(values)), _MARKERS) | np.isinf(values)
    highest = np.nanmax(values[~is_marker], initial=0)
    return np.where(is_marker & ((values < 0) | (values > max(2 * highest, 5_000))), np.nan, values)


def within_limits(values: Floats, unit: Unit, source: str) -> tuple[Floats, Unit]:
    """Apply the limits of the unit to readings in its base.

    Stray readings beyond the limit are missing. Many of them show that the unit is wrong.
    """
    highest = HIGHEST.get(unit.base, math.inf)
    beyond = values[values > highest]
    if 100 * beyond.size > values.size and np.unique(beyond).size > 2:
        if unit.text:
            peak = f"{beyond.max():,.0f} {unit.base}"
            warn(source, f"readings of up to {peak} are more than the sun gives; check trace_unit")
            return values.clip(0), unit
        unit = unit._replace(base=RELATIVE)
    if unit.base == SUNLIGHT:
        if count := beyond.size + np.sum(values < _LOWEST_SUNLIGHT):
            warn(source, f"{count:,} readings are impossible as sunlight (trace_unit), so missing")
        return _as_sunlight(values), unit
    if -np.nansum(values.clip(max=0)) > np.nansum(values.clip(0)) / 10:
        warn(source, "much of the trace is negative, which counts as zero; check trace_column")
    return values.clip(0), unit


def _as_sunlight(values: Floats) -> Floats:
    is_possible = (values >= _LOWEST_SUNLIGHT) & (values <= HIGHEST[SUNLIGHT])
    return np.where(is_possible, np.where(values > 0, values, 0.0), np.nan)
