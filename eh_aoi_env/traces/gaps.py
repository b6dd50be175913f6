"""Fill the missing readings of an evenly spaced trace, and say what was filled."""

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.arrays import Flags, Floats
from eh_aoi_env.traces.messages import duration, warn
from eh_aoi_env.traces.trace import DAY

RULES = {
    "interpolate": "by linear interpolation",
    "zero": "with zeros",
    "hold": "with the reading before",
    "day": "from the same time on the days around",
}
SHORT_GAP = 7_200.0
_LONGEST_NIGHT = 20 * 3_600.0
_NEAR_DAYS = 7
_ARE_MISSING = "readings are absent, marked missing or impossible"
_ADVICE = 'check the times there, or set trace_gaps to "interpolate", "zero" or "hold"'


def filled(
    values: Floats, step: float, rule: str | None, trims: bool = True
) -> tuple[Floats, slice]:
    """Return the readings without NaN, and the part of `values` that they stand for.

    Without a `rule`, short gaps are interpolated, nights that the log leaves out are dark, and
    other gaps of up to a week follow the days around them. Long gaps at either end are cut off.
    """
    missing, kept = np.isnan(values), slice(0, values.size)
    if not missing.any():
        return values, kept
    if missing.all():
        size = f"{missing.size:,}"
        raise ValueError(f"{size} of {size} {_ARE_MISSING}; check trace_column and trace_unit")
    known, places = np.flatnonzero(~missing), np.arange(values.size)
    lengths = _run_lengths(missing).astype(np.float64) * step
    usual = _usual_day(values, step) if lengths.max() > SHORT_GAP or rule == "day" else values
    is_night = _is_night(usual, step) & (lengths > SHORT_GAP)
    if trims and rule != "zero":
        is_cut = (lengths > SHORT_GAP) & ~is_night
        kept = slice(
            known[0] if is_cut[: known[0]].any() else 0,
            known[-1] + 1 if is_cut[known[-1] :].any() else values.size,
        )
    fillers = {
        "interpolate": np.interp(places, known, values[known]),
        "zero": np.zeros(values.size),
        "hold": values[np.maximum.accumulate(np.where(missing, known[0], places))],
        "day": np.where(is_night, 0.0, usual),
    }
    is_short = missing & (lengths <= SHORT_GAP)
    used = {"interpolate": is_short, "zero": is_night, "day": missing & ~is_short & ~is_night}
    if rule is None:
        lost = (missing & ~is_night)[kept]
        if 2 * lost.sum() > np.sum(~is_night[kept]):
            gap = _gap_at(kept.start + (lengths * ~is_night)[kept].argmax(), known, lengths)
            raise ValueError(
                f"{lost.sum():,} of {lost.size:,} {_ARE_MISSING}, and {gap}; {_ADVICE}"
            )
        fillers["day"][lengths > _NEAR_DAYS * DAY] = np.nan
    result, reports = values.copy(), []
    for name, where in ({rule: missing} if rule else used).items():
        result[where] = fillers[name][where]
        if count := where[kept].sum():
            reports.append(f"{count:,} of {result[kept].size:,} readings {RULES[name]}")
    if np.isnan(result[kept]).any():
        gap = _gap_at(kept.start + np.isnan(result[kept]).argmax(), known, lengths)
        raise ValueError(f"{gap}, and the days around cannot fill it; {_ADVICE}")
    if cut := values.size - result[kept].size:
        warn(f"cut off {duration(cut * step)} of missing readings at the ends (trace_gaps)")
    if reports:
        first, longest = missing[kept].argmax() + 1, duration(lengths[kept].max())
        where_they_are = f"the first is reading {first:,} and the longest gap is {longest}"
        warn(f"filled {' and '.join(reports)}; {where_they_are} (trace_gaps)")
    return result[kept], kept


def last_night(readings: Floats, is_filled: Flags, step: float) -> int:
    """Count the dark steps that complete the last day, if the day before lacks them too.

    A trace is replayed in a loop, so without them one dusk would lead straight to dawn.
    """
    per_day = round(DAY / step)
    if per_day < 2 or readings.size < per_day or abs(per_day * step - DAY) > 1e-3:
        return 0
    count = -readings.size % per_day
    before = slice(readings.size - per_day, readings.size - per_day + count)
    was_left_out = is_filled[before].sum() * step > max(SHORT_GAP, count * step / 2)
    if not was_left_out or readings[before].max() >= readings.max() / 3:
        return 0
    warn(f"added {duration(count * step)} of darkness at the end, as in the other nights")
    return count


def _gap_at(at: np.intp, known: NDArray[np.intp], lengths: Floats) -> str:
    first = known[known < at].max(initial=-1) + 2
    return f"a gap of {duration(lengths[at])} starts at reading {first:,}"


def _run_lengths(flags: Flags) -> NDArray[np.intp]:
    """Return the length of the run that each true flag is in, and 0 for the others."""
    runs = np.cumsum(~flags)
    return np.bincount(runs[flags], minlength=runs[-1] + 1)[runs] * flags


def _usual_day(values: Floats, step: float) -> Floats:
    """Return each reading or, if it is missing, the mean at its time of day on the days around."""
    import pandas as pd

    per_day = min(max(round(DAY / step), 1), values.size)
    days = np.append(values, np.full(-values.size % per_day, np.nan)).reshape(-1, per_day)
    # One column after another, with a week of nothing between them, is a single rolling mean.
    series = pd.Series(np.pad(days, ((0, _NEAR_DAYS), (0, 0)), constant_values=np.nan).T.ravel())
    means = series.rolling(2 * _NEAR_DAYS + 1, center=True, min_periods=1).mean().to_numpy()
    usual = means.reshape(per_day, -1).T.ravel()[: values.size].clip(0)
    return np.where(np.isnan(values), usual, values)


def _is_night(usual: Floats, step: float) -> Flags:
    """Mark the hours that no day around has, if the light is dim on both sides of them."""
    import pandas as pd

    series, unseen = pd.Series(usual), np.isnan(usual)
    is_dim = np.fmax(series.ffill().to_numpy(), series.bfill().to_numpy()) < np.nanmax(usual) / 3
    return np.asarray(unseen & is_dim & (_run_lengths(unseen) * step <= _LONGEST_NIGHT))
