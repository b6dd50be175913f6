"""The adapters, the callback and the scoring of models, with the real Stable-Baselines3."""

import gymnasium as gym
import numpy as np
import pytest

pytest.importorskip("stable_baselines3")

from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from eh_aoi_env.agents import evaluate, load_agent, reference_agent
from eh_aoi_env.agents.callback import GapCallback
from eh_aoi_env.agents.sb3 import NativeVecEnv, SharedPolicyVecEnv
from eh_aoi_env.agents.scoring.episodes import Plan
from eh_aoi_env.wrappers import Features

pytestmark = pytest.mark.filterwarnings("ignore::eh_aoi_env.agents.StallWarning")

SINGLE, SMALL = "EHAoI/SingleSensor-v0", "EHAoI/Network-Small-v0"
QUICK = {"episodes": 3, "slots": 150, "warmup": 0}


def briefly_trained(env, callback=None):
    return PPO("MlpPolicy", env, n_steps=32, batch_size=32, n_epochs=1, seed=0).learn(128, callback)


@pytest.mark.parametrize("env_id", [SINGLE, SMALL])
def test_the_native_adapter_equals_sb3s_own(env_id, same):
    ours = NativeVecEnv.make(env_id, 3, max_episode_steps=7)
    theirs = make_vec_env(env_id, 3, env_kwargs={"max_episode_steps": 7})
    for envs in (ours, theirs):
        envs.seed(4)
        envs.set_options([{"battery": 1}, {}, {"battery": 9}])
    same(ours.reset(), theirs.reset())
    for slot in range(1, 20):
        actions = np.array([ours.action_space.sample() for _ in range(3)], dtype=np.float32)
        mine, other = ours.step(actions), theirs.step(actions)
        for info in (*mine[3], *other[3]):
            assert (
                info["TimeLimit.truncated"] == ("terminal_observation" in info) == (slot % 7 == 0)
            )
            info.get("episode", {}).pop("t", None)
        same(mine, other)
    assert ours.get_attr("render_mode") == [None] * 3
    assert not ours.has_attr("nothing")


def test_the_shared_adapter_splits_networks_into_sensors():
    ours = SharedPolicyVecEnv.make(SMALL, 2, max_episode_steps=5, weight=list(range(1, 11)))
    second = gym.make(SMALL, weight=list(range(1, 11)))
    ours.seed(3)
    before = ours.reset()
    np.testing.assert_array_equal(before[10:].ravel(), second.reset(seed=4)[0])
    returns = np.zeros(10)
    for _ in range(5):
        observations, rewards, dones, infos = ours.step(np.ones(20))
        joint = second.step(np.ones(10))[0].reshape(10, 5)
        np.testing.assert_array_equal(
            rewards[10:], -np.arange(1, 11) * before[10:, 0] * joint[:, 2]
        )
        before, returns = observations, returns + rewards[10:]
    assert dones.all()
    np.testing.assert_array_equal([info["terminal_observation"] for info in infos[10:]], joint)
    assert [info["episode"]["r"] for info in infos[10:]] == returns.tolist()
    assert sum(info["dropped"] for info in infos) == 18
    assert (observations[:, 2] == 1).all()


@pytest.mark.filterwarnings("error")
def test_evaluate_policy_runs_on_the_adapter_and_it_renders():
    envs = NativeVecEnv.make(SINGLE, 2, max_episode_steps=50, render_mode="rgb_array")
    _, lengths = evaluate_policy(reference_agent("cn", envs), envs, 4, return_episode_rewards=True)
    assert lengths == [50] * 4
    assert envs.render().shape == (960, 800, 3)


def test_the_adapter_refuses_the_wrong_reset_mode():
    with pytest.raises(ValueError, match="SameStep"):
        NativeVecEnv(gym.make_vec(SINGLE, 2))


def test_vecnormalize_and_frame_stacks_are_what_sb3_itself_would_show():
    envs = VecFrameStack(VecNormalize(make_vec_env(SINGLE, 3, wrapper_class=Features)), 2)
    model = briefly_trained(envs)
    count = envs.obs_rms.count
    report = evaluate(model, envs, **QUICK)
    assert envs.obs_rms.count == count

    envs.venv.training = envs.venv.norm_reward = False
    envs.seed(Plan.for_network(envs.get_attr("task")[0].network, seed=0).first_seed)
    observations, total = envs.reset(), 0.0
    for _ in range(150):
        observations, rewards, *_ = envs.step(model.predict(observations, deterministic=True)[0])
        total -= rewards.mean()
    assert 0 < report.command_rate < 1
    assert report.cost == pytest.approx(total / 150)


