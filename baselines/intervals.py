"""Means over independent episodes, with their 95% intervals."""

import math

import numpy as np
from numpy.typing import ArrayLike

from eh_aoi_env.arrays import Floats


def half_width(samples: Floats) -> float:
    """Half of Student's 95% interval for the mean of independent samples."""
    from scipy.special import stdtrit  # Exact scores never pay for this import.

    count = len(samples)
    return float(stdtrit(count - 1, 0.975) * np.std(samples, ddof=1) / np.sqrt(count))


def weighted_mean(samples: Floats, slots: ArrayLike) -> tuple[float, float]:
    """The mean per slot of episodes that have these lengths, and half the width of its interval.

    With equal lengths the interval is Student's. With a single episode it is NaN.
    """
    weights = np.asarray(slots) / np.asarray(slots).mean()
    mean = float(np.mean(samples * weights))
    return mean, half_width((samples - mean) * weights) if len(samples) > 1 else math.nan
