"""What was understood of a trace file, in words and in a picture."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from eh_aoi_env.experiments.drawing import figure
from eh_aoi_env.traces.messages import duration
from eh_aoi_env.traces.trace import DAY, Reading, Trace
from eh_aoi_env.traces.units import RELATIVE

_MEASURED, _FILLED = "#0072B2", "#D55E00"
_MOST_POINTS = 1_500
_MOST_TIMES_OF_DAY = 288


def facts(reading: Reading) -> dict[str, str]:
    """One line each on the format, column, unit, step, dates, clock, gaps and mean."""
    trace, dates, filled = reading.trace, reading.dates, int(reading.is_filled.sum())
    values, step = trace.irradiance, trace.step_seconds
    if trace.unit == RELATIVE:
        unit, shown = f"{reading.unit or 'not stated'}: only energy_rate can scale it", ""
    else:
        assumed = f"{trace.unit}, assumed: set --unit if it is another"
        unit = f"{reading.unit}, read as {trace.unit}" if reading.unit else assumed
        shown = f" {trace.unit}"
    clock = "no time of day"
    if trace.start_seconds is not None:
        start = pd.Timestamp(round(trace.start_seconds), unit="s").strftime("%H:%M:%S")
        clock = f"{reading.clock}; a stamp marks its step's {reading.stamp}; begins at {start}"
    return {
        "Format": reading.format,
        "Column": reading.column,
        "Unit": unit,
        "Step": f"{duration(step)}; {values.size:,} steps make {duration(values.size * step)}",
        "Dates": "none" if dates is None else f"{dates[0]} to {dates[-1]}",
        "Clock": clock,
        "Gaps": f"{filled:,} steps filled ({filled / values.size:.1%})",
        "Mean": f"{values.mean():.5g}{shown}, with a peak of {values.max():.5g}{shown}",
    }


def draw(reading: Reading, title: str, path: Path) -> None:
    """Draw the whole trace, with its filled steps marked, beside its mean day."""
    with figure(9, 3, path) as picture:
        whole, day = picture.subplots(1, 2, width_ratios=(2, 1), sharey=True)
        _draw_whole(whole, reading)
        _draw_mean_day(day, reading.trace)
        whole.set(title=f"{title}: {reading.column}"[:90], ylabel=reading.trace.unit)
        whole.set_ylim(bottom=0)


def _draw_whole(axes: Axes, reading: Reading) -> None:
    values, step = reading.trace.irradiance, reading.trace.step_seconds
    name, length = ("Days", DAY) if values.size * step > 2 * DAY else ("Hours", 3_600)
    group, per_day = -(-values.size // _MOST_POINTS), max(round(DAY / step), 1)
    if group > per_day / 8:  # Parts of days this coarse would beat against the nights.
        group = -(-group // per_day) * per_day
    firsts = np.arange(0, values.size, group)
    edges = np.append(firsts, values.size) * step / length
    axes.stairs(np.maximum.reduceat(values, firsts), edges, fill=True, color=_MEASURED, linewidth=0)
    if reading.is_filled.any():
        marks = np.logical_or.reduceat(reading.is_filled, firsts)
        marked = axes.stairs(marks, edges, fill=True, transform=axes.get_xaxis_transform())
        marked.set(color=_FILLED, alpha=0.3, linewidth=0, label="Filled")
        axes.legend(loc="upper right")
    peaks = f", with the peak of every {duration(group * step)}" if group > 1 else ""
    axes.set(xlabel=f"{name} from the start{peaks}", xlim=(0, edges[-1]))


def _draw_mean_day(axes: Axes, trace: Trace) -> None:
    count = int(np.clip(round(DAY / trace.step_seconds), 1, _MOST_TIMES_OF_DAY))
    start, width = trace.start_seconds or 0.0, DAY / count
    middles = (np.arange(trace.irradiance.size) + 0.5) * trace.step_seconds
    bins = (middles // width + start // width) % count
    means = pd.Series(trace.irradiance).groupby(bins).mean().reindex(np.arange(count))
    # The day before supplies the part of a step that reaches past midnight.
    edges = (np.arange(-1, count + 1) * width + start % width) / 3_600
    axes.stairs(np.append(means.iloc[-1], means), edges, baseline=None, color=_MEASURED)
    clock = "Hours from the start" if trace.start_seconds is None else "Local hour"
    axes.set(title="Mean day", xlabel=clock, xlim=(0, 24), xticks=range(0, 25, 6))
