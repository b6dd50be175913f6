"""Each process as a finite chain of modes: exactly where it is one, and fitted where it is not."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from eh_aoi_env.arrays import Floats, Ints
from eh_aoi_env.caching import cached_few
from eh_aoi_env.processes.distributions import binomial
from eh_aoi_env.processes.markov import MarkovEnergy, MarkovModulated
from eh_aoi_env.processes.protocol import BLOCK, MAX_UNITS, Process, Stream, generator
from eh_aoi_env.processes.sunlight import DAY, SolarEnergy, TraceEnergy

_SAMPLED_EPISODES, _SAMPLED_SLOTS = 16, 16_384
_LONGEST_FIT = 2_000_000  # Slots of a trace.
_PERIODS = 48  # A fitted day has a distribution for each half hour.
_REACHES, _WINDOWS = (0, 1, 3, 9, 27, 81), (2, 8, 32, 128, 512)  # Slots


class Chain(NamedTuple):
    """Modes, and the distribution of a slot's value in each mode and period of the day.

    The last four arrays list outcomes: in `period` and `mode` the value is `amount`, with a
    probability proportional to `weight`.
    """

    transitions: Floats
    start: Floats
    phases: int  # The slots in a day, or 1 without a clock. They fall evenly into the periods.
    is_exact: bool
    period: NDArray[np.intp]
    mode: NDArray[np.intp]
    amount: Floats
    weight: Floats

    @property
    def periods(self) -> int:
        """The number of periods."""
        return self.phases if self.is_exact else min(self.phases, _PERIODS)


def memoryless(amounts: ArrayLike, probs: ArrayLike) -> Chain:
    """Independent slots with this distribution."""
    return _chain(np.ones((1, 1)), np.ones(1), 1, True, 0, 0, amounts, probs)


def is_finite(process: Process | None, clock: bool = True) -> bool:
    """Whether `process` is i.i.d., or surely one of our chains. A subclass could do anything."""
    if process is None:
        return True
    if {"start", "draw", "shared"} & set(getattr(process, "__dict__", ())):
        return False
    if type(process) is SolarEnergy:
        return clock and (DAY / process.sun.slot_seconds).is_integer()
    return type(process) in (MarkovModulated, MarkovEnergy)


def paired(first: Floats, second: Floats) -> Floats:
    """The moves of two independent chains. The second one's mode is a pair's remainder."""
    return np.asarray(np.kron(first, second), np.float64)


def has_clock(process: Process | None) -> bool:
    """Whether `process` can tell the time of day."""
    return hasattr(process, "hours") and getattr(process, "start_seconds", 0) is not None


def phase_of(hours: ArrayLike | None, phases: int) -> Ints:
    """The slot of the day that begins at each of `hours`, which may have been rounded."""
    return (np.asarray(hours, np.float64) * (phases / 24) + 0.05).astype(np.int64) % phases


def as_chain(process: Process, clock: bool, modes: int) -> Chain:
    """The chain of `process`, using its clock if `clock`. A fitted one has `modes` levels."""
    if not is_finite(process, clock):
        return _fitted_to(process, clock and has_clock(process), modes)
    if isinstance(process, SolarEnergy):
        sky, phases = process.sky, round(DAY / process.sun.slot_seconds)
        light = process.sun.by_slot()[:phases]
        period, mode = np.indices((phases, len(sky.values)))
        amount = np.outer(light, sky.values)
        return _chain(sky.transitions, sky.stationary, phases, True, period, mode, amount, 1.0)
    assert isinstance(process, MarkovModulated)
    amount, weight = process.values, np.ones(1)
    if isinstance(process, MarkovEnergy):
        fraction, whole = np.modf(process.values)
        amount, weight = np.array([whole, whole + 1]), np.array([1 - fraction, fraction])
    mode = np.arange(len(process.values))
    return _chain(process.transitions, process.stationary, 1, True, 0, mode, amount, weight)


def of_counts(probs: Floats, trials: int) -> Floats:
    """For each of `probs`, the binomial distribution of the successes in `trials`."""
    if (highest := probs.max()) > 1:
        raise ValueError(f"a request or channel process must give values up to 1, got {highest:g}")
    return binomial(trials, probs)


def count_pmf(chain: Chain, trials: int) -> Floats:
    """For each mode, the pmf of the successes in `trials`, at the chain's value as probability."""
    pmf = np.zeros((len(chain.start), trials + 1))
    np.add.at(pmf, chain.mode, chain.weight[:, None] * of_counts(chain.amount, trials))
    return np.asarray(pmf / pmf.sum(axis=1, keepdims=True))


