"""The rules for negative, missing and impossible readings."""

import math
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike, NDArray

from eh_aoi_env.traces.messages import duration, naming, warn

# A thermopile reads a few W/m² below zero at night, and cloud edges lift the peak to about
# 2,000 W/m². The usual missing-value markers (-99, -999, -7999, 6999, 9999, ...) lie outside.
LOWEST_READING = -50.0
HIGHEST_READING = 2_500.0
LONGEST_GAP_SECONDS = 7_200.0

GAP_ADVICE = (
    f"only gaps of up to {duration(LONGEST_GAP_SECONDS)} are filled, so fill this one yourself "
    "or keep the part before or after it"
)
_MISSING = f"absent, marked missing or outside {LOWEST_READING:g} to {HIGHEST_READING:g} W/m²"


def clean_readings(values: ArrayLike, step_seconds: float, source: str) -> NDArray[np.float64]:
    """Return evenly spaced readings in W/m² as a new read-only array, finite and never negative.

    Small negative readings become zero. NaN, masked and impossible values are missing: runs of up
    to two hours are interpolated linearly (the nearest reading is held at either end), with a
    warning.

    Raises:
        ValueError: A run is longer, most readings are missing, or `values` is not a sequence of
            numbers. The message starts with `source`.
    """
    with naming(source):
        step_seconds = checked_step(step_seconds)
        readings = _as_readings(values)
        known = (readings >= LOWEST_READING) & (readings <= HIGHEST_READING)
        _refuse_large_gaps(known, step_seconds)
    cleaned = np.where(readings > 0, readings, 0.0)
    if not known.all():
        missing = np.flatnonzero(~known)
        cleaned[missing] = np.interp(missing, np.flatnonzero(known), cleaned[known])
        warn(
            source,
            f"filled {missing.size:,} of {known.size:,} readings by linear interpolation "
            f"({_MISSING}); the first is reading {missing[0] + 1:,}",
        )
    cleaned.flags.writeable = False
    return cleaned


def checked_step(step_seconds: object) -> float:
    if isinstance(step_seconds, Real) and not isinstance(step_seconds, bool):
        step = float(step_seconds)
        if 0 < step < math.inf:
            return step
    raise ValueError(f"trace_step_seconds must be a positive number, not {step_seconds!r}")


def _as_readings(values: ArrayLike) -> NDArray[np.float64]:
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


def _refuse_large_gaps(known: NDArray[np.bool_], step_seconds: float) -> None:
    missing_count = known.size - np.count_nonzero(known)
    if 2 * missing_count > known.size:
        raise ValueError(
            f"{missing_count:,} of {known.size:,} readings are {_MISSING}; "
            "check the column and its unit"
        )
    bounds = np.flatnonzero(np.concatenate(([True], known, [True])))
    lengths = np.diff(bounds) - 1
    longest = lengths.argmax()
    if lengths[longest] * step_seconds > LONGEST_GAP_SECONDS:
        raise ValueError(
            f"a gap of {duration(lengths[longest] * step_seconds)} starts at reading "
            f"{bounds[longest] + 1:,} ({_MISSING}); {GAP_ADVICE}"
        )
