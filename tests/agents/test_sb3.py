"""The adapters, the callback and the scoring of models, with the real Stable-Baselines3."""

import pickle

import gymnasium as gym
import numpy as np
import pytest

pytest.importorskip("stable_baselines3")

from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import VecEnv, VecFrameStack, VecNormalize

from eh_aoi_env.agents import evaluate, load_agent, reference_agent
from eh_aoi_env.agents.callback import GapCallback
from eh_aoi_env.agents.sb3 import NativeVecEnv, SharedPolicyVecEnv
from eh_aoi_env.agents.scoring.episodes import Plan
from eh_aoi_env.wrappers import Features, VectorEnergyPrice, VectorFeatures, learnable

pytestmark = pytest.mark.filterwarnings("ignore::eh_aoi_env.agents.StallWarning")

SINGLE, SMALL = "EHAoI/SingleSensor-v0", "EHAoI/Network-Small-v0"
QUICK = {"episodes": 3, "slots": 150, "warmup": 0}


def briefly_trained(env, callback=None):
    return PPO("MlpPolicy", env, n_steps=32, batch_size=32, n_epochs=1, seed=0).learn(128, callback)


def assert_same_play(same, ours, theirs, slots=19):
    """Play both from one seed, and return each episode's last slot and whether it timed out."""
    for envs in (ours, theirs):
        envs.seed(4)
        envs.set_options([{"battery": 1}, {}, {"battery": 9}])
    same(ours.reset(), theirs.reset())
    ours.action_space.seed(0)
    endings = []
    for slot in range(1, slots + 1):
        same(ours.reset_infos, theirs.reset_infos)
        actions = np.array([ours.action_space.sample() for _ in range(3)], dtype=np.float32)
        mine, other = ours.step(actions), theirs.step(actions)
        for info in (*mine[3], *other[3]):
            info.get("episode", {}).pop("t", None)
        same(mine, other)
        endings += [(slot, each["TimeLimit.truncated"]) for each in mine[3] if "episode" in each]
    return endings


def native(env_id=SINGLE, num_envs=3, autoreset_mode="SameStep", **keywords):
    return gym.make_vec(env_id, num_envs, autoreset_mode=autoreset_mode, **keywords)


class Scaled(gym.vector.VectorRewardWrapper):
    scale = 1.0

    def rewards(self, rewards):
        return rewards * self.scale

    def set_scale(self, scale):
        self.scale = scale

    def action_masks(self):
        """Only the second environment may command."""
        return np.array([[True, each == 1] for each in range(self.num_envs)])


class StopsWhenStale(gym.Wrapper):
    def step(self, action):
        seen, reward, _, truncated, info = self.env.step(action)
        info |= {"age": float(seen[2]), "more": {"request": float(seen[0])}}
        if is_stale := bool(seen[2] > 2):
            info["is_success"] = False
        return seen, reward, is_stale, truncated, info


class VectorStopsWhenStale(gym.vector.VectorWrapper):
    def step(self, actions):
        observations, rewards, _, truncated, info = self.env.step(actions)
        seen = observations.copy()
        for copy in np.flatnonzero(info.get("_final_obs", [])):
            seen[copy] = info["final_obs"][copy]
        is_stale = seen[:, 2] > 2
        info |= {"age": seen[:, 2], "more": {"request": seen[:, 0]}}
        info |= {"is_success": np.zeros_like(is_stale), "_is_success": is_stale}
        return observations, rewards, is_stale, truncated, info


@pytest.mark.parametrize(
    ("env_id", "keywords"),
    [
        (SINGLE, {}),
        (SMALL, {}),
        (SMALL, {"num_sensors": 1, "max_updates": 1}),
        (SMALL, {"num_sensors": 3, "max_updates": 1}),
    ],
)
@pytest.mark.parametrize("mode", ["SameStep", "Disabled"])
def test_the_native_adapter_equals_sb3s_own(env_id, keywords, mode, same):
    keywords = {**keywords, "max_episode_steps": 7}
    ours = NativeVecEnv(native(env_id, 3, mode, **keywords))
    endings = assert_same_play(same, ours, make_vec_env(env_id, 3, env_kwargs=keywords))
    assert endings == [(7, True)] * 3 + [(14, True)] * 3
    assert ours.get_attr("render_mode") == [None] * 3
    assert not ours.has_attr("nothing")


