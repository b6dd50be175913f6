"""From the trace keywords of a scenario to its energy process: reading, scaling, cutting."""

from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from eh_aoi_env.processes.keywords import ProcessKeywords
from eh_aoi_env.processes.protocol import MAX_UNITS
from eh_aoi_env.processes.sunlight import DAY, TraceEnergy
from eh_aoi_env.traces import Trace, clean_readings, read_trace

_PANEL = ("panel_area", "panel_efficiency", "joules_per_update")


def trace_energy(scenario: ProcessKeywords, slot_seconds: float) -> TraceEnergy:
    """The process for `energy="trace"`. The whole trace sets the scale, whatever span is used."""
    trace = _trace(scenario, slot_seconds)
    power = trace.irradiance * _units_per_joule(scenario, trace, slot_seconds)
    if power.max() * slot_seconds > MAX_UNITS:
        raise ValueError(f"a slot would harvest over {MAX_UNITS:g} units: check joules_per_update")

    span = scenario.trace_span or (0.0, 1.0)
    if len(span) != 2 or not 0 <= span[0] < span[1] <= 1:
        raise ValueError(f"trace_span must be two rising fractions from 0 to 1, got {list(span)}")
    first, last = (round(fraction * len(power)) for fraction in span)
    if first == last:
        raise ValueError(f"trace_span {list(span)} holds none of the {len(power)} readings")
    start = trace.start_seconds
    if start is not None:
        start += first * trace.step_seconds
    return TraceEnergy(power[first:last], trace.step_seconds, slot_seconds, start)


def unpacked(scenario: ProcessKeywords) -> dict[str, Any]:
    """The keywords that a `Trace`, or a pandas Series with times, holds besides its readings."""
    given: Any = scenario.trace
    times = getattr(given, "index", None)
    if isinstance(given, Trace):
        readings, step, start = given.irradiance, given.step_seconds, given.start_seconds
    elif times is not None and hasattr(times, "hour") and len(times) > 1:
        steps = np.asarray((times[1:] - times[:-1]).total_seconds())
        readings, step = given.to_numpy(), float(np.median(steps))
        start = times[0].hour * 3600 + times[0].minute * 60 + times[0].second
        # A typical year joins months of different years, which the time of day does not notice.
        joins = np.asarray(times.day[1:] == 1)
        if step <= 0 or np.where(joins, (steps - step) % DAY, steps - step).any():
            raise ValueError("the times of trace must rise in even steps: resample it")
    else:
        return {}
    if scenario.trace_step_seconds not in (None, step):
        raise ValueError(f"trace_step_seconds contradicts the trace's own step of {step:g} s")
    return {"trace": readings, "trace_step_seconds": step, "trace_start_seconds": start}


def _trace(scenario: ProcessKeywords, slot_seconds: float) -> Trace:
    if (scenario.trace is None) == (scenario.trace_file is None):
        raise ValueError('energy="trace" needs either trace_file or an array as trace, not both')
    if scenario.trace_file is None:
        step = scenario.trace_step_seconds or slot_seconds
        readings = clean_readings(np.array(scenario.trace), step, "trace")
        return Trace(readings, step, scenario.trace_start_seconds or 0.0)
    if scenario.trace_start_seconds is not None:
        raise ValueError("trace_start_seconds is for an array: a trace_file has its own times")
    path = Path(scenario.trace_file).expanduser().absolute()
    stamp = (path.stat().st_mtime_ns, path.stat().st_size) if path.is_file() else None
    return _read(
        path, stamp, scenario.trace_column, scenario.trace_step_seconds, scenario.trace_date_order
    )


@lru_cache(maxsize=4)
def _read(
    path: Path, stamp: object, column: str | int | None, step: float | None, order: str | None
) -> Trace:
    """Read a file once for all the sensors that use it. An edit changes `stamp`."""
    return read_trace(path, column, step_seconds=step, date_order=order)


def _units_per_joule(scenario: ProcessKeywords, trace: Trace, slot_seconds: float) -> float:
    """Units harvested for each joule that falls on a square metre."""
    panel = [getattr(scenario, name) for name in _PANEL]
    if all(value is not None for value in panel):
        area, efficiency, joules = panel
        return float(area * efficiency / joules)
    if any(value is not None for value in panel):
        missing = [name for name, value in zip(_PANEL, panel, strict=True) if value is None]
        raise ValueError(f"scaling a trace physically also needs {' and '.join(missing)}")
    mean = float(trace.irradiance.mean())
    if mean == 0 and scenario.energy_rate > 0:
        raise ValueError("the trace is dark throughout, so it cannot be scaled to energy_rate")
    return scenario.energy_rate / (mean * slot_seconds) if mean else 0.0
