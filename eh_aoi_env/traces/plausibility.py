"""Warnings for a trace that was read as sunlight, and does not behave like it."""

import re

import numpy as np

from eh_aoi_env.traces.messages import warn
from eh_aoi_env.traces.stamps import DAY
from eh_aoi_env.traces.trace import Reading
from eh_aoi_env.traces.units import SUNLIGHT

_DIMMEST_PEAK = 10.0
_BRIGHTEST_DAY = 700.0  # The polar summer brings about 560 W/m² to the top of the atmosphere.
_MOST_HOURS_FROM_NOON = 3


def warn_if_unlike_sunlight(reading: Reading, source: str) -> None:
    trace = reading.trace
    light, step = trace.irradiance, trace.step_seconds
    if trace.unit != SUNLIGHT or not light.any():
        return
    first_hour = (trace.start_seconds or 0) / 3_600
    is_by_day = 3 < first_hour < 9 and DAY / 4 < light.size * step < 0.8 * DAY
    if is_by_day and light[[0, -1]].max() < np.median(light) / 4:
        warn(source, "the log runs from dawn to dusk, so it is replayed with no night")
    if light.size * step < DAY / 2:
        return
    is_indoor_unit = re.search("^(mW|[uμµn]|mi)|cm", reading.unit)
    if light.max() < _DIMMEST_PEAK and not is_indoor_unit:
        warn(source, f"the peak is only {light.max():.3g} W/m², dim for sunlight; check trace_unit")
    if light.size * step < DAY:
        return
    if light.mean() > _BRIGHTEST_DAY:
        warn(source, f"the mean is {light.mean():.0f} W/m², above any day's; check trace_unit")
    if trace.start_seconds is not None and step <= DAY / 8:
        turns = (trace.start_seconds + (np.arange(light.size) + 0.5) * step) / DAY
        centre = np.average(np.exp(2j * np.pi * turns), weights=light)
        hour = np.angle(centre) * 12 / np.pi % 24
        if abs(centre) > 0.6 and abs(hour - 12) > _MOST_HOURS_FROM_NOON:
            cause = f"the light is centred on hour {hour:.0f}, not noon"
            warn(source, f"{cause}; check trace_utc_offset")
