"""Energy that follows the sun: a measured trace, or a model of days and clouds."""

import math

import numpy as np
from numpy.typing import ArrayLike

from eh_aoi_env.arrays import Floats
from eh_aoi_env.moved import renamed
from eh_aoi_env.processes.markov import MarkovEnergy, MarkovModulated

DAY = 86_400.0
SLOT_SECONDS = 300.0  # Unless `slot_seconds` is set.
_MARGINAL_SLOTS = 2_000_000


class TraceEnergy:
    """Replays a power trace in a loop, from a random slot. The state is the time in seconds.

    A slot harvests the integral of the trace over its own length, so no energy is made or lost
    whether slots are shorter or longer than the trace's steps.

    Args:
        power: Units per second, as the mean over each step.
        step_seconds: The length of a step of the trace.
        slot_seconds: The length of a slot.
        start_seconds: The clock time at which the trace begins, if it is known.

    Attributes:
        duration, slots: The seconds in a lap, and the slots that begin in one.
    """

    shared = True  # A network's sensors stand under one sky.
    __setstate__ = renamed(_duration="duration", _slots="slots")

    def __init__(
        self,
        power: Floats,
        step_seconds: float,
        slot_seconds: float,
        start_seconds: float | None,
    ) -> None:
        self.slot_seconds = slot_seconds
        self.start_seconds = start_seconds
        self._edges = np.arange(len(power) + 1) * step_seconds
        self._harvested = np.append(0.0, np.cumsum(power) * step_seconds)
        self.duration = float(self._edges[-1])
        self.slots = math.ceil(self.duration / slot_seconds)

    def lap(self, ticks: int) -> tuple[Floats, Floats]:
        """The energy so far at `ticks` evenly spaced times and at the end, and their hours."""
        times = np.arange(ticks + 1, dtype=np.float64) * (self.duration / ticks)
        return self._total(times), self._hour(times[:-1])

    def start(self, rng: np.random.Generator) -> float:
        """The beginning of a slot, uniform over the trace."""
        return int(rng.random() * self.slots) * self.slot_seconds

    def draw(self, rng: np.random.Generator, state: float, slots: int) -> tuple[Floats, float]:
        """The energy of the next `slots` slots, and the time after them."""
        times = state + np.arange(slots + 1) * self.slot_seconds
        return np.diff(self._total(times)).clip(0), float(times[-1] % self.duration)

    def hours(self, state: float, slots: int) -> Floats:
        """The hour of the day at the end of each of the next `slots` slots."""
        return self._hour((state + np.arange(1, slots + 1) * self.slot_seconds) % self.duration)

    def marginal(self) -> tuple[Floats, Floats]:
        """The energy of every slot (of evenly spread ones in a very long trace), equally likely."""
        count = min(self.slots, _MARGINAL_SLOTS)
        starts = np.linspace(0, self.duration, count, endpoint=False)
        values = (self._total(starts + self.slot_seconds) - self._total(starts)).clip(0)
        return values, np.ones(count)

    def by_slot(self) -> Floats:
        """The energy of each slot of one lap, from the trace's beginning."""
        return np.asarray(
            np.diff(self._total(np.arange(self.slots + 1) * self.slot_seconds)).clip(0)
        )

    def _hour(self, times: Floats) -> Floats:
        return np.asarray((times + (self.start_seconds or 0.0)) % DAY / 3600)

    def _total(self, times: ArrayLike) -> Floats:
        laps, within = np.divmod(times, self.duration)
        total = laps * self._harvested[-1] + np.interp(within, self._edges, self._harvested)
        return np.asarray(total)


class SolarEnergy:
    """A half sine from 06:00 to 18:00, dimmed by a sky that is clear, broken or overcast.

    The sky passes 100%, 55% or 20% of the light. It keeps its state for three hours on average,
    then takes one of the other two at random. `rate` is the mean harvest per slot.

    Attributes:
        sky: The chain of the share of the light that passes. It moves at the start of each slot.
        sun: One day's energy under a clear sky, from midnight.
    """

    shared = True
    __setstate__ = renamed(_sky="sky", _sun="sun")
    _TRANSMITTANCE = (1.0, 0.55, 0.2)
    _SKY_SECONDS = 3 * 3600

    def __init__(self, rate: float, slot_seconds: float) -> None:
        forget = -math.expm1(-1.5 * slot_seconds / self._SKY_SECONDS)
        transitions = (1 - forget) * np.eye(3) + forget / 3
        self.sky = MarkovModulated(transitions.tolist(), self._TRANSMITTANCE)
        minutes = np.arange(1440) + 0.5
        light = np.sin((minutes - 360) * np.pi / 720).clip(0)
        power = light * rate / (light.mean() * np.mean(self._TRANSMITTANCE) * slot_seconds)
        self.sun = TraceEnergy(power, 60.0, slot_seconds, start_seconds=0.0)

    def start(self, rng: np.random.Generator) -> tuple[float, int]:
        """A random time of day and a random sky."""
        return self.sun.start(rng), self.sky.start(rng)

    def draw(
        self, rng: np.random.Generator, state: tuple[float, int], slots: int
    ) -> tuple[Floats, tuple[float, int]]:
        """The energy of the next `slots` slots, and the time and sky after them."""
        light, time = self.sun.draw(rng, state[0], slots)
        passed, sky = self.sky.draw(rng, state[1], slots)
        return light * passed, (time, sky)

    def hours(self, state: tuple[float, int], slots: int) -> Floats:
        """The hour of the day at the end of each of the next `slots` slots."""
        return self.sun.hours(state[0], slots)

    def marginal(self) -> tuple[Floats, Floats]:
        """Every time of day under every sky."""
        (light, by_time), (passed, by_sky) = self.sun.marginal(), self.sky.marginal()
        return np.outer(light, passed).ravel(), np.outer(by_time, by_sky).ravel()


def chain_of(process: object) -> MarkovModulated | None:
    """The Markov chain that drives a process, if it surely has one: its own, or its sky."""
    draw = getattr(type(process), "draw", None)
    if isinstance(process, SolarEnergy) and draw is SolarEnergy.draw:
        return process.sky
    if isinstance(process, MarkovModulated) and draw in (MarkovModulated.draw, MarkovEnergy.draw):
        return process
    return None