def _chain(
    transitions: Floats, start: Floats, phases: int, is_exact: bool, *outcomes: ArrayLike
) -> Chain:
    period, mode, amount, weight = (np.ravel(each) for each in np.broadcast_arrays(*outcomes))
    kept = weight > 0
    listed = (period[kept], mode[kept], amount[kept].astype(float), weight[kept].astype(float))
    return Chain(transitions, start, phases, is_exact, *listed)


@cached_few
def _fitted_to(process: Any, clock: bool, modes: int) -> Chain:
    """A trace is read from its start. Anything else is drawn with a seed that no episode has."""
    if type(process) is TraceEnergy:
        slots = max(min(process.slots, _LONGEST_FIT), 4)
        values, hours = [process.draw(generator(0), 0.0, slots)[0]], [process.hours(0.0, slots)]
    else:
        rng, values, hours = generator(0), [], []
        for _ in range(_SAMPLED_EPISODES):
            stream = Stream(process, rng, MAX_UNITS)
            if clock:
                hours.append(np.asarray(process.hours(stream.state, _SAMPLED_SLOTS), np.float64))
            values.append(np.concatenate([stream.draw() for _ in range(_SAMPLED_SLOTS // BLOCK)]))
    # The hour at the end of a slot is that at which the next begins.
    return _fitted(np.array(values)[:, 1:], np.array(hours)[:, :-1] if clock else None, modes)


def _fitted(values: Floats, hours: Floats | None, modes: int) -> Chain:
    """Modes are equally common classes of how the values around a slot compare with the usual.

    With a clock, "around" is two hours. Without one, it is the reach at which the chain's sums over
    `_WINDOWS` vary most like the process's, since that is what fills and drains a battery.
    Rising and falling stretches get modes of their own if that matches better, as it does for days.
    """
    if hours is not None and (step := float(np.median(np.diff(hours) % 24))) > 0:
        phases = max(round(24 / step), 1)
        period = phase_of(hours, phases) * min(phases, _PERIODS) // phases
        return _classified(values, period, phases, modes, phases / 12)
    period = np.zeros(values.shape, np.intp)
    chains = [_classified(values, period, 1, modes, reach) for reach in _REACHES]
    chains += [_classified(values, period, 1, modes, reach, True) for reach in _REACHES if reach]
    sums = np.cumsum(values - values.mean(), axis=1)
    windows = [window for window in _WINDOWS if window < values.shape[1]]
    spread = np.array([np.mean((sums[:, n:] - sums[:, :-n]) ** 2) for n in windows]) + 1e-12
    return min(chains, key=lambda chain: np.sum(np.log(_spread(chain, windows) / spread) ** 2))


def _classified(
    values: Floats,
    period: NDArray[np.intp],
    phases: int,
    modes: int,
    reach: float,
    by_trend: bool = False,
) -> Chain:
    usual = np.bincount(period.ravel(), values.ravel()) / np.bincount(period.ravel()).clip(1)
    level = _smoothed(values, reach)
    ratio = np.round(level / (_smoothed(usual[period], reach) + 1e-12), 6)
    classes = np.searchsorted(np.quantile(ratio, np.arange(1, modes) / modes), ratio)
    if by_trend:
        step = math.ceil(reach)
        classes += modes * (np.roll(level, -step, axis=1) > np.roll(level, step, axis=1))
    mode = np.unique(classes, return_inverse=True)[1].reshape(values.shape)

    count = int(mode.max()) + 1
    seen = np.bincount((mode[:, :-1] * count + mode[:, 1:]).ravel(), minlength=count**2)
    moves = seen.reshape(count, count) + 1 / count  # So that no mode is a trap.
    start = moves.sum(axis=1)
    return _chain(
        moves / start[:, None], start / start.sum(), phases, False, period, mode, values, 1.0
    )


def _spread(chain: Chain, windows: list[int]) -> Floats:
    """The variance of a fitted chain's sum over each of these numbers of slots."""
    excess = np.bincount(chain.mode, chain.amount) / np.bincount(chain.mode) - chain.amount.mean()
    ahead, covariances = excess, []
    for _ in range(max(windows)):
        ahead = chain.transitions @ ahead
        covariances.append(chain.start @ (excess * ahead))
    pairs = np.array([np.arange(n - 1, -1, -1) @ covariances[:n] for n in windows])
    return np.asarray(np.maximum(np.array(windows) * chain.amount.var() + 2 * pairs, 0) + 1e-12)


def _smoothed(values: Floats, reach: float) -> Floats:
    """Each row, as a loop, under a kernel that falls by a factor e every `reach` slots."""
    length = values.shape[1]
    distance = np.minimum(np.arange(length), length - np.arange(length))
    kernel = np.exp(-distance / max(reach, 0.01))
    return np.fft.irfft(np.fft.rfft(values) * np.fft.rfft(kernel), length).clip(0)
