"""From the trace keywords of a scenario to its energy process: reading, scaling, cutting."""

import hashlib
import warnings
from functools import lru_cache
from pathlib import Path

import numpy as np

from eh_aoi_env.keywords import Keywords
from eh_aoi_env.processes.protocol import MAX_UNITS
from eh_aoi_env.processes.sunlight import DAY, SLOT_SECONDS, TraceEnergy
from eh_aoi_env.traces import spans
from eh_aoi_env.traces.cleaning import HIGHEST, without_markers
from eh_aoi_env.traces.conversion import given_unit, to_steps
from eh_aoi_env.traces.messages import naming, warn
from eh_aoi_env.traces.reader import read
from eh_aoi_env.traces.text import read_bytes
from eh_aoi_env.traces.trace import Options, Reading, Trace
from eh_aoi_env.traces.units import LUX, POWER, RELATIVE, SUNLIGHT, Unit

_PANEL = ("panel_area", "panel_efficiency", "joules_per_update")


def trace_energy(scenario: Keywords, slot_seconds: float) -> TraceEnergy:
    """The process for `energy="trace"`. The whole trace sets the scale, whatever span is used."""
    reading = _reading(scenario, slot_seconds)
    trace, steps = reading.trace, _span(scenario, reading)
    power = trace.irradiance * _units_per_joule(scenario, reading, slot_seconds)
    if power.max() * slot_seconds > MAX_UNITS:
        raise ValueError(f"a slot would harvest over {MAX_UNITS:g} units: check joules_per_update")
    start = trace.start_seconds
    if start is not None:
        start += steps.start * trace.step_seconds
    return TraceEnergy(power[steps.start : steps.stop], trace.step_seconds, slot_seconds, start)


def span_of(scenario: Keywords) -> tuple[float, ...]:
    """The part of its trace that a scenario plays, as two fractions."""
    if scenario.trace_days is None:
        return scenario.trace_span or (0.0, 1.0)
    with warnings.catch_warnings(action="ignore"):  # The scenario gave them when it was made.
        reading = _reading(scenario, scenario.slot_seconds or SLOT_SECONDS)
    steps, size = _span(scenario, reading), reading.trace.irradiance.size
    return steps.start / size, steps.stop / size


def _span(scenario: Keywords, reading: Reading) -> range:
    if scenario.trace_days is None:
        return spans.by_fractions(reading.trace, scenario.trace_span or (0.0, 1.0))
    if scenario.trace_span is not None:
        raise ValueError("choose a part of the trace by trace_span or by trace_days, not by both")
    return spans.by_days(reading.trace, reading.dates, scenario.trace_days)


def unpacked(scenario: Keywords) -> dict[str, object]:
    """The keywords that a `Trace`, or a pandas Series with times, holds besides its readings."""
    given: object = scenario.trace  # It is not yet checked, or turned into a tuple.
    times = getattr(given, "index", None)
    unit = scenario.trace_unit
    if isinstance(given, Trace):
        unit = unit or (None if given.unit == SUNLIGHT else given.unit)
        readings, step, start = given.irradiance, given.step_seconds, given.start_seconds
    elif times is not None and hasattr(times, "hour") and len(times) > 1:
        steps = np.asarray((times[1:] - times[:-1]).total_seconds())
        readings, step = np.asarray(given), float(np.median(steps))
        start = times[0].hour * 3600 + times[0].minute * 60 + times[0].second
        # A typical year joins months of different years, which the time of day does not notice.
        joins = np.asarray(times.day[1:] == 1)
        if step <= 0 or np.where(joins, (steps - step) % DAY, steps - step).any():
            raise ValueError("the times of trace must rise in even steps: sort and resample it")
    else:
        return {}
    if scenario.trace_step_seconds not in (None, step):
        raise ValueError(f"trace_step_seconds contradicts the trace's own step of {step:g} s")
    return {
        "trace": readings,
        "trace_step_seconds": step,
        "trace_start_seconds": start,
        "trace_unit": unit,
    }


def _reading(scenario: Keywords, slot_seconds: float) -> Reading:
    if (scenario.trace is None) == (scenario.trace_file is None):
        raise ValueError('energy="trace" needs either trace_file or an array as trace, not both')
    if scenario.trace_file is None:
        return _from_array(scenario, slot_seconds)
    path = Path(scenario.trace_file).expanduser().absolute()
    with naming(str(path)):
        digest = hashlib.sha256(read_bytes(path)).digest()
    options = Options(*(getattr(scenario, f"trace_{name}") for name in Options._fields))
    return _read(path, digest, options)


def _from_array(scenario: Keywords, slot_seconds: float) -> Reading:
    if scenario.trace_utc_offset is not None:
        raise ValueError("trace_utc_offset is for a trace_file: set an array's trace_start_seconds")
    values, step = np.array(scenario.trace), scenario.trace_step_seconds or slot_seconds
    options = Options(step_seconds=step, stamp=scenario.trace_stamp, gaps=scenario.trace_gaps)
    seconds = (scenario.trace_start_seconds or 0.0) + np.arange(values.size) * step
    with naming("trace"):
        unit = (
            Unit("", SUNLIGHT) if scenario.trace_unit is None else given_unit(scenario.trace_unit)
        )
        steps, unit, is_filled = to_steps(seconds, without_markers(values), unit, "trace", options)
    trace = Trace(steps.values, step, float(steps.start % DAY), unit.base)
    return Reading(
        trace, "array", "trace", unit.text, options.stamp or "start", "as written", is_filled
    )


@lru_cache(maxsize=4)
def _read(path: Path, digest: bytes, options: Options) -> Reading:
    """Parse a file once for all the sensors that use it, and again if its content changes."""
    return read(path, options)


def _units_per_joule(scenario: Keywords, reading: Reading, slot_seconds: float) -> float:
    """The units of energy harvested per joule of the trace, or per J/m² if it is sunlight."""
    trace, source = reading.trace, scenario.trace_file or "trace"
    area, efficiency, joules = panel = [getattr(scenario, name) for name in _PANEL]
    if any(value is not None for value in panel):
        is_assumed = trace.unit == SUNLIGHT and not reading.unit and scenario.trace_file and area
        if trace.unit == RELATIVE or is_assumed:
            # A panel says that the readings are sunlight, where nothing speaks against it.
            with naming(source):
                if reading.unit or not area or trace.irradiance.max() > HIGHEST[SUNLIGHT]:
                    raise ValueError(f"{reading.unit_problem()}, or scale by energy_rate")
                warn(f"taking W/m² for the panel, as {reading.unit_problem()}")
        if trace.unit == LUX:
            raise ValueError(
                "the power in a lux depends on the lamp: scale by energy_rate, or set trace_unit "
                'to what one is worth, such as "0.0083 W/m2" in daylight'
            )
        if trace.unit == POWER:
            if area or efficiency:
                raise ValueError(
                    "the trace is harvested power, so it needs only joules_per_update: leave out "
                    "panel_area and panel_efficiency, or set trace_unit to a unit per area"
                )
            return float(1 / joules)
        if missing := [name for name, value in zip(_PANEL, panel, strict=True) if value is None]:
            other = "" if area or efficiency else ', or a trace_unit of power such as "mW"'
            raise ValueError(
                f"scaling a trace physically also needs {' and '.join(missing)}{other}"
            )
        return float(area * efficiency / joules)
    mean = float(trace.irradiance.mean())
    if mean == 0 and scenario.energy_rate > 0:
        raise ValueError("the trace is dark throughout, so it cannot be scaled to energy_rate")
    return scenario.energy_rate / (mean * slot_seconds) if mean else 0.0
