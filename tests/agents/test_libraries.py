"""Agents and wrappers from other libraries score what stepping them by hand gives."""

import json

import gymnasium as gym
import numpy as np
import pytest

pytest.importorskip("sb3_contrib")

import sb3_contrib
import supersuit
import torch
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import eh_aoi_env
from eh_aoi_env import extras
from eh_aoi_env.agents import Recorder, evaluate, load_agent
from eh_aoi_env.agents.sb3 import NativeVecEnv
from eh_aoi_env.wrappers import learnable

pytestmark = pytest.mark.filterwarnings("ignore::eh_aoi_env.agents.StallWarning")

SINGLE, SMALL = "EHAoI/SingleSensor-v0", "EHAoI/Network-Small-v0"
SEEDS, SLOTS = (2**32, 2**32 + 1), 80
QUICK = {"episodes": len(SEEDS), "slots": SLOTS, "warmup": 0}
TINY = {"n_steps": 8, "batch_size": 8, "n_epochs": 1}


def by_hand(act, env):
    total = 0.0
    for seed in SEEDS:
        observation, _ = env.reset(seed=seed)
        for _ in range(SLOTS):
            observation, reward, *_ = env.step(act(observation))
            total -= sum(reward.values()) if isinstance(reward, dict) else reward
    return pytest.approx(total / (len(SEEDS) * SLOTS))


def patient(observation):
    return int(observation[0] == 1 and observation[2] >= 6)


def patient_layer():
    """Its second output is the higher one just where `patient` commands, at ages below 1,000."""
    layer = torch.nn.Linear(5, 2)
    layer.weight.data = torch.tensor([[0.0] * 5, [1_000, 0, 1, 0, 0]])
    layer.bias.data = torch.tensor([1_005.5, 0])
    return layer


def test_a_bare_module_is_scored_in_batches_and_in_evaluation_mode():
    module, sizes = torch.nn.Sequential(patient_layer(), torch.nn.Dropout(0.5)), []
    module.register_forward_hook(lambda _, inputs, output: sizes.append(len(output)))
    assert evaluate(module, SINGLE, **QUICK).cost == by_hand(patient, gym.make(SINGLE))
    assert sizes == [len(SEEDS)] * SLOTS
    assert module[1].training


def test_a_module_for_a_whole_network_or_for_each_sensor():
    expected = by_hand(lambda seen: list(map(patient, seen.reshape(10, 5))), gym.make(SMALL))
    central = torch.nn.Sequential(
        torch.nn.Unflatten(-1, (10, 5)), patient_layer(), torch.nn.Flatten(-2)
    )
    assert evaluate(central, SMALL, bound=False, **QUICK).cost == expected
    assert evaluate(patient_layer(), SMALL, shared=True, bound=False, **QUICK).cost == expected


def test_a_predict_that_returns_tensors_keeps_its_batches():
    class Agent:
        layer, shapes = patient_layer(), ()

        def predict(self, observation):
            self.shapes += (observation.shape,)
            return self.layer(torch.as_tensor(observation)).argmax(-1), None

    agent = Agent()
    assert evaluate(agent, SINGLE, **QUICK).cost == by_hand(patient, gym.make(SINGLE))
    assert set(agent.shapes) == {(2, 5)}


def test_a_scikit_learn_pipeline():
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler
    from sklearn.tree import DecisionTreeClassifier

    seen = np.array([[request, 0, age, 0, 0] for request in (0, 1) for age in range(20)])
    pipeline = make_pipeline(StandardScaler(), DecisionTreeClassifier())
    pipeline.fit(seen, list(map(patient, seen)))
    assert evaluate(pipeline, SINGLE, **QUICK).cost == by_hand(patient, gym.make(SINGLE))


@pytest.mark.parametrize("form", ["parallel", "aec", "rows", "sb3"])
def test_supersuits_frame_stacks_and_indicators(form):
    def wrapped(make):
        stacked = supersuit.frame_stack_v1(make(num_sensors=3, max_updates=1), 2)
        return supersuit.agent_indicator_v0(stacked)

    def rule(seen):  # The last slot's request, and a threshold for each sensor.
        return int(seen[0] == 1 and seen[7] >= seen[10:] @ [3, 6, 9])

    env = wrapped(eh_aoi_env.env if form == "aec" else eh_aoi_env.parallel_env)
    if form in ("rows", "sb3"):
        env = supersuit.pettingzoo_env_to_vec_env_v1(env)
    if form == "sb3":
        env = supersuit.concat_vec_envs_v1(env, 2, base_class="stable_baselines3")
    report = evaluate(rule, env, **QUICK)
    assert report.bound is not None
    assert report.cost == by_hand(
        lambda seen: {name: rule(own) for name, own in seen.items()},
        wrapped(eh_aoi_env.parallel_env),
    )


@pytest.mark.filterwarnings("ignore:PettingZoo in TorchRL")
@pytest.mark.parametrize("form", ["gymnasium", "pettingzoo"])
def test_torchrls_rollouts_through_learnable_are_recorded_at_their_true_cost(form):
    wrappers = pytest.importorskip("torchrl.envs")
    if form == "gymnasium":
        recorder, plain = Recorder(learnable(gym.make(SINGLE)), 0), gym.make(SINGLE)
        env, key = wrappers.GymWrapper(recorder, categorical_action_encoding=True), "action"
    else:
        three = {"num_sensors": 3, "max_updates": 1}
        recorder = Recorder(learnable(eh_aoi_env.parallel_env(**three)), 0)
        env, key = wrappers.PettingZooWrapper(recorder, return_state=True), ("sensor", "action")
        plain = gym.make("EHAoI/Network-v0", **three)
    start = env.reset(seed=5)
    actions = env.rollout(SLOTS, auto_reset=False, tensordict=start)[key].numpy()
    plain.reset(seed=5)
    cost = -np.mean([plain.step(action)[1] for action in actions])
    report = recorder.report(bound=False, difference=False)
    assert (report.cost, report.privileged) == (pytest.approx(cost), False)


