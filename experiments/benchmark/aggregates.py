"""Statistics over gaps or scores, with a row for each task and a column for each seed."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy  # It loads each of its parts on first use.
from numpy.typing import ArrayLike

from eh_aoi_env.arrays import Floats
from eh_aoi_env.baselines.intervals import half_width

RESAMPLES = 5_000


class Interval(NamedTuple):
    """An estimate, and half the width of its 95% interval. One seed gives no interval."""

    value: float
    ci95: float | None

    def __str__(self) -> str:
        return f"{self.value:,.2%}" + ("" if self.ci95 is None else f" ±{self.ci95:,.2%}")


def mean(values: Floats, shared_ci95: float = 0.0) -> Interval:
    """One task's mean over its seeds, with Student's interval and an error that they all share."""
    ci95 = math.hypot(half_width(values), shared_ci95) if len(values) > 1 else None
    return Interval(float(values.mean()), ci95)


def overall_mean(scores: Floats) -> Interval:
    """The mean of all the runs. Tasks are fixed, so only the seeds vary: Welch's interval."""
    tasks, seeds = scores.shape
    if seeds < 2:
        return Interval(float(scores.mean()), None)
    variances = scores.var(axis=1, ddof=1)
    error = math.sqrt(variances.sum() / seeds) / tasks
    return Interval(float(scores.mean()), _student_factor(variances, seeds) * error)


def interquartile_mean(gaps: Floats, resamples: int = RESAMPLES) -> Interval:
    """The mean of the middle half of all the runs, with a stratified bootstrap interval.

    Seeds are resampled within each task. With a handful of them the bootstrap's percentiles are too
    narrow, for two reasons. Drawing n of n understates the variance, so n − 1 are drawn. And that
    variance is itself uncertain, so the interval is Student's around the bootstrap's standard
    error, with Welch's degrees of freedom for the values that trimming leaves.
    """
    value, seeds = float(scipy.stats.trim_mean(gaps, 0.25, axis=None)), gaps.shape[1]
    if seeds < 2:
        return Interval(value, None)

    def of_resample(*tasks: Floats, axis: int) -> Any:
        pooled = np.concatenate([task[..., 1:] for task in tasks], axis=axis)
        return scipy.stats.trim_mean(pooled, 0.25, axis=axis)

    error = scipy.stats.bootstrap(
        tuple(gaps),
        of_resample,
        n_resamples=resamples,
        method="percentile",
        random_state=np.random.default_rng(0),
    ).standard_error
    variances = np.clip(gaps, *np.quantile(gaps, [0.25, 0.75])).var(axis=1)
    return Interval(value, _student_factor(variances, seeds) * float(error))


def _student_factor(variances: Floats, seeds: int) -> float:
    """Standard errors in half a 95% interval, for a sum over tasks with these variances."""
    shares = variances / variances.sum() if variances.any() else np.ones(1)
    return float(scipy.stats.t.ppf(0.975, (seeds - 1) / (shares @ shares)))


def profile(gaps: Floats, thresholds: ArrayLike) -> Floats:
    """The share of the runs whose gap is at most each threshold."""
    return np.asarray(np.searchsorted(np.sort(gaps, axis=None), thresholds, "right") / gaps.size)
