"""Every form of a system's environment."""

import copy
import pickle
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from hypothesis import given, settings
from hypothesis import strategies as st
from pettingzoo.test import api_test, parallel_api_test, parallel_seed_test

import eh_aoi_env
from eh_aoi_env.registration import SYSTEMS
from eh_aoi_env.systems import System
from eh_aoi_env.systems.harq import Harq
from eh_aoi_env.systems.version_age import VersionAge

IDS = [name for name in SYSTEMS if name != "EHAoI/System-v0"]
HIDDEN = {"system": "eh_aoi_env.systems.partial_battery:PartialBattery", "max_age": 6}


@dataclass(frozen=True)
class ManyDraws(System):
    """Its draws depend on each other, and some are certain. With `draws=20` it has no tables."""

    draws: int = 7

    def start(self, rng):
        return rng.choice([0.5, 0, 0.5])

    def step(self, state, action, rng):
        total = rng.bernoulli(1) + rng.choice([0, 0.2, 0.8] if action else [1.0])
        for _ in range(self.draws - state % 2):
            total += rng.bernoulli(1 / (2 + total))
        return (state + total) % 3, total / 3


def trajectories(seed, slots, **keywords):
    """What each form gives its first sensor, as rows of the reward and the observation."""
    env, envs = (
        gym.make("EHAoI/System-v0", **keywords),
        gym.make_vec("EHAoI/System-v0", 3, **keywords),
    )
    keywords |= {"num_sensors": 2, "max_updates": 2}
    central, zoo = gym.make("EHAoI/System-v0", **keywords), eh_aoi_env.parallel_env(**keywords)
    width = env.observation_space.shape[0]
    scalar, vector = [[0, *env.reset(seed=seed)[0]]], [[0, *envs.reset(seed=seed)[0][0]]]
    network, agents = (
        [[0, *central.reset(seed=seed)[0]]],
        [[0, *np.ravel([*zoo.reset(seed=seed)[0].values()])]],
    )
    first = [agents[0][: 1 + width]]
    for actions in np.random.default_rng(seed).integers(env.action_space.n, size=(slots, 3)):
        seen, reward, *_ = env.step(actions[0])
        scalar.append([reward, *seen])
        seen, rewards, *_ = envs.step(actions)
        vector.append([rewards[0], *seen[0]])
        seen, reward, *_ = central.step(actions[:2])
        network.append([reward, *seen])
        seen, rewards, *_ = zoo.step(dict(zip(zoo.agents, actions[:2], strict=True)))
        agents.append([sum(rewards.values()), *np.ravel([*seen.values()])])
        first.append([rewards["sensor_0"], *seen["sensor_0"]])
    assert scalar == vector == first
    assert network == agents
    return scalar


@pytest.mark.parametrize("env_id", IDS)
def test_every_form_of_a_model_has_the_same_trajectory(env_id):
    assert len(set(map(tuple, trajectories(3, 140, max_age=6, **SYSTEMS[env_id][1])))) > 5


@settings(max_examples=12)
@given(
    st.integers(0, 2**64),
    st.sampled_from(
        [
            {"system": ManyDraws()},
            {"system": ManyDraws(20)},
            HIDDEN | {"observation": "belief"},
            HIDDEN | {"observation": "state"},
        ]
    ),
)
def test_every_form_has_the_same_trajectory_with_or_without_tables(seed, keywords):
    trajectories(seed, 25, **keywords)


@pytest.mark.parametrize(
    "keywords", [HIDDEN | {"observation": "belief"}, {"system": ManyDraws(20)}]
)
@pytest.mark.parametrize("mode", list(gym.vector.AutoresetMode)[:2])
def test_the_vector_form_resets_as_gymnasiums_does(keywords, mode):
    keywords = {"id": "EHAoI/System-v0", "num_envs": 2, "max_episode_steps": 4, **keywords}
    ours = gym.make_vec(autoreset_mode=mode, **keywords)
    theirs = gym.make_vec(
        vectorization_mode="sync", vector_kwargs={"autoreset_mode": mode}, **keywords
    )
    np.testing.assert_array_equal(ours.reset(seed=5)[0], theirs.reset(seed=5)[0])
    for actions in np.random.default_rng(0).integers(2, size=(14, 2)):
        np.testing.assert_equal(ours.step(actions)[:4], theirs.step(actions)[:4])


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("keywords", [{}, {"num_sensors": 3}])
@pytest.mark.filterwarnings("error")
def test_gymnasiums_checker_passes(env_id, keywords):
    check_env(gym.make(env_id, max_age=6, **keywords).unwrapped, skip_render_check=True)


