"""Running totals of energy, which may restart, dip by a rounding, or drop out for some rows."""

import re

import numpy as np

from eh_aoi_env.arrays import Flags, Floats
from eh_aoi_env.traces import grid
from eh_aoi_env.traces.messages import quote, warn
from eh_aoi_env.traces.trace import DAY
from eh_aoi_env.traces.units import RELATIVE, Unit

_RUNNING = re.compile(r"cumul|lifetime|running|counter|today|since", re.IGNORECASE)
_LEAP = 3  # A rise this many times as steep as any other is not a harvest.
_DIPS = 0.05  # The share of its rises that a running total may lose again.


def is_running_total(seconds: Floats, values: Floats, unit: Unit, name: str) -> bool:
    """Tell a counter of energy by its name, or by a day in which it only rises or restarts."""
    if re.search(r"step$", unit.text) or (unit.base != RELATIVE and not unit.is_energy):
        return False
    if _RUNNING.search(unit.text):
        return True
    is_named = unit.is_energy and bool(_RUNNING.search(name))
    stated = unit.text if unit.is_energy else "Wh"
    rises = _steady_rises(seconds[~np.isnan(values)], values[~np.isnan(values)])
    if is_named and rises:
        return True
    if not is_named and (rises < 6 or unit.text == RELATIVE):
        return False
    is_sure = not is_named and unit.is_energy and seconds[-1] - seconds[0] > 0.9 * DAY
    verdict, other = ("", f"{stated} per step") if is_sure else ("not ", f"cumulative {stated}")
    seen = "does not keep rising" if is_named else "only rises or restarts"
    warn(
        f"{quote(name)} {seen}, and is {verdict}read as a running total; if that is wrong, set "
        f'trace_unit to the likes of "{other}"',
    )
    return bool(is_sure)


def from_counter(seconds: Floats, totals: Floats, stated_step: float | None) -> grid.Grid:
    """Spread what a counter gains over the time since its last reading."""
    seconds, totals = seconds[~np.isnan(totals)], totals[~np.isnan(totals)]
    if totals.size < 2:
        raise ValueError("a running total needs two readings")
    usual = grid.usual_interval(np.diff(seconds))
    step = stated_step or (round(usual) if usual >= 10 else usual)
    if (is_stray := _strays(seconds, totals)).any():
        first = f"the first is reading {is_stray.argmax() + 1:,}"
        warn(f"skipped {is_stray.sum():,} readings that leave the running total; {first}")
        seconds, totals = seconds[~is_stray], totals[~is_stray]
    gains = np.where(_restarts(totals), totals[1:], np.diff(totals))
    is_unknown = -gains > gains.max(initial=0)  # It was set back, so the step's gain is lost.
    if np.any(gains[~is_unknown] < 0):  # A dip is made up before anything counts again.
        sums = np.append(0, np.cumsum(gains * ~is_unknown))
        gains = np.diff(np.maximum.accumulate(sums))
    gains[is_unknown] = np.nan
    return grid.resampled(seconds[:-1], seconds[1:], gains, float(step), is_energy=True)


def _restarts(totals: Floats) -> Flags:
    return (totals[1:] <= totals[:-1] / 2) & (totals[1:] < totals[:-1])


def _steady_rises(seconds: Floats, totals: Floats) -> int:
    """How often the readings rise, or 0 if they fall as a running total would not."""
    totals = totals[~_strays(seconds, totals)]
    changes = np.diff(totals)
    rises, falls = changes[changes > 0], np.sum(changes < 0)
    dips = -changes[~_restarts(totals)].clip(max=0).sum()
    # A meter's last digit may waver all night, but then no single rise makes up its climb.
    climbs = rises.size > 0 and totals[-1] - totals[0] > max(0.9 * rises.sum(), 2 * rises.max())
    return rises.size * bool(climbs or (rises.size > 4 * falls and dips <= _DIPS * rises.sum()))


def _strays(seconds: Floats, totals: Floats) -> Flags:
    """Mark the readings between a fall and a leap, after which the total goes on as before."""
    moves = np.flatnonzero(np.diff(totals))
    rates = np.diff(totals)[moves] / np.diff(seconds)[moves]
    falls = np.pad(rates < 0, 1)
    usual = rates[~(falls[:-2] | falls[1:-1] | falls[2:])]  # Neither a fall, nor beside one.
    is_leap = rates > _LEAP * (usual.max() if usual.size else np.inf)
    is_pair = (is_leap[:-1] & (rates[1:] < 0)) | ((rates[:-1] < 0) & is_leap[1:])
    is_stray, last_good = np.zeros(totals.size, np.bool_), 0
    for before, after in zip(moves[:-1][is_pair], moves[1:][is_pair] + 1, strict=True):
        most = _LEAP * usual.max() * (seconds[after] - seconds[before])
        if before >= last_good and 0 <= totals[after] - totals[before] <= most:
            is_stray[before + 1 : after], last_good = True, after
    return is_stray
