"""Means over independent episodes, with their 95% intervals."""

import math

import numpy as np
from numpy.typing import ArrayLike

from eh_aoi_env.arrays import Floats
from eh_aoi_env.baselines.solvers.common import half_width


def weighted_mean(samples: Floats, slots: ArrayLike) -> tuple[float, float]:
    """The mean per slot of episodes that have these lengths, and half the width of its interval.

    With equal lengths the interval is Student's. With a single episode it is NaN.
    """
    weights = np.asarray(slots) / np.asarray(slots).mean()
    mean = float(np.mean(samples * weights))
    return mean, half_width((samples - mean) * weights) if len(samples) > 1 else math.nan
