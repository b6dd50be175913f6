"""A `Recorder` in the user's own loop reports what was really played."""

import copy
import math
import pickle
from dataclasses import replace
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import eh_aoi_env
from eh_aoi_env.agents import Recorder, Report, compare, reference_agent
from eh_aoi_env.envs.single import SingleSensorEnv
from eh_aoi_env.wrappers import EnergyPrice, learnable

SINGLE, SMALL = "eh_aoi_env:EHAoI/SingleSensor-v0", "EHAoI/Network-Small-v0"
FIRST_SEED, PLAN = 2**32, {"episodes": 4, "warmup": 30, "slots": 150}
NETWORK = {"num_sensors": 3, "max_updates": 1}


def patient(observations):
    rows = np.reshape(observations, (-1, 5))
    return ((rows[:, 0] == 1) & (rows[:, 2] >= 10)).astype(np.int64)


def play(env, seeds, steps, act=lambda seen: patient(seen)[0], **options):
    """Each step's cost, by episode."""
    costs = []
    for seed in seeds:
        observation, _ = env.reset(seed=seed, options=options)
        costs.append([])
        for _ in range(steps):
            observation, reward, *_ = env.step(act(observation))
            costs[-1].append(-reward)
    return np.array(costs)


def play_vector(envs, steps, seed=FIRST_SEED):
    observations, _ = envs.reset(seed=seed)
    for _ in range(steps):
        observations, *_ = envs.step(patient(observations).reshape(envs.action_space.shape))


def play_parallel(env):
    for seed in range(FIRST_SEED, FIRST_SEED + 4):
        seen, _ = env.reset(seed=seed)
        for _ in range(180):
            seen, *_ = env.step({name: patient(own)[0] for name, own in seen.items()})


def play_aec(env):
    for seed in range(FIRST_SEED, FIRST_SEED + 4):
        env.reset(seed=seed)
        for _ in env.agent_iter(3 * 180):
            env.step(patient(env.last()[0])[0])


def numbers(report):
    return [report.cost, report.ci95, report.gap, report.difference, report.difference_ci95,
            report.mean_age, report.peak_age, report.wasted_rate, *report.survival]  # fmt: skip


