"""Opening Stable-Baselines3 zips, also where SB3's private attributes are missing."""

import json
import zipfile

import gymnasium as gym
import pytest

pytest.importorskip("sb3_contrib")

import sb3_contrib as contrib
import stable_baselines3 as sb3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from eh_aoi_env.agents import evaluate, load_agent

pytestmark = pytest.mark.filterwarnings("ignore::eh_aoi_env.agents.StallWarning")

SINGLE = "EHAoI/SingleSensor-v0"
QUICK = {"episodes": 2, "slots": 60, "warmup": 0, "bound": False}
CONTINUOUS = (sb3.SAC, sb3.TD3, sb3.DDPG, contrib.TQC, contrib.CrossQ)
OFF_POLICY = (*CONTINUOUS, sb3.DQN, contrib.QRDQN)
ON_POLICY = (sb3.PPO, sb3.A2C, contrib.TRPO, contrib.RecurrentPPO, contrib.MaskablePPO)


def small(algorithm, policy=None):
    network = {"id": "EHAoI/Network-Small-v0", "action": "priority"}
    env = gym.make(**network) if algorithm in CONTINUOUS else gym.make(SINGLE)
    policy = policy or ("MlpLstmPolicy" if algorithm is contrib.RecurrentPPO else "MlpPolicy")
    options = {"buffer_size": 9} if algorithm in OFF_POLICY else {}
    return algorithm(policy, env, policy_kwargs={"net_arch": [4]}, **options)


@pytest.mark.parametrize("algorithm", [*ON_POLICY, *OFF_POLICY, contrib.ARS])
def test_a_zip_loads_as_its_own_algorithm(algorithm, tmp_path):
    small(algorithm).save(tmp_path / "model.zip")
    assert type(load_agent(tmp_path / "model.zip")) is algorithm


@pytest.mark.parametrize("algorithm", [contrib.RecurrentPPO, contrib.MaskablePPO, contrib.CrossQ])
def test_so_does_one_with_a_policy_of_the_users(algorithm, tmp_path):
    class Mine(small(algorithm).policy_class):
        pass

    small(algorithm, Mine).save(tmp_path / "model.zip")
    assert type(load_agent(tmp_path / "model.zip")) is algorithm


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        ({"policy_class": {"__module__": "sbx.ppo.policies"}, "clip_range": 0.2}, "saved by sbx"),
        ({"policy_class": {"__module__": "lab.nets"}, "clip_range": 0.2}, "a policy from lab"),
        ({"policy_class": {"__module__": "lab.nets"}}, "cannot be recognised"),
        ({"cliprange": 0.2}, "cannot be recognised"),
    ],
)
def test_another_librarys_zip_is_not_called_damaged(saved, message, tmp_path):
    with zipfile.ZipFile(tmp_path / "model.zip", "w") as archive:
        archive.writestr("data", json.dumps(saved))
    with pytest.raises(ValueError, match=f"{message}.*load it with the class that saved it"):
        load_agent(tmp_path / "model.zip")


@pytest.mark.parametrize("algorithm", [sb3.PPO, sb3.DQN])
@pytest.mark.parametrize("name", ["_last_obs", "_last_original_obs"])
def test_without_the_last_observation_a_score_says_what_is_unchecked(algorithm, name):
    model = small(algorithm)
    expected = evaluate(model, SINGLE, **QUICK).cost
    delattr(model, name)
    with pytest.warns(UserWarning, match="cannot be checked whether .* VecNormalize"):
        assert evaluate(model, SINGLE, **QUICK).cost == expected


def test_statistics_are_used_wherever_sb3_keeps_them(tmp_path, monkeypatch):
    envs = VecNormalize(make_vec_env(SINGLE, 2))
    model = sb3.PPO("MlpPolicy", envs, n_steps=16, batch_size=32, n_epochs=1, seed=0).learn(32)
    model.save(tmp_path / "mine")
    envs.save(tmp_path / "mine_vecnormalize.pkl")
    expected = evaluate(model, envs, **QUICK).cost
    monkeypatch.setattr(BaseAlgorithm, "get_vec_normalize_env", lambda _: None)
    loaded = load_agent(tmp_path / "mine")
    del loaded._vec_normalize_env
    assert evaluate(loaded, SINGLE, **QUICK).cost == expected
