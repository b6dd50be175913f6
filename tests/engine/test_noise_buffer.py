"""Compiled noise against NumPy's generators, and against what the processes draw in Python."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from eh_aoi_env import Network
from eh_aoi_env.engine import noise, pcg
from eh_aoi_env.engine.compiled_buffer import CompiledBuffer, is_compilable
from eh_aoi_env.engine.noise_buffer import StreamBuffer
from eh_aoi_env.observations import Layout
from eh_aoi_env.processes import MarkovEnergy, MarkovModulated

THREE = [[0.5, 0.5, 0], [0.1, 0.2, 0.7], [1, 0, 0]]
SUN = np.random.default_rng(0).random(53) * 900
ENERGIES = [
    {},
    {"energy": "poisson", "energy_rate": 2.5},
    {"energy": "markov"},
    {"energy": MarkovEnergy(THREE, [0, 0.4, 30.5])},
    {"energy": MarkovModulated(THREE, [0.01, 0.3, 1.7])},
    {"energy": MarkovEnergy([[1]], [0.3])},
]
CLOCKS = [
    {"energy": "solar", "energy_rate": 0.7},
    {"energy": "solar", "slot_seconds": 700.5},
    {"trace": SUN, "trace_step_seconds": 3600, "trace_start_seconds": 99, "slot_seconds": 7},
    {"trace": SUN, "trace_step_seconds": 60, "slot_seconds": 10_000, "energy_rate": 9},
    {"trace": SUN[:1]},
]
REQUESTS = [{}, {"requests": "bursty"}, {"requests": MarkovModulated(THREE, [0, 0.35, 1])}]
CHANNELS = [{}, {"channel": "gilbert-elliott"}, {"channel": MarkovModulated(THREE, [0.2, 1, 0.6])}]


@given(st.integers(0, 2**64 - 1) | st.integers(0, 2**32), st.integers(0, 2))
def test_the_generator_is_numpys(key, number):
    high, low, *increment = pcg.seeded(np.array([key], np.uint64), np.uint64(number))
    for expected in np.random.Generator(np.random.PCG64([key, number])).random(70):
        high, low, draws = pcg.following(high, low, *increment)
        assert draws[0] / 2**53 == expected


def test_a_numpy_that_draws_other_floats_gets_no_compiled_buffer(monkeypatch):
    network = Network.from_dict({"energy": "markov"})
    assert is_compilable(network)
    monkeypatch.setattr(np.random, "PCG64", np.random.PCG64DXSM)
    assert not is_compilable(network)


@st.composite
def worlds(draw):
    time_of_day, sensors = draw(st.booleans()), []
    for _ in range(draw(st.integers(1, 3))):
        keywords = {"num_users": draw(st.sampled_from([1, 4])), "num_sensors": 1}
        for choices in (CLOCKS + ENERGIES * (not time_of_day), REQUESTS, CHANNELS):
            keywords |= draw(st.sampled_from(choices))
        sensors += Network.from_dict(keywords).sensors
    return Network(sensors, 1), Layout(draw(st.sampled_from(["pbsi", "state"])), time_of_day)


@settings(max_examples=80)
@given(worlds(), st.sampled_from([1, 3, 23]), st.integers(0, 99))
def test_compiled_noise_is_the_streams_bit_for_bit(world, copies, seed):
    network, layout = world
    assert is_compilable(network)
    rows, played = np.arange(copies * len(network)), []
    keys = noise.sensor_keys([seed] * copies, range(copies), len(network))
    for form in (CompiledBuffer, StreamBuffer):
        buffer, filled = form(network, len(rows), layout.exogenous), []
        buffer.start(rows, keys, 0)
        buffer.start(rows[-len(network) :], keys[:1], 5)  # One network begins again, out of step.
        for _ in range(3_072 // buffer.entries.shape[1]):
            filled.append(np.concatenate([buffer.entries[:, :, None], buffer.exogenous], axis=2))
            buffer.fill()
        played.append(np.concatenate(filled, axis=1)[rows // 64, :, :, rows % 64])
    assert np.array_equal(*played)


class Doubled(MarkovEnergy):
    def draw(self, rng, state, slots):
        values, state = super().draw(rng, state, slots)
        return 2 * values, state


def patched():
    process = MarkovEnergy(THREE, [0, 0.1, 0.2])
    process.draw = lambda rng, state, slots: (np.ones(slots), state)
    return process


@pytest.mark.parametrize(
    "keywords",
    [
        {"energy": Doubled(THREE, [0, 0.1, 0.2])},
        {"energy": patched()},
        {"requests": MarkovEnergy(THREE, [0, 0.5, 0.9])},
        {"energy": "solar", "slot_seconds": 0.1},
        {"energy": "markov", "ranges": {"energy_burst": [3, 30]}},
    ],
)
def test_any_other_process_draws_its_own_noise(keywords):
    env = gym.make("EHAoI/SingleSensor-v0", observation="ebsi", **keywords)
    envs = gym.make_vec("EHAoI/SingleSensor-v0", 1, observation="ebsi", **keywords)
    env.reset(seed=3), envs.reset(seed=3)
    for slot in range(1_100):
        assert env.step(slot % 2)[0].tolist() == envs.step([slot % 2])[0][0].tolist()


def test_a_refused_action_leaves_the_noise_alone(same):
    envs, untouched = (gym.make_vec("EHAoI/SingleSensor-Solar-v0", 2) for _ in range(2))
    same(envs.reset(seed=0), untouched.reset(seed=0))
    for _ in range(260):  # Past the end of the buffer.
        with pytest.raises(ValueError, match="0 or 1, got 2"):
            envs.step(np.array([0, 2]))
        mask = {"reset_mask": np.array([True, False])}
        same(envs.reset(options=mask), untouched.reset(options=mask))
        same(envs.step([1, 1]), untouched.step([1, 1]))