SEEDS = range(FIRST_SEED, FIRST_SEED + 4)
FORMS = {
    "single": (partial(gym.make, SINGLE), lambda env: play(env, SEEDS, 180)),
    "central": (partial(gym.make, SMALL, **NETWORK), lambda env: play(env, SEEDS, 180, patient)),
    "native": (partial(gym.make_vec, SINGLE, 4), partial(play_vector, steps=180)),
    "networks": (partial(gym.make_vec, SMALL, 4, **NETWORK), partial(play_vector, steps=180)),
    "sync": (partial(gym.make_vec, SINGLE, 4, "sync"), partial(play_vector, steps=180)),
    "async": (
        partial(gym.make_vec, SINGLE, 4, "async"),
        partial(play_vector, steps=180),
    ),
    "parallel": (partial(eh_aoi_env.parallel_env, **NETWORK), play_parallel),
    "aec": (partial(eh_aoi_env.env, **NETWORK), play_aec),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reports_what_compare_does(form):
    make, loop = FORMS[form]
    env = Recorder(make(), warmup=30)
    loop(env)
    is_network = form in ("central", "networks", "parallel", "aec")
    bare = gym.make(SMALL, **NETWORK) if is_network else gym.make(SINGLE)
    expected = compare(bare, {"mine": lambda seen: patient(seen)}, policies=[], **PLAN)["mine"]
    report = env.report()
    assert isinstance(env, Recorder)
    assert numbers(report) == pytest.approx(numbers(expected), rel=1e-12)
    assert (report.episodes, report.slots, len(report.per_sensor)) == (4, 150, 3 * is_network)
    env.close()


@settings(max_examples=20)
@given(
    mode=st.sampled_from(["NextStep", "SameStep"]),
    limit=st.integers(5, 40),
    warmup=st.integers(0, 4),
    steps=st.integers(20, 120),
)
def test_episodes_that_end_and_restart_are_counted_as_by_hand(mode, limit, warmup, steps):
    envs = Recorder(gym.make_vec(SINGLE, 3, autoreset_mode=mode, max_episode_steps=limit), warmup)
    observations, _ = envs.reset(seed=5)
    slots, costs, ages = np.zeros(3, int), [], []
    for step in range(steps):
        if step == 11:
            mask = np.array([False, True, False])
            observations, _ = envs.reset(options={"reset_mask": mask})
            slots[mask] = 0
        observations, rewards, _, truncated, info = envs.step(patient(observations))
        for row in range(3):
            slots[row] += 1
            if slots[row] > warmup:
                last = info["final_obs"][row] if "final_obs" in info and truncated[row] else None
                costs.append(-rewards[row])
                ages.append((observations[row] if last is None else last)[2])
        slots[truncated] = -(mode == "NextStep")
    report = envs.report(bound=False, difference=False)
    assert (report.cost, report.mean_age) == pytest.approx(
        (np.mean(costs), np.mean(ages, dtype=float))
    )


@pytest.mark.parametrize("name", ["SingleSensor", "SingleSensor-Bursty", "SingleSensor-Unknown"])
def test_cn_itself_has_no_difference_whatever_the_episodes(name):
    env = Recorder(gym.make(f"EHAoI/{name}-v0", observation="pbsi"), warmup=10)
    cn = reference_agent("cn", env)
    for seeds, steps, options in [([3], 50, {}), ([None] * 2, 90, {"battery": 2}), ([9], 7, {})]:
        play(env, seeds, steps, lambda seen: cn.predict(seen)[0], **options)
    report = env.report(bound=False)
    assert (report.episodes, report.slots) == (3, round((40 + 80 + 80) / 3))
    assert (report.difference, report.difference_ci95) == pytest.approx((0, 0), abs=1e-12)


def test_it_counts_the_true_cost_under_or_over_wrappers_and_changes_nothing():
    expected = play(gym.make(SINGLE), [0, 1], 100, lambda seen: 1)
    under = Recorder(gym.make(SINGLE), 0)
    over = Recorder(learnable(gym.make(SINGLE)), 0)
    assert (
        play(learnable(under), [0, 1], 100, lambda _: 1) == play(over, [0, 1], 100, lambda _: 1)
    ).all()
    assert under.report().cost == over.report().cost == pytest.approx(expected.mean())
    assert not under.report().privileged


def test_only_what_goes_through_it_counts():
    env = gym.make(SINGLE)
    first = Recorder(env, 0)
    mine = play(first, [0, 1], 50)
    play(env, [2], 80, lambda seen: 0)
    second = Recorder(env, 0)
    other = play(second, [3, 4], 20, lambda seen: 1)
    assert (first.report().cost, second.report().cost) == pytest.approx((mine.mean(), other.mean()))


def test_hidden_state_marks_the_report_only_if_it_could_guide_an_action():
    env = Recorder(gym.make(SINGLE), 0)
    play(env, [0, 1], 50)
    env.unwrapped.hidden_state()
    assert not env.report().privileged
    play(EnergyPrice(env), [2], 50)
    assert env.report().privileged
    assert env.report().bound == pytest.approx(4.458281)


def test_a_subclass_is_scored_by_its_own_reward():
    class Pricey(SingleSensorEnv):
        def step(self, action):
            observation, reward, *rest = super().step(action)
            return observation, reward - 50.0 * action, *rest

    env = Recorder(Pricey(), 5)
    costs, report = play(env, [0, 1], 80), env.report()
    assert report.cost == pytest.approx(costs[:, 5:].mean())
    assert (report.bound, report.difference) == (None, None)


def test_what_it_cannot_say_it_says():
    env = Recorder(gym.make(SINGLE))
    play(env, [0], 100)
    with pytest.raises(ValueError, match="by default 1,875 slots"):
        env.report()
    env = Recorder(gym.make(SINGLE), 0)
    play(env, [0], 100)
    assert "one episode gives no interval" in env.report().notes[-1]
    assert math.isnan(Report.from_dict(env.report().to_dict()).ci95)
    play(env, [0], 100)
    assert "repeat a seed" in env.report().notes[-1]
    with pytest.raises(ValueError, match="needs an EHAoI environment"):
        Recorder(gym.make("CartPole-v1"))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_recording_by_itself(clone):
    env = Recorder(gym.make(SINGLE), 3)
    play(env, [0, 1], 40)
    before, twin = env.report(), clone(env)
    play(twin, [2], 40)
    assert env.report() == before
    play(env, [2], 40)
    assert env.report() == twin.report() != before


def test_an_online_learner_with_a_bound_for_each_episode():
    env = Recorder(gym.make("EHAoI/SingleSensor-Unknown-v0", battery_capacity=3, max_age=8), 200)
    play(env, range(4), 1_500, lambda seen: int(seen[2] >= 6))
    report = env.report()
    assert 0 < report.gap < 0.5
    assert report.bound_ci95 > report.gap_ci95 * report.bound  # The pairing removes the draws.


def test_inside_sb3s_evaluate_policy_and_around_its_vectors():
    sb3 = pytest.importorskip("stable_baselines3")
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.evaluation import evaluate_policy

    from eh_aoi_env.agents.sb3 import NativeVecEnv

    short = {"max_episode_steps": 60}
    model = sb3.PPO("MlpPolicy", gym.make(SINGLE), seed=0)
    inner = Recorder(gym.make_vec(SINGLE, 2, autoreset_mode="SameStep", **short), 0)
    for recorder, env in [
        *((env, env) for env in [Recorder(gym.make(SINGLE, **short), 0)]),
        *((env, env) for env in [Recorder(make_vec_env(SINGLE, 2, env_kwargs=short), 0)]),
        *((env, env) for env in [Recorder(NativeVecEnv.make(SINGLE, 2, **short), 0)]),
        (inner, NativeVecEnv(inner)),
    ]:
        mean, _ = evaluate_policy(model, env, 4, deterministic=False, warn=False)
        report = recorder.report()
        assert (report.cost, report.episodes) == (pytest.approx(-mean / 60), 4)
        assert not report.privileged


def test_inside_a_cleanrl_loop_with_tensors():
    torch = pytest.importorskip("torch")
    envs = Recorder(gym.make_vec(SINGLE, 4, "sync", max_episode_steps=50), warmup=0)
    wrapped, actor = gym.wrappers.vector.RecordEpisodeStatistics(envs), torch.nn.Linear(5, 2)
    observations, returns = wrapped.reset(seed=1)[0], []
    for _ in range(101):
        actions = torch.distributions.Categorical(logits=actor(torch.Tensor(observations))).sample()
        observations, _, _, _, info = wrapped.step(actions.numpy())
        returns += list(info["episode"]["r"]) if "episode" in info else []
    assert envs.report().cost == pytest.approx(-np.mean(returns) / 50)


def test_inside_torchrl_rollouts():
    rl = pytest.importorskip("torchrl.envs")
    single = Recorder(gym.make(SINGLE), warmup=0)
    rewards = rl.GymWrapper(single).rollout(80)["next", "reward"]
    assert single.report().cost == pytest.approx(-rewards.mean().item())
    network = Recorder(eh_aoi_env.parallel_env(**NETWORK), warmup=0)
    rewards = rl.PettingZooWrapper(network).rollout(80)["next", "sensor", "reward"]
    report = replace(network.report(), notes=())
    assert report.cost == pytest.approx(-rewards.sum().item() / 80)