def test_a_plain_zip_with_its_normalisation(tmp_path):
    envs = VecNormalize(make_vec_env(SINGLE, 4), norm_reward=False)
    model = briefly_trained(envs)
    model.save(tmp_path / "mine")
    with pytest.raises(ValueError, match=r"mine_vecnormalize\.pkl"):
        load_agent(tmp_path / "mine.zip")
    with pytest.raises(ValueError, match=r"VecNormalize\.load"):
        evaluate(PPO.load(tmp_path / "mine"), SINGLE)
    assert evaluate(PPO.load(tmp_path / "mine"), envs, **QUICK) == evaluate(model, envs, **QUICK)
    model.save(tmp_path / "rl_model_128_steps")
    envs.save(tmp_path / "rl_model_vecnormalize_128_steps.pkl")
    assert load_agent(tmp_path / "rl_model_128_steps").get_vec_normalize_env() is not None
    envs.save(tmp_path / "mine_vecnormalize.pkl")
    assert evaluate(load_agent(tmp_path / "mine"), SINGLE, **QUICK) == evaluate(
        model, envs, **QUICK
    )


@pytest.mark.parametrize("algorithm", [PPO, A2C, DQN])
def test_plain_zips_load_as_their_own_algorithm(algorithm, tmp_path):
    algorithm("MlpPolicy", gym.make(SINGLE)).save(tmp_path / "model.zip")
    assert type(load_agent(tmp_path / "model.zip")) is algorithm


@pytest.mark.parametrize(
    ("trained_in", "message"),
    [
        (lambda: gym.make(SINGLE, observation="ebsi"), r"expects observations of shape \(3,\)"),
        (lambda: Features(gym.make(SINGLE)), "other ranges"),
        (lambda: gym.wrappers.NormalizeObservation(gym.make(SINGLE)), "other ranges"),
        (lambda: gym.make(SINGLE, observation="belief", battery_capacity=2), "other ranges"),
    ],
)
def test_a_mismatched_observation_is_refused(trained_in, message):
    with pytest.raises(ValueError, match=message):
        evaluate(PPO("MlpPolicy", trained_in()), SINGLE)


def test_sampling_is_repeatable():
    model = PPO("MlpPolicy", gym.make(SINGLE), seed=0)
    first, second = (evaluate(model, SINGLE, deterministic=False, **QUICK) for _ in range(2))
    assert first == second
    assert first.command_rate == pytest.approx(0.5, abs=0.1)


def test_a_recurrent_model(tmp_path):
    contrib = pytest.importorskip("sb3_contrib")
    model = contrib.RecurrentPPO("MlpLstmPolicy", gym.make(SINGLE), seed=0)
    model.save(tmp_path / "lstm")
    assert evaluate(load_agent(tmp_path / "lstm.zip"), SINGLE, **QUICK) == evaluate(
        model, SINGLE, **QUICK
    )


def test_central_and_shared_models_in_a_network():
    central = evaluate(briefly_trained(gym.make(SMALL)), SMALL, **QUICK)
    envs = SharedPolicyVecEnv.make(SMALL, 1)
    shared = briefly_trained(envs)
    assert evaluate(shared, envs, **QUICK) == evaluate(shared, SMALL, **QUICK) != central


def test_the_callback_logs_the_gap_and_leaves_training_alone(tmp_path):
    callback = GapCallback(every=64, **QUICK)
    model = PPO("MlpPolicy", gym.make(SINGLE), n_steps=32, batch_size=32, n_epochs=1, seed=0)
    model.set_logger(configure(str(tmp_path), ["csv"]))
    model.learn(128, callback)
    logged = np.genfromtxt(tmp_path / "progress.csv", delimiter=",", names=True, deletechars="")
    last = callback.history[-1][1]
    cn = evaluate(reference_agent("cn", SINGLE), SINGLE, exact=False, **QUICK)
    assert [steps for steps, _ in callback.history] == [64, 128, 128]
    assert logged["eh_aoi/gap_to_cn"][-1] == pytest.approx(last.cost / cn.cost - 1)
    undisturbed = briefly_trained(gym.make(SINGLE)).policy.parameters_to_vector()
    np.testing.assert_array_equal(model.policy.parameters_to_vector(), undisturbed)
