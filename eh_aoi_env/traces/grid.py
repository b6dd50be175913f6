"""From readings at rising times to the mean over even steps, with energy conserved."""

import math
from typing import NamedTuple

import numpy as np

from eh_aoi_env.arrays import Flags, Floats
from eh_aoi_env.traces.gaps import SHORT_GAP
from eh_aoi_env.traces.messages import duration, warn
from eh_aoi_env.traces.text import MOST_ROWS
from eh_aoi_env.traces.trace import DAY, POSITIONS, Options

_JITTER = 0.1  # How far, in steps, the time between two rows may be from a whole number of them.
_STEADY_ROWS = 8  # So many equal intervals in a row are a rate of logging, and no lost rows.
_ROUND_STEPS = (1e-3, 0.01, 0.1, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1_800, 3_600)


class Grid(NamedTuple):
    """The mean over each step, NaN where it is missing, and when the first step begins."""

    values: Floats
    step: float
    start: float


def usual_interval(intervals: Floats) -> float:
    """Return the lower median, which is an interval that occurs, or NaN if there is none."""
    return float(np.quantile(intervals, 0.5, method="lower")) if intervals.size else math.nan


def is_even(intervals: Floats) -> bool:
    """Tell whether every interval is close to a whole number of the usual one."""
    steps = intervals / usual_interval(intervals)
    return bool(np.all(np.abs(steps - np.rint(steps)) <= _JITTER * np.minimum(np.rint(steps), 5)))


def is_on_change(seconds: Floats, values: Floats) -> bool:
    """Tell a log that has a row only when the reading changes.

    No reading repeats, and either the long pauses all follow darkness or the rows are irregular.
    """
    intervals = np.diff(seconds)
    pauses = intervals > max(SHORT_GAP, usual_interval(intervals)) + usual_interval(intervals)
    if not pauses.any() or np.any(np.diff(values[:-1]) == 0) or values.size < 8:
        return False
    is_dark = np.all(values[:-1][pauses] <= 1e-3 * np.nanmax(values, initial=0))
    return bool(intervals.max() <= DAY and (is_dark or not _is_regular(intervals)))


def _is_regular(intervals: Floats) -> bool:
    """Tell whether most intervals are the usual one, and short gaps omit a minority of rows."""
    steps = intervals / usual_interval(intervals)
    short = np.rint(steps[intervals <= SHORT_GAP])
    return bool(2 * np.sum(np.abs(steps - 1) <= _JITTER) >= steps.size) and (
        short.sum() <= 2 * short.size + 1
    )


def _at_other_rate(intervals: Floats, usual: float) -> Flags:
    """Mark the stretches in which the rows come steadily, but not at the usual interval."""
    changes = np.abs(np.diff(intervals, prepend=intervals[:1])) > _JITTER * intervals
    stretch = np.cumsum(changes)
    is_other = np.abs(intervals / usual - 1) > 4 * _JITTER
    return np.asarray(is_other & (np.bincount(stretch)[stretch] >= _STEADY_ROWS))


def logging_steps(seconds: Floats, options: Options) -> Floats:
    """Return the seconds that each row stands for, at the rate at which it was logged."""
    if seconds.size == 1:
        return np.array([options.step_seconds or 1.0])
    intervals = np.diff(seconds)
    usual = usual_interval(intervals)
    steps = np.where(_at_other_rate(intervals, usual), intervals, usual)
    return np.pad(steps, (1, 0) if options.stamp == "end" else (0, 1), mode="edge")


def to_grid(seconds: Floats, values: Floats, lasts: Floats | None, options: Options) -> Grid:
    """Place powers on even steps. Any logged as energies were divided by `lasts` seconds each."""
    stated_step, holds = options.step_seconds, options.gaps == "hold"
    position = POSITIONS[options.stamp or "start"]
    intervals = np.diff(seconds)
    usual = usual_interval(intervals)
    if usual > max(DAY, stated_step or 0) * (1 + _JITTER):
        raise ValueError(f"the rows are {duration(usual)} apart, and the longest step is one day")
    # Powers that come more seldom for a while are gaps to fill, unless another step is asked for.
    is_resampled = lasts is not None or stated_step not in (None, usual)
    is_other = _at_other_rate(intervals, usual) if is_resampled else np.zeros(intervals.size, bool)
    if intervals.size == 0 or (
        is_even(intervals) and (holds or _is_regular(intervals)) and not is_other.any()
    ):
        slots = np.append(0, np.cumsum(np.rint(intervals / usual)))
        step = _even_step(seconds, slots, stated_step)
        _check_size(slots[-1])
        arranged = np.full(int(slots[-1]) + 1, np.nan)
        arranged[slots.astype(np.int64)] = values if lasts is None else values * (lasts / step)
        return Grid(arranged, step, seconds[0] - position * step)

    if not _is_regular(intervals):
        step = max(size for size in _ROUND_STEPS if size <= max(usual, 1e-3) * (1 + _JITTER))
        longest = max(SHORT_GAP, 2 * usual)
    else:
        sizes = (*_ROUND_STEPS, DAY)
        step = next((size for size in sizes if abs(size / usual - 1) < 0.05), round(usual, 6))
        longest = 1.9 * usual
    lengths = np.where(holds | is_other | (intervals <= longest), intervals, step)
    first, last = np.where(is_other, intervals, step)[[0, -1]]
    begins = seconds - np.append(first, lengths) if position == 1 else seconds - position * step
    ends = seconds if position == 1 else begins + np.append(lengths, last)
    amounts = values if lasts is None else values * lasts
    grid = resampled(begins, ends, amounts, stated_step or step, lasts is not None)
    warn(f"resampled uneven rows to steps of {duration(grid.step)} (trace_step_seconds)")
    return grid


def _even_step(seconds: Floats, slots: Floats, stated: float | None) -> float:
    if seconds.size == 1:
        if stated is None:
            raise ValueError("one row shows no time step; set trace_step_seconds")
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


def _check_size(steps: float) -> None:
    if steps > MOST_ROWS:
        raise ValueError(
            f"the rows span more than the limit of {MOST_ROWS:,} steps; check the first and last "
            "times, or set a longer trace_step_seconds if they are uneven"
        )