@pytest.mark.parametrize("mode", ["SameStep", "Disabled"])
def test_a_wrapper_ends_episodes_and_adds_infos_as_under_sb3s_own(mode, same):
    ours = NativeVecEnv(VectorStopsWhenStale(native(SINGLE, 3, mode, max_episode_steps=4)))
    theirs = make_vec_env(lambda: StopsWhenStale(gym.make(SINGLE, max_episode_steps=4)), 3)
    assert {truncated for _, truncated in assert_same_play(same, ours, theirs, 60)} == {True, False}


def test_gymnasiums_observation_wrappers_reach_the_terminal_observation(same):
    def as_dict(seen):
        return {"age": seen[..., 2:3]}

    space = gym.spaces.Dict(age=gym.spaces.Box(0, np.inf, (1,)))
    envs = native(SINGLE, 3, "Disabled", max_episode_steps=3)
    ours = NativeVecEnv(gym.wrappers.vector.TransformObservation(envs, as_dict, None, space))
    scalar = gym.make(SINGLE, max_episode_steps=3)
    scalar = gym.wrappers.TransformObservation(scalar, as_dict, space)
    ours.seed(0)
    same(ours.reset()["age"][0], scalar.reset(seed=0)[0]["age"])
    for _ in range(3):
        (observations, *_, infos), last = ours.step(np.zeros(3, int)), scalar.step(0)[0]
    same(infos[0]["terminal_observation"], last)
    same(observations["age"][0], scalar.reset()[0]["age"])


def test_every_info_is_a_new_dict():
    envs = NativeVecEnv.make(SINGLE, 3)
    envs.reset()
    infos = [info for _ in range(2) for info in envs.step(np.zeros(3, int))[3]]
    assert len(set(map(id, infos))) == 6


def test_attributes_and_methods_reach_wrappers():
    scaled = Scaled(native(max_episode_steps=None))
    envs = NativeVecEnv(VectorFeatures(scaled))
    envs.reset()
    envs.set_attr("scale", 0.0)
    assert not any(envs.step(np.zeros(3, int))[1].any() for _ in range(9))
    envs.env_method("set_scale", 2.0)
    assert envs.get_attr("scale", 1) == [2.0]
    envs.env_method("set_wrapper_attr", "scale", 3.0)
    assert envs.env_method("get_wrapper_attr", "scale") == [scaled.scale] * 3 == [3.0] * 3
    envs.set_attr("render_mode", "ansi")
    assert envs.native.render_mode == "ansi"
    assert envs.get_attr("action_space", [0]) == [gym.spaces.Discrete(2)]
    assert envs.get_attr("observation_space", [0]) == [Features(gym.make(SINGLE)).observation_space]
    assert envs.env_is_wrapped(Scaled, 0) + envs.env_is_wrapped(Features, 0) == [True, False]
    with pytest.raises(ValueError, match="share the attribute scale"):
        envs.set_attr("scale", 1.0, [0])
    with pytest.raises(ValueError, match="share the method set_scale"):
        envs.env_method("set_scale", 1.0, indices=0)
    with pytest.raises(IndexError):
        envs.get_attr("scale", 3)


def test_maskable_ppo_obeys_a_vector_wrappers_masks():
    contrib = pytest.importorskip("sb3_contrib")
    model = contrib.MaskablePPO(
        "MlpPolicy", NativeVecEnv(Scaled(native())), n_steps=16, seed=0, batch_size=48, n_epochs=1
    )
    model.learn(48)
    commands = [each["commands"] for each in model.get_env().env_method("hidden_state")]
    assert [count > 0 for count in commands] == [False, True, False]


