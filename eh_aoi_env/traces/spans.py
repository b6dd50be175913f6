"""Choose a part of a trace: by fractions, by days from its beginning, or by dates."""

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.traces.trace import DAY, Trace


def by_fractions(trace: Trace, span: tuple[float, ...]) -> range:
    """Return the steps that `trace_span` covers."""
    if len(span) != 2 or not 0 <= span[0] < span[1] <= 1:
        raise ValueError(f"trace_span must be two rising fractions from 0 to 1, got {list(span)}")
    size = trace.irradiance.size
    if steps := range(*(round(fraction * size) for fraction in span)):
        return steps
    raise ValueError(f"trace_span {list(span)} holds none of the {size} readings")


def by_days(
    trace: Trace, dates: NDArray[np.datetime64] | None, days: tuple[float, float] | tuple[str, str]
) -> range:
    """Return the steps that `trace_days` covers. `dates` has the local date of each step."""
    first, last = days
    if isinstance(first, str) or isinstance(last, str):
        if dates is None:
            raise ValueError("the trace has no dates, so give trace_days as numbers of days")
        steps = range(_steps_on(str(first), dates)[0], _steps_on(str(last), dates)[-1] + 1)
    else:
        length = trace.irradiance.size * trace.step_seconds / DAY
        if not 0 <= first < length or last > np.ceil(length):
            raise ValueError(f"trace_days {list(days)} is outside the trace's {length:.4g} days")
        steps = range(*(round(min(d, length) * DAY / trace.step_seconds) for d in (first, last)))
    if not steps:
        raise ValueError(f"trace_days {list(days)} holds no readings; give the earlier day first")
    return steps


def _steps_on(date: str, dates: NDArray[np.datetime64]) -> NDArray[np.intp]:
    """Return the steps on a date. The year may be left out where only one fits."""
    steps = np.flatnonzero(np.isin(dates, [d for d in np.unique(dates) if str(d).endswith(date)]))
    if steps.size == 0:
        is_typical = np.abs(np.diff(dates)).max(initial=0) > np.timedelta64(2, "D")
        raise ValueError(
            f"trace_days has {date}, but the trace runs from {dates[0]} to {dates[-1]}"
            + ("; in a typical year, give only the month and day" if is_typical else "")
        )
    # A year that was moved from UTC has a few hours of its first or last date at the other end.
    *others, longest = sorted(np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1), key=len)
    if others and others[-1].size == longest.size:
        raise ValueError(f"trace_days has {date}, which the trace has in several years; add one")
    return longest
