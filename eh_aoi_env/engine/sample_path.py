"""A sensor's sample path: the one place where its harvests, requests and channel are drawn.

The environments play it, and the bounds read it. The compiled kernels make exactly the same draws.
Entry t holds the harvest and the channel of slot t, and the requests of slot t + 1. Slot 0 is the
delivery that opens the episode, so an agent's first step is slot 1.
"""

from collections.abc import Iterator
from copy import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from eh_aoi_env.arrays import Flags, Floats, Ints, Singles, Words
from eh_aoi_env.engine import noise
from eh_aoi_env.moved import renamed
from eh_aoi_env.network import Network
from eh_aoi_env.observations import MODES
from eh_aoi_env.processes import distributions
from eh_aoi_env.processes.markov import MarkovEnergy
from eh_aoi_env.processes.protocol import BLOCK as BLOCK
from eh_aoi_env.processes.protocol import MAX_UNITS, Stream, generator
from eh_aoi_env.processes.sunlight import chain_of
from eh_aoi_env.scenario import Scenario


class Block(NamedTuple):
    """`BLOCK` entries of a sample path."""

    harvest: Ints  # Clipped at the capacity.
    channel_up: Flags
    next_request: Ints
    exogenous: Singles  # (features, BLOCK): shown in the observation after each slot.


class SamplePath(NamedTuple):
    """All that a sensor meets in an episode, whatever the agent does. Entry t is for step t."""

    requests: Ints
    channel_up: Flags
    harvest: Ints  # It arrives after the step's command.
    request_prob: Floats  # The probabilities from which the first two were drawn.
    success_prob: Floats


class NoiseStream:
    """Draws one sensor's episode, a block at a time.

    Args:
        scenario: The sensor. Its `ranges` are drawn too.
        key: The sensor's key for the episode.
        shared_key: The key of the network's first sensor, which seeds `shared` processes.
        exogenous: The features to draw for the observation: a `Layout`'s `exogenous`.

    Attributes:
        scenario: The sensor, with the values that this episode drew.
    """

    __setstate__ = renamed(_signs="_exogenous")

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
            else Stream(
                process,
                generator(shared_key if getattr(process, "shared", False) else key, position),
                high=MAX_UNITS if position == 0 else 1.0,
            )
            for position, process in enumerate(self.scenario.processes)
        )

    def next_block(self) -> Block:
        """Draw the next `BLOCK` entries."""
        scenario = self.scenario
        slots = np.arange(self._slot, self._slot + BLOCK, dtype=np.uint64)
        self._slot += BLOCK
        first = noise.word(self._key, slots, noise.HARVEST_AND_REQUEST)
        second = noise.word(self._key, slots, noise.CHANNEL)

        modes = self._coming_modes()
        shown: dict[str, ArrayLike] = dict(modes)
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
        self._request_prob = self._requests.draw() if self._requests else scenario.request_prob
        self._success_prob = self._channel.draw() if self._channel else scenario.success_prob

        for name, following in self._coming_modes().items():
            if name != "request_mode":  # An observation looks at the slot after its entry's.
                shown[name] = np.append(modes[name][1:], following[0])
        exogenous = np.empty((len(self._exogenous), BLOCK), np.float32)
        for row, name in enumerate(self._exogenous):
            exogenous[row] = shown.get(name, 0)
        return Block(
            harvest=harvest,
            channel_up=(second >> noise.HALF) < noise.threshold(self._success_prob),
            next_request=_requests(first & noise.LOW_HALF, scenario.num_users, self._request_prob),
            exogenous=exogenous,
        )

    def sample_path(self, steps: int) -> SamplePath:
        """Draw the first `steps` steps of a stream that is still unread."""
        blocks = [
            np.broadcast_arrays(*self.next_block()[:3], self._request_prob, self._success_prob)
            for _ in range(steps // BLOCK + 1)
        ]
        harvest, is_up, requests, asked, success = map(np.concatenate, zip(*blocks, strict=True))
        played = slice(1, steps + 1)
        return SamplePath(
            requests[:steps], is_up[played], harvest[played], asked[:steps], success[played]
        )

    def _coming_modes(self) -> dict[str, Ints]:
        """The states of each shown chain in the block that is drawn next."""
        modes = {}
        for name, stream in zip(MODES, (self._energy, self._requests, self._channel), strict=True):
            if stream and name in self._exogenous and (chain := chain_of(stream.process)):
                mode = stream.state if chain is stream.process else stream.state[1]
                rng = np.random.Generator(copy(stream.rng.bit_generator))
                modes[name] = chain.path(rng, mode, BLOCK)
        return modes

    def _whole_units(self, energy: Floats) -> tuple[Ints, Floats]:
        """Each slot's whole units, and the fraction that it leaves."""
        total = self._carry + energy.cumsum()
        units = total.astype(np.int64)
        fractions = total - units
        self._carry = float(fractions[-1])
        units[1:] -= units[:-1].copy()
        return np.minimum(units, self.scenario.battery_capacity), fractions


Tape, _Stream = NoiseStream, Stream  # Released pickles name them so.


def streams_of(network: Network, episode: noise.Episode) -> Iterator[NoiseStream]:
    """Each sensor's stream in an episode."""
    keys = episode.keys(len(network))
    for sensor, key in zip(network.sensors, keys, strict=True):
        yield NoiseStream(sensor, key, keys[0])


def request_thresholds(users: int, probability: ArrayLike) -> Words:
    """Entry j of the last axis bounds the draws that bring more than j requests."""
    return noise.count_thresholds(distributions.binomial(users, probability))


def _requests(draws: Words, users: int, probability: ArrayLike) -> Ints:
    if users == 1:
        return (draws < noise.threshold(probability)).astype(np.int64)
    distinct, which = np.unique(probability, return_inverse=True)
    return np.asarray((draws[:, None] < request_thresholds(users, distinct)[which]).sum(axis=1))