class Remembering(gym.ObservationWrapper):
    def observation(self, observation):
        self.last = observation
        return observation


def masked():
    def only_patient(env):
        return np.arange(2) == patient(env.last)

    return ActionMasker(Remembering(gym.make(SINGLE)), only_patient)


def test_action_masks_are_obeyed_or_missed(cli):
    model = sb3_contrib.MaskablePPO("MlpPolicy", masked(), seed=0)
    for env in (masked(), DummyVecEnv([masked] * 2)):
        assert evaluate(model, env, **QUICK).cost == by_hand(patient, gym.make(SINGLE))
    model.save("masked")
    assert "ActionMasker" in cli("compare", "--model", "masked.zip", status=2).err


def test_members_of_a_dummy_vector_that_differ_are_refused():
    envs = DummyVecEnv([lambda p=p: gym.make(SINGLE, success_prob=p) for p in (1, 0.2)])
    with pytest.raises(ValueError, match=r"success_prob \(1.0 and 0.2\)"):
        evaluate(patient, envs)


def normalised(seed, algorithm=PPO):
    envs = VecNormalize(make_vec_env(SINGLE, 1, env_kwargs={"observation": "nbsi"}))
    options = TINY if algorithm is PPO else {"buffer_size": 99}
    return algorithm("MlpPolicy", envs, seed=seed, **options).learn(16), envs


@pytest.mark.parametrize(("seed", "algorithm"), [*((s, PPO) for s in range(12)), (0, DQN)])
def test_statistics_that_are_present_are_used(seed, algorithm, tmp_path):
    model, envs = normalised(seed, algorithm)
    model.save(tmp_path / "mine")
    envs.save(tmp_path / "mine_vecnormalize.pkl")
    env = gym.make(SINGLE, observation="nbsi")
    assert evaluate(load_agent(tmp_path / "mine"), env, **QUICK).cost == by_hand(
        lambda seen: model.predict(envs.normalize_obs(seen), deterministic=True)[0], env
    )


@pytest.mark.parametrize("algorithm", [PPO, DQN])
def test_missing_statistics_are_noticed_after_loading_onto_a_plain_environment(algorithm, tmp_path):
    normalised(0, algorithm)[0].save(tmp_path / "mine")
    env = gym.make(SINGLE, observation="nbsi")
    with pytest.raises(ValueError, match="VecNormalize"):
        evaluate(algorithm.load(tmp_path / "mine"), env, **QUICK)
    expect, kind = (pytest.raises, ValueError) if algorithm is PPO else (pytest.warns, UserWarning)
    with expect(kind, match="VecNormalize"):  # Off policy, such loading leaves only a doubt.
        evaluate(algorithm.load(tmp_path / "mine", env=env), env, **QUICK)


def test_a_model_from_other_wrappers_brings_a_warning():
    scaled = gym.wrappers.TransformObservation(gym.make(SINGLE), lambda seen: seen / 48, None)
    model = PPO("MlpPolicy", scaled, seed=0, **TINY).learn(8)
    with pytest.warns(UserWarning, match="needs? the wrappers that it was trained in"):
        evaluate(model, SINGLE, **QUICK)
    assert not any("wrappers" in note for note in evaluate(model, scaled, **QUICK).notes)


@pytest.mark.parametrize("name", ["ARS", "CrossQ", "TQC", "TRPO"])
def test_contribs_zips_open(name, tmp_path):
    env, algorithm = gym.make(SMALL, action="priority"), getattr(sb3_contrib, name)
    small = {"policy_kwargs": {"net_arch": [4]}} | ({"buffer_size": 9} if "Q" in name else {})
    model = algorithm("MlpPolicy", env, seed=0, **small)
    model.save(tmp_path / "mine")
    loaded = load_agent(tmp_path / "mine")
    assert type(loaded) is algorithm
    assert evaluate(loaded, env, **QUICK).cost == by_hand(
        lambda seen: model.predict(seen, deterministic=True)[0], env
    )


def test_a_zip_needs_no_tensorboard_and_keeps_its_name(cli, monkeypatch):
    find = extras.find_spec
    monkeypatch.setattr(
        extras, "find_spec", lambda name: None if name == "tensorboard" else find(name)
    )
    with open("xi0.4", "wb") as file:  # noqa: PTH123
        PPO("MlpPolicy", NativeVecEnv.make(SINGLE)).save(file)
    printed = cli("compare", "--model", "xi0.4", "--policy", "cn", "--slots", 9, "--json").out
    assert set(json.loads(printed)["results"]) == {"xi0.4", "cn"}


@pytest.mark.parametrize("damaged", ["mine.zip", "mine_vecnormalize.pkl"])
def test_a_damaged_file_is_named_in_one_line(damaged, cli, tmp_path):
    model, envs = normalised(0)
    model.save("mine")
    envs.save("mine_vecnormalize.pkl")
    (tmp_path / damaged).write_bytes((tmp_path / damaged).read_bytes()[:300])
    error = cli("compare", "--model", "mine.zip", status=2).err
    assert (damaged in error, error.count("\n")) == (True, 1)
