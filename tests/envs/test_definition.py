"""What defines an environment: its keywords, its spec, and that nothing changes it later."""

import copy
import inspect
import pickle
import pydoc
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode

import eh_aoi_env
from eh_aoi_env import Scenario
from eh_aoi_env.baselines import solve
from eh_aoi_env.envs.central import NetworkEnv
from eh_aoi_env.envs.parallel import NetworkParallelEnv
from eh_aoi_env.envs.single import SingleSensorEnv
from eh_aoi_env.envs.vector import NetworkVectorEnv, SingleSensorVectorEnv
from eh_aoi_env.scenario import DEFAULTS

SINGLE, SMALL = "EHAoI/SingleSensor-v0", "EHAoI/Network-Small-v0"
FORMS = {
    "single": partial(gym.make, SINGLE),
    "central": partial(gym.make, SMALL),
    "vector": partial(gym.make_vec, SINGLE, 8),
    "networks": partial(gym.make_vec, SMALL, 2),
    "parallel": partial(eh_aoi_env.parallel_env, num_sensors=10),
    "aec": partial(eh_aoi_env.env, num_sensors=10),
}
every_form = pytest.mark.parametrize("make", FORMS.values(), ids=FORMS)


@pytest.mark.parametrize(
    "maker",
    [
        *(SingleSensorEnv, SingleSensorVectorEnv, NetworkEnv, NetworkVectorEnv),
        *(NetworkParallelEnv, eh_aoi_env.parallel_env, eh_aoi_env.env),
    ],
)
def test_help_shows_every_keyword_with_its_true_default(maker):
    parameters = inspect.signature(maker).parameters
    assert {*DEFAULTS, "observation", "time_of_day", "render_mode"} <= parameters.keys()
    assert "**keywords" not in pydoc.render_doc(maker)
    defaults = {name: each.default for name, each in parameters.items()}
    plain = {name: value for name, value in defaults.items() if name != "max_updates"}
    if "num_sensors" in plain:
        del plain["success_prob"]
    assert maker(**plain).unwrapped.task == maker().unwrapped.task
    manual = SingleSensorEnv.__doc__ + SingleSensorVectorEnv.__doc__
    manual += NetworkEnv.__doc__ + NetworkParallelEnv.__doc__
    assert [name for name in parameters if f"`{name}`" not in manual] == []


@every_form
@pytest.mark.parametrize("name", ["scenario", "task"])
def test_the_scenario_cannot_be_swapped(make, name):
    env = copy.deepcopy(make()).unwrapped
    before = getattr(env, name)
    with pytest.raises(AttributeError, match="fixed when it is made"):
        setattr(env, name, Scenario(energy_rate=0.9))
    assert getattr(env, name) is before


@every_form
def test_a_keyword_among_the_reset_options_warns_and_others_are_harmless(make):
    env = make()
    for keyword in ("energy_rate", "battery_capacity", "observation"):
        with pytest.warns(UserWarning, match=f"ignores the option '{keyword}': give it when"):
            env.reset(options={keyword: 0.5})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        env.reset(options={"options": 1, "difficulty": 3})


@every_form
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_copies_of_a_new_environment_have_their_own_noise(make, clone):
    original, histories = make(), set()
    for env in (clone(original), clone(original), original):
        batteries = []
        for _ in range(12):
            env.reset()
            batteries.append(env.unwrapped.hidden_state()["battery"])
        histories.add(np.array(batteries).tobytes())
    assert len(histories) == 3


def test_supersuits_copies_have_their_own_noise():
    supersuit = pytest.importorskip("supersuit")
    one = supersuit.pettingzoo_env_to_vec_env_v1(eh_aoi_env.parallel_env(num_sensors=30))
    observations, _ = supersuit.concat_vec_envs_v1(one, 4).reset()
    assert len({each.tobytes() for each in observations.reshape(4, -1)}) == 4


@pytest.mark.parametrize("env_id", [SINGLE, SMALL])
def test_torchrl_makes_an_environment_by_its_id(env_id):
    envs = pytest.importorskip("torchrl.envs")
    assert envs.GymEnv(env_id).rollout(5)["next", "reward"].shape == (5, 1)
    with pytest.raises(ValueError, match="frameskip"):
        gym.make(env_id, frameskip=1)


def test_discrete_actions_play_as_binary_ones(same):
    env, binary = gym.make(SMALL, action="discrete"), gym.make(SMALL)
    assert env.action_space == gym.spaces.MultiDiscrete([2] * 10)
    same(env.reset(seed=0), binary.reset(seed=0))
    for _ in range(30):
        action = env.action_space.sample()
        same(env.step(action), binary.step(action))


SUN = pd.Series([0.0, 400, 900, 30], pd.date_range("2024-05-01 06:00", periods=4, freq="3h"))


@pytest.mark.parametrize("env_id", [SINGLE, SMALL])
@pytest.mark.parametrize(
    "keywords",
    [
        {"energy_pmf": np.array([0.7, 0.2, 0.1])},
        {"energy_rate": np.float32(0.3), "battery_capacity": np.int64(4)},
        {"age_cost": lambda age: age**2, "max_age": 5},
        {"age_cost": range(48), "ranges": {"weight": np.array([1, 3])}},
        {"trace": SUN, "time_of_day": np.True_},
        {"trace_file": Path("sun.csv")},
    ],
)
def test_a_spec_holds_any_keywords_as_json(env_id, keywords, same, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SUN.rename("ghi").rename_axis("time").to_csv("sun.csv")
    env = gym.make(env_id, **keywords)
    twin = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert twin.unwrapped.task == env.unwrapped.task
    envs = gym.make_vec(env_id, 2, autoreset_mode=AutoresetMode.SAME_STEP, **keywords)
    twins = gym.make_vec(EnvSpec.from_json(envs.spec.to_json()))
    assert twins.autoreset_mode is AutoresetMode.SAME_STEP
    same(envs.reset(seed=0), twins.reset(seed=0))


@dataclass
class Cycle:
    values: np.ndarray

    def start(self, rng):
        return 0

    def draw(self, rng, state, slots):
        return self.values[(state + np.arange(slots)) % len(self.values)], state + slots


def test_dataclass_processes_with_arrays_are_solved_each_for_itself():
    poor, rich = (Scenario(energy=Cycle(np.array([0.0, value]))) for value in (0.1, 1.0))
    for name in ("cn", "pbsi-opt"):
        first, second = (solve(name, each).state_dict() for each in (poor, rich))
        assert any(not np.array_equal(first[part], second[part]) for part in first)
    network = gym.make(SMALL, energy=[poor.energy, rich.energy] * 5)
    assert network.reset(seed=0)[0] in network.observation_space
    assert network.spec.kwargs["energy"][1].values[1] == 1
