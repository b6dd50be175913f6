"""The limit on commands, and the agreement of the network's forms."""

import contextlib
import copy
import io
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pettingzoo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pettingzoo import test as pz

import eh_aoi_env
from eh_aoi_env.dynamics import DROPPED

NETWORK = "EHAoI/Network-v0"
FEW = {"num_sensors": 4, "max_updates": 2}


@pytest.mark.parametrize(
    "keywords", [{}, {"observation": "belief"}, {"energy": "solar", "requests": "bursty"}]
)
def test_a_network_of_one_is_the_single_sensor(keywords):
    network = gym.make(NETWORK, num_sensors=1, **keywords)
    single = gym.make("EHAoI/SingleSensor-v0", **keywords)
    np.testing.assert_array_equal(network.reset(seed=4)[0], single.reset(seed=4)[0])
    for action in np.random.default_rng(0).random(1_500) < 0.2:
        ours, theirs = network.step([action]), single.step(action)
        np.testing.assert_array_equal(ours[0], theirs[0])
        assert ours[1] == theirs[1]


@pytest.mark.parametrize("action", ["binary", "priority"])
@pytest.mark.parametrize("reward", ["own", "team"])
def test_central_parallel_and_aec_forms_agree(action, reward):
    keywords = {**FEW, "action": action, "weight": [1, 2, 3, 4]}
    central = gym.make(NETWORK, **keywords)
    parallel = eh_aoi_env.parallel_env(reward=reward, **keywords)
    aec = eh_aoi_env.env(reward=reward, **keywords)
    central.reset(seed=9), parallel.reset(seed=9), aec.reset(seed=9)
    central.action_space.seed(0)
    for _ in range(200):
        actions = central.action_space.sample()
        listed = actions[:, None] if action == "priority" else actions
        joint, total, _, _, info = central.step(actions)
        seen, rewards, _, _, infos = parallel.step(dict(zip(parallel.agents, listed, strict=True)))
        for own in listed:
            aec.step(own)
        np.testing.assert_array_equal(np.concatenate(list(seen.values())), joint)
        assert sum(rewards.values()) == total * (4 if reward == "team" else 1)
        assert [each["dropped"] for each in infos.values()] == info["dropped"].tolist()
        assert aec.rewards == rewards
        batteries = central.unwrapped.hidden_state()["battery"]
        np.testing.assert_array_equal(aec.state(), np.append(joint, batteries))


@given(
    st.lists(st.sampled_from([-1, 0, 0.25, 0.5, 0.75, 1, 9]), min_size=1, max_size=40), st.data()
)
def test_the_highest_positive_bids_win(bids, data):
    bids, limit = np.array(bids), data.draw(st.integers(1, len(bids)))
    sure = {"success_prob": 1, "action": "priority"}
    env = gym.make(NETWORK, num_sensors=len(bids), max_updates=limit, **sure).unwrapped
    env.reset(seed=0, options={"battery": 5})
    info = env.step(bids)[4]
    assert sorted(bids[info["delivered"]]) == sorted(bids[bids > 0])[-limit:]
    np.testing.assert_array_equal(info["dropped"], (bids > 0) & ~info["delivered"])


def test_excess_commands_are_dropped_uniformly_and_leave_no_trace():
    envs = gym.make_vec(NETWORK, 20_000, **FEW, energy_rate=0, success_prob=0)
    envs.reset(seed=0, options={"battery": 5})
    observations, *_, info = envs.step(np.ones((20_000, 4)))
    dropped, hidden = info["dropped"], envs.unwrapped.hidden_state()
    subsets, counts = np.unique(dropped, axis=0, return_counts=True)
    assert subsets.sum(axis=1).tolist() == [2] * 6
    np.testing.assert_allclose(counts / 20_000, 1 / 6, atol=0.01)
    np.testing.assert_array_equal(hidden["battery"], 4 + dropped)
    np.testing.assert_array_equal(hidden["fate"] == DROPPED, dropped)
    assert (observations.reshape(-1, 4, 5)[dropped][:, 1:] == [5, 2, 0, 0]).all()


@pytest.mark.parametrize(
    "keywords",
    [
        FEW,
        {**FEW, "action": "priority", "reward": "team"},
        {**FEW, "observation": "belief", "battery_capacity": [1, 2, 3, 4]},
        {**FEW, "energy": "solar", "time_of_day": True},
    ],
)
def test_pettingzoos_own_tests_pass_without_warnings(keywords):
    def aec(**more):
        return eh_aoi_env.env(**keywords, **more)

    def parallel(**more):
        return eh_aoi_env.parallel_env(**keywords, **more)

    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("error")
        pz.api_test(aec(), num_cycles=50)
        pz.api_test(aec(max_cycles=5), num_cycles=50)
        pz.parallel_api_test(parallel(), num_cycles=50)
        pz.seed_test(aec, num_cycles=50)
        pz.parallel_seed_test(parallel, num_cycles=50)
        pz.state_test(aec(), parallel())
        pz.render_test(aec)


def test_max_cycles_is_a_keyword_and_an_attribute():
    pz.max_cycles_test(eh_aoi_env)
    aec = eh_aoi_env.env(**FEW)
    aec.max_cycles = 1
    aec.reset()
    for _ in range(4):
        aec.step(0)
    assert all(aec.truncations.values())


def test_writing_into_the_returned_dicts_is_harmless():
    env = eh_aoi_env.parallel_env(**FEW)
    env.reset(seed=0)
    assert env.agents == ["sensor_0", "sensor_1", "sensor_2", "sensor_3"]
    _, _, terminations, truncations, _ = env.step(dict.fromkeys(env.agents, 0))
    terminations["__all__"] = True
    assert "__all__" not in truncations
    assert all(list(each) == env.agents for each in env.step(dict.fromkeys(env.agents, 0)))


def test_bad_actions_leave_pettingzoo_forms_untouched(same):
    env = eh_aoi_env.parallel_env(**FEW)
    env.reset(seed=0)
    twin, good = pickle.loads(pickle.dumps(env)), dict.fromkeys(env.agents, 1)
    for bad, message in (
        (good | {"sensor_3": 2}, "0 or 1"),
        (good | {"sensor_3": [1, 1]}, "shape"),
        (good | {"sensor3": 1}, "did you mean 'sensor_3'"),
        ({"sensor_0": 1}, "no action for 'sensor_1'"),
    ):
        with pytest.raises(ValueError, match=message):
            env.step(bad)
    same(env.step(good), twin.step(good))

    aec = eh_aoi_env.env(**FEW)
    aec.reset(seed=0)
    with pytest.raises(ValueError, match="0 or 1"):
        copy.deepcopy(aec).step(0.5)


@pytest.mark.skipif(not hasattr(pettingzoo, "register"), reason="this PettingZoo has no registry")
@pytest.mark.parametrize("form", ["parallel", "aec"])
def test_networks_are_in_pettingzoos_registry(form):
    assert len(pettingzoo.make(form, "EHAoI/Network-Small-v0").possible_agents) == 10
