"""From readings at rising times to the mean over even steps, with energy conserved."""

import math
from typing import NamedTuple

import numpy as np

from eh_aoi_env.traces.gaps import SHORT_GAP
from eh_aoi_env.traces.messages import duration, warn
from eh_aoi_env.traces.stamps import DAY
from eh_aoi_env.traces.table import Floats
from eh_aoi_env.traces.text import MOST_ROWS

_JITTER = 0.1  # How far, in steps, the time between two rows may be from a whole number of them.
_ROUND_STEPS = (1e-3, 0.01, 0.1, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1_800, 3_600)


class Grid(NamedTuple):
    """The mean over each step, NaN where it is missing, and when the first step begins."""

    values: Floats
    step: float
    start: float


def usual_interval(intervals: Floats) -> float:
    return float(np.quantile(intervals, 0.5, method="lower")) if intervals.size else math.nan


def is_even(intervals: Floats) -> bool:
    """Tell whether every interval is close to a whole number of the usual one."""
    steps = intervals / usual_interval(intervals)
    return bool(np.all(np.abs(steps - np.rint(steps)) <= _JITTER * np.minimum(np.rint(steps), 5)))


def is_on_change(seconds: Floats, values: Floats) -> bool:
    """Tell a log that has a row only when the reading changes.

    No reading repeats, and either the long pauses all follow darkness or the rows keep no rhythm.
    """
    intervals = np.diff(seconds)
    pauses = intervals > max(SHORT_GAP, usual_interval(intervals)) + usual_interval(intervals)
    if not pauses.any() or np.any(np.diff(values[:-1]) == 0) or values.size < 8:
        return False
    is_dark = np.all(values[:-1][pauses] <= 1e-3 * np.nanmax(values, initial=0))
    return bool(intervals.max() <= DAY and (is_dark or not _has_rhythm(intervals)))


def _has_rhythm(intervals: Floats) -> bool:
    """Tell whether most intervals are the usual one, and short gaps omit a minority of rows."""
    steps = intervals / usual_interval(intervals)
    short = np.rint(steps[intervals <= SHORT_GAP])
    return bool(2 * np.sum(np.abs(steps - 1) <= _JITTER) >= steps.size) and (
        short.sum() <= 2 * short.size + 1
    )


def to_grid(
    seconds: Floats,
    values: Floats,
    source: str,
    *,
    stated_step: float | None,
    position: float,
    lasts: float | None,
    holds: bool,
) -> Grid:
    """Place the readings on even steps.

    Args:
        position: Where a stamp lies in its step: 0 at the beginning, 1 at the end.
        lasts: For readings of energy, the seconds by which each was divided to give a power.
        holds: Each reading lasts until the next row, however far that is.
    """
    intervals = np.diff(seconds)
    usual = usual_interval(intervals)
    if usual > max(DAY, stated_step or 0) * (1 + _JITTER):
        raise ValueError(f"the rows are {duration(usual)} apart, and the longest step is one day")
    if intervals.size == 0 or (is_even(intervals) and (holds or _has_rhythm(intervals))):
        slots = np.append(0, np.cumsum(np.rint(intervals / usual)))
        step = _even_step(seconds, slots, stated_step)
        _check_size(slots[-1])
        arranged = np.full(int(slots[-1]) + 1, np.nan)
        arranged[slots.astype(np.int64)] = values * (lasts / step) if lasts else values
        return Grid(arranged, step, seconds[0] - position * step)

    if not _has_rhythm(intervals):
        step = max(size for size in _ROUND_STEPS if size <= max(usual, 1e-3) * (1 + _JITTER))
        longest = max(SHORT_GAP, 2 * usual)
    else:
        sizes = (*_ROUND_STEPS, DAY)
        step = next((size for size in sizes if abs(size / usual - 1) < 0.05), round(usual, 6))
        longest = 1.9 * usual
    lengths = np.where(holds | (intervals <= longest), intervals, step)
    begins = seconds - np.append(step, lengths) if position == 1 else seconds - position * step
    ends = seconds if position == 1 else begins + np.append(lengths, step)
    grid = resampled(begins, ends, values * (lasts or 1), stated_step or step, bool(lasts))
    warn(source, f"resampled uneven rows to steps of {duration(grid.step)} (trace_step_seconds)")
    return grid


def _even_step(seconds: Floats, slots: Floats, stated: float | None) -> float:
    if seconds.size == 1:
        if stated is None:
            raise ValueError("the file does not show its time step; set trace_step_seconds")
        return stated
    # The mean step evens out jitter, and is a whole number of seconds if jitter explains the rest.
    mean = float(seconds[-1] - seconds[0]) / slots[-1]
    if stated is not None and math.isclose(stated, mean):
        return stated
    jitter = np.abs(np.diff(seconds) - np.diff(slots) * mean).max()
    is_whole = mean >= 1 and abs(mean - round(mean)) * slots[-1] <= 2 * jitter
    step = float(round(mean) if is_whole else round(mean, 6))
    if stated is not None and not math.isclose(stated, step, rel_tol=1e-3):
        raise ValueError(
            f"the rows are {step:g} s apart, but trace_step_seconds is {stated:g}; "
            "leave it out for a file with even times"
        )
    return step


def resampled(begins: Floats, ends: Floats, values: Floats, step: float, is_energy: bool) -> Grid:
    """Share out each reading among the steps that it overlaps. The last one ends with a step."""
    import pandas as pd

    start = float(begins[0])
    begins, ends = (begins - start) / step, (ends - start) / step
    _check_size(ends[-1])
    ends[-1] = max(round(ends[-1]), math.floor(begins[-1] + 1e-6) + 1)
    power = values / ((ends - begins) * step) if is_energy else values
    cuts = np.unique(np.concatenate([begins, ends, np.arange(ends[-1])]).round(6))
    middles = (cuts[:-1] + cuts[1:]) / 2
    rows = np.searchsorted(begins, middles, side="right") - 1
    covered = np.diff(cuts) * ((middles < ends[rows]) & ~np.isnan(power[rows]))
    pieces = pd.DataFrame({"energy": power[rows] * covered, "time": covered})
    sums = pieces.groupby(middles.astype(np.int64)).sum()
    return Grid((sums["energy"] / sums["time"]).to_numpy(), float(step), start)


def from_counter(seconds: Floats, totals: Floats, stated_step: float | None) -> Grid:
    """Spread what a counter gains over the time since its last reading. It may restart at zero."""
    seconds, totals = seconds[~np.isnan(totals)], totals[~np.isnan(totals)]
    if totals.size < 2:
        raise ValueError("a running total needs two readings")
    gains = np.where(totals[1:] < totals[:-1] / 2, totals[1:], np.diff(totals))
    usual = usual_interval(np.diff(seconds))
    step = stated_step or (round(usual) if usual >= 10 else usual)
    return resampled(seconds[:-1], seconds[1:], gains, float(step), is_energy=True)


def _check_size(steps: float) -> None:
    if steps > MOST_ROWS:
        raise ValueError(
            f"the rows span more than the limit of {MOST_ROWS:,} steps; check the first and last "
            "times, or set a longer trace_step_seconds if they are uneven"
        )