def test_one_environment_is_reset_as_under_sb3s_own(same):
    results = []
    for envs in (NativeVecEnv.make(SINGLE, 3), make_vec_env(SINGLE, 3)):
        envs.seed(0)
        envs.reset()
        envs.step(np.ones(3, int))
        restarted = envs.env_method("reset", indices=[2], seed=9, options={"battery": 3})
        results.append([restarted, *(envs.step(np.ones(3, int)) for _ in range(5))])
        assert [each["slots"] for each in envs.env_method("hidden_state")] == [6, 6, 5]
    same(*results)


def test_seeds_and_options_need_no_private_name_of_sb3(monkeypatch, same):
    theirs = make_vec_env(SINGLE, 3)
    theirs.seed(4)
    theirs.set_options({"battery": 2})
    expected = theirs.reset()
    for name in ("_get_indices", "_reset_seeds", "_reset_options"):
        monkeypatch.delattr(VecEnv, name)
    ours = NativeVecEnv.make(SINGLE, 3)
    del ours._seeds, ours._options
    ours.seed(4)
    ours.set_options({"battery": 2})
    same(pickle.loads(pickle.dumps(ours)).reset(), expected)
    assert ours.get_attr("render_mode", 1) == [None]


def test_the_shared_adapter_seeds_resets_and_draws_whole_networks():
    envs = SharedPolicyVecEnv.make(SMALL, 2, render_mode="rgb_array")
    assert envs.seed(5) == [5] * 10 + [6] * 10
    envs.reset()
    envs.step(np.zeros(20, int))
    with pytest.raises(ValueError, match="reset together"):
        envs.env_method("reset", indices=[0])
    envs.env_method("reset", indices=range(10, 20))
    assert envs.native.hidden_state("slots")["slots"][:, 0].tolist() == [1, 0]
    images = envs.get_images()
    assert len(images) == 20
    np.testing.assert_array_equal(envs.render(), np.concatenate([images[0], images[10]]))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda envs: gym.wrappers.vector.ClipReward(envs, -1, 0),
        gym.wrappers.vector.NormalizeReward,
        lambda envs: gym.wrappers.vector.TransformReward(VectorEnergyPrice(envs), lambda r: r - 1),
        lambda envs: VectorEnergyPrice(gym.wrappers.vector.ClipReward(envs, -1, 0)),
    ],
)
def test_a_reward_wrapper_reaches_a_shared_policy_or_is_refused(wrap):
    team, plain = SharedPolicyVecEnv(wrap(native(SMALL, 2)), "team"), wrap(native(SMALL, 2))
    plain.reset(seed=0)
    team.seed(0)
    team.reset()
    expected = plain.step(np.zeros((2, 10), int))[1].repeat(10).astype(np.float32)
    np.testing.assert_array_equal(team.step(np.zeros(20, int))[1], expected)
    with pytest.raises(ValueError, match="Reward changes the network's reward"):
        SharedPolicyVecEnv(plain)


def test_so_is_a_wrapper_that_changes_the_reward_in_its_step():
    class Fined(gym.vector.VectorWrapper):
        def step(self, actions):
            observations, rewards, *rest = self.env.step(actions)
            return observations, rewards - 1, *rest

    envs = SharedPolicyVecEnv(Fined(native(SMALL, 2)))
    envs.reset()
    with pytest.raises(ValueError, match="sensor_rewards"):
        envs.step(np.zeros(20, int))


@pytest.mark.parametrize("shape", [VectorEnergyPrice, learnable])
def test_a_shared_policy_gets_each_sensors_shaped_reward(shape):
    priced = shape(native(SMALL, 2, max_episode_steps=3))
    envs = SharedPolicyVecEnv(gym.vector.VectorWrapper(priced))
    envs.reset()
    for _ in range(7):
        rewards = envs.step(np.ones(20, int))[1]
        np.testing.assert_array_equal(rewards, priced.sensor_rewards.ravel().astype(np.float32))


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
    envs.seed(Plan.of(envs.get_attr("task")[0], seed=0).first_seed)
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
