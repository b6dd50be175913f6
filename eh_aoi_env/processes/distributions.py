"""The distribution of a single slot: of the i.i.d. harvests, and of any process in the long run."""

import math

import numpy as np
from numpy.typing import ArrayLike

from eh_aoi_env.arrays import Floats
from eh_aoi_env.caching import cached_few
from eh_aoi_env.processes.protocol import MAX_UNITS, Process, draw_checked, generator

_SAMPLED_EPISODES = 64
_SAMPLED_SLOTS = 16_384


def poisson(rate: float) -> Floats:
    """The Poisson pmf, without the tail that is too thin for a float to notice."""
    if rate == 0:
        return np.ones(1)
    counts = range(int(rate + 10 * math.sqrt(rate)) + 30)
    pmf = np.exp([count * math.log(rate) - rate - math.lgamma(count + 1) for count in counts])
    return np.asarray(pmf[: np.flatnonzero(pmf > 1e-18)[-1] + 1])


def binomial(trials: int, probability: ArrayLike) -> Floats:
    """The binomial pmf for each `probability`, along a new last axis."""
    counts, successes = np.arange(trials + 1), np.asarray(probability, np.float64)[..., None]
    ways = np.array([math.comb(trials, count) for count in range(trials + 1)], np.float64)
    return np.asarray(ways * successes**counts * (1 - successes) ** (trials - counts))


def clipped(pmf: Floats, capacity: int) -> Floats:
    """The pmf of min(harvest, capacity): normalised, read-only, with no trailing zeros."""
    pmf = np.trim_zeros(np.append(pmf[:capacity], pmf[capacity:].sum()), "b")
    pmf = np.asarray(pmf / pmf.sum())
    pmf.flags.writeable = False
    return pmf


def mean_of(process: Process) -> float:
    """The long-run probability of a request or channel process."""
    values, weights = _marginal(process, high=1.0)
    return min(float(np.average(values, weights=weights)), 1.0)


def units_of(process: Process, capacity: int) -> Floats:
    """The long-run pmf of a process's harvest, in whole units."""
    return rounded(*_marginal(process, high=MAX_UNITS), capacity)


def rounded(values: Floats, weights: Floats, capacity: int) -> Floats:
    """The pmf of whole units, if a fraction f makes a further unit with probability f."""
    fraction, units = np.modf(np.minimum(values, capacity))
    lower = np.bincount(units.astype(int), weights * (1 - fraction), minlength=capacity + 2)
    upper = np.bincount(units.astype(int) + 1, weights * fraction, minlength=capacity + 2)
    return np.asarray((lower + upper) / weights.sum(), dtype=np.float64)


def _marginal(process: Process, high: float) -> tuple[Floats, Floats]:
    """Values and their weights: the process's own word, or else a sample with a fixed seed."""
    if hasattr(process, "marginal"):
        values, weights = process.marginal()
        return np.asarray(values, dtype=np.float64), np.asarray(weights, dtype=np.float64)
    sample = _sample(process, high)
    return sample, np.ones_like(sample)


@cached_few
def _sample(process: Process, high: float) -> Floats:
    rng = generator(0)
    return np.concatenate(
        [
            draw_checked(process, rng, process.start(rng), _SAMPLED_SLOTS, high)[0]
            for _ in range(_SAMPLED_EPISODES)
        ]
    )