@pytest.mark.parametrize("keywords", [HIDDEN, {"system": Harq(max_age=6)}])
def test_pettingzoos_checkers_pass(keywords):
    keywords = keywords | {"num_sensors": 3, "max_cycles": 20}
    parallel_api_test(eh_aoi_env.parallel_env(**keywords), 30)
    parallel_seed_test(lambda: eh_aoi_env.parallel_env(**keywords), 10)
    api_test(eh_aoi_env.env(**keywords), 30)


FORMS = {
    "scalar": (lambda **given: gym.make("EHAoI/System-v0", **given), 1),
    "vector": (lambda **given: gym.make_vec("EHAoI/System-v0", 2, **given), np.array([1, 0])),
    "central": (lambda **given: gym.make("EHAoI/System-v0", num_sensors=2, **given), [1, 1]),
    "zoo": (
        lambda **given: eh_aoi_env.parallel_env(num_sensors=2, **given),
        {"sensor_0": 1, "sensor_1": 1},
    ),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "keywords", [HIDDEN | {"observation": "belief"}, {"system": ManyDraws(20)}]
)
def test_a_copy_goes_on_as_the_original_does(form, keywords, same, monkeypatch):
    make, action = FORMS[form]
    env = make(**keywords)
    env.reset(seed=1), env.step(action)
    copies = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    expected = [env.step(action) for _ in range(9)]
    for each in copies:
        same([each.step(action) for _ in range(9)], expected)


@pytest.mark.parametrize("form", FORMS)
def test_the_state_is_rendered(form):
    text, picture = (
        FORMS[form][0](system=Harq(max_age=6), render_mode=mode) for mode in ("ansi", "rgb_array")
    )
    text.reset(seed=0), picture.reset(seed=0)
    assert "age=1, tries=0, battery=1" in str(text.render())
    assert np.ptp(picture.render()) > 0


@pytest.mark.parametrize(
    "keywords",
    [
        {"system": Harq(max_tries=1)},
        {"system": Harq, "max_tries": 1},
        {"system": [Harq(max_age=4), Harq(max_age=5)]},
    ],
)
def test_a_spec_goes_through_json(keywords):
    env = gym.make("EHAoI/System-v0", **keywords)
    assert gym.make(EnvSpec.from_json(env.spec.to_json())).unwrapped.task == env.unwrapped.task


def test_an_id_of_your_own(monkeypatch):
    eh_aoi_env.register("Lab/Versions-v0", system=f"{VersionAge.__module__}:VersionAge", max_age=5)
    try:
        assert gym.make("Lab/Versions-v0", version_prob=0.1).unwrapped.scenario == VersionAge(
            version_prob=0.1, max_age=5
        )
        assert gym.make_vec("Lab/Versions-v0", 2, num_sensors=3).observation_space.shape == (2, 6)
    finally:
        del gym.registry["Lab/Versions-v0"]


def test_any_action_takes_a_place_and_a_dropped_one_waits():
    sure = {"error_prob": 0, "energy_rate": 1, "max_age": 6}
    envs = gym.make_vec("EHAoI/Harq-v0", 600, num_sensors=4, max_updates=2, **sure)
    envs.reset(seed=0)
    delivered = envs.step(np.tile([1, 2, 2, 0], (600, 1)))[0][:, ::3] == 1
    assert (delivered.sum(axis=1) == 2).all()
    np.testing.assert_allclose(delivered.mean(axis=0), [2 / 3, 2 / 3, 2 / 3, 0], atol=0.06)


@pytest.mark.parametrize("form", ["scalar", "vector", "central"])
@pytest.mark.parametrize("action", [3, -1, 0.5, np.nan, 2**62])
def test_an_action_out_of_range_is_refused(form, action):
    make, valid = FORMS[form]
    env = make(system=Harq(max_age=6))
    env.reset(seed=0)
    with pytest.raises(ValueError, match="must be 0 to 2"):
        env.step(np.full(np.shape(valid), action))
