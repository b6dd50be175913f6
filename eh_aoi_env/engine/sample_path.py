"""One sensor's luck, drawn ahead in blocks.

Entry t of the tape holds the harvest and the channel of slot t, and the requests of slot t + 1.
Slot 0 is the delivery that opens the episode. The compiled kernels make exactly the same draws.
"""

from copy import copy
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.engine import noise
from eh_aoi_env.processes import distributions
from eh_aoi_env.processes.markov import MarkovEnergy
from eh_aoi_env.processes.protocol import MAX_UNITS, Process, draw_checked
from eh_aoi_env.processes.sunlight import chain_of
from eh_aoi_env.scenario import Scenario

BLOCK = 1024


class Block(NamedTuple):
    """The luck of `BLOCK` slots."""

    harvest: NDArray[np.int64]  # Clipped at the capacity.
    channel_up: NDArray[np.bool_]
    next_request: NDArray[np.int64]
    exogenous: NDArray[
        np.float32
    ]  # (exogenous, BLOCK): what the observation after each slot shows.


class SamplePath(NamedTuple):
    """All the luck that a sensor meets in the steps of an episode, whatever the agent does."""

    reported: int  # The level that the opening delivery reports.
    battery: int  # The true level at the first step.
    requests: NDArray[np.int64]
    channel_up: NDArray[np.bool_]
    harvest: NDArray[np.int64]  # It arrives after the step's command.


class _Stream:
    """A process with its generator and its state."""

    def __init__(self, process: Process, seed: list[int], high: float) -> None:
        self.process, self.high = process, high
        self.rng = np.random.default_rng(seed)
        self.state = process.start(self.rng)

    def draw(self) -> NDArray[np.float64]:
        values, self.state = draw_checked(self.process, self.rng, self.state, BLOCK, self.high)
        return values

    def coming_modes(self) -> NDArray[np.int64]:
        """The states of its chain in the block that `draw` gives next."""
        chain = chain_of(self.process)
        if chain is None:
            return np.zeros(BLOCK, np.int64)
        mode = self.state if chain is self.process else self.state[1]
        return chain.path(np.random.Generator(copy(self.rng.bit_generator)), mode, BLOCK)


class NoiseStream:
    """An episode's luck for one sensor. It draws the scenario's `ranges` too.

    Args:
        key: The sensor's key for the episode.
        shared_key: The key of the network's first sensor, which seeds `shared` processes.
        exogenous: The columns to draw for the observation: a `Layout`'s `exogenous`.
    """

    def __init__(
        self, scenario: Scenario, key: int, shared_key: int, exogenous: tuple[str, ...] = ()
    ) -> None:
        self.scenario, self._exogenous = scenario.drawn(key), exogenous
        self._key = np.array([key], dtype=np.uint64)
        self._slot = 0
        self._carry = (key & 0xFFFFFFFF) / 2**32  # The part of a unit that is already harvested.
        self._energy, self._requests, self._channel = (
            None
            if process is None
            else _Stream(
                process,
                seed=[shared_key if getattr(process, "shared", False) else key, position],
                high=MAX_UNITS if position == 0 else 1.0,
            )
            for position, process in enumerate(self.scenario.processes)
        )

    def next_block(self) -> Block:
        """Draw the next `BLOCK` slots."""
        scenario = self.scenario
        slots = np.arange(self._slot, self._slot + BLOCK, dtype=np.uint64)
        self._slot += BLOCK
        first = noise.word(self._key, slots, noise.HARVEST_AND_REQUEST)
        second = noise.word(self._key, slots, noise.CHANNEL)

        shown: dict[str, Any] = self._coming_modes()
        if self._energy is None:
            thresholds = scenario.harvest_thresholds
            harvest = len(thresholds) - thresholds[::-1].searchsorted(first >> noise.HALF, "right")
        else:
            if "hour" in self._exogenous:
                clock = self._energy.process.hours  # type: ignore[attr-defined]
                shown["hour"] = clock(self._energy.state, BLOCK)
            harvest, fractions = self._whole_units(self._energy.draw())
            if type(self._energy.process) is not MarkovEnergy:  # Its units are whole.
                shown["fraction"] = fractions
        request_prob = self._requests.draw() if self._requests else scenario.request_prob
        success_prob = self._channel.draw() if self._channel else scenario.success_prob

        for name, following in self._coming_modes().items():
            if name != "request_mode":  # An observation looks at the slot after its entry's.
                shown[name] = np.append(shown[name][1:], following[0])
        exogenous = np.empty((len(self._exogenous), BLOCK), np.float32)
        for row, name in enumerate(self._exogenous):
            exogenous[row] = shown.get(name, 0)
        return Block(
            harvest=harvest,
            channel_up=(second >> noise.HALF) < noise.threshold(success_prob),
            next_request=_requests(first & noise.LOW_HALF, scenario.num_users, request_prob),
            exogenous=exogenous,
        )

    def _coming_modes(self) -> dict[str, NDArray[np.int64]]:
        streams = {
            "energy_mode": self._energy,
            "request_mode": self._requests,
            "channel_mode": self._channel,
        }
        return {
            name: stream.coming_modes()
            for name, stream in streams.items()
            if stream and name in self._exogenous
        }

    def _whole_units(
        self, energy: NDArray[np.float64]
    ) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """Each slot's whole units, and the fraction that it leaves."""
        total = self._carry + energy.cumsum()
        units = total.astype(np.int64)
        fractions = total - units
        self._carry = float(fractions[-1])
        units[1:] -= units[:-1].copy()
        return np.minimum(units, self.scenario.battery_capacity), fractions


def request_thresholds(users: int, chance: Any) -> NDArray[np.uint64]:
    """Entry j of the last axis bounds the draws that bring more than j requests."""
    return noise.count_thresholds(distributions.binomial(users, chance))


def _requests(draws: NDArray[np.uint64], users: int, chance: Any) -> NDArray[np.int64]:
    if users == 1:
        return (draws < noise.threshold(chance)).astype(np.int64)
    chances, which = np.unique(chance, return_inverse=True)
    return np.asarray((draws[:, None] < request_thresholds(users, chances)[which]).sum(axis=1))


def opening_level(scenario: Scenario, key: int) -> int:
    """The level that the delivery before an episode's first step reports."""
    levels = scenario.battery_capacity - scenario.update_energy + 1
    return int(noise.starting_levels(np.array([key], np.uint64), levels)[0])


def sample_path(
    scenario: Scenario, key: int, slots: int, shared_key: int | None = None
) -> SamplePath:
    """The luck of a sensor's first `slots` steps. `noise.first_keys` gives the keys of a seed.

    In a network, `shared_key` is the key of the first sensor.
    """
    tape = NoiseStream(scenario, key, key if shared_key is None else shared_key)
    blocks = [tape.next_block()[:3] for _ in range(slots // BLOCK + 1)]
    harvest, channel_up, requests = map(np.concatenate, zip(*blocks, strict=True))
    reported, played = opening_level(scenario, key), slice(1, slots + 1)
    battery = min(reported + int(harvest[0]), scenario.battery_capacity)
    return SamplePath(reported, battery, requests[:slots], channel_up[played], harvest[played])
