"""What a learner's environments count, refuse and notice."""

import copy
import multiprocessing
import pickle
import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st

from eh_aoi_env.agents import reference_agent
from eh_aoi_env.agents.training.env_maker import EnvMaker
from eh_aoi_env.agents.training.step_counter import HIDDEN_STATE, RATES, REPLAYS, StepCounter
from eh_aoi_env.envs.definition import read_problem
from eh_aoi_env.experiments.benchmark import BudgetError
from eh_aoi_env.experiments.benchmark.suite import SUITES
from eh_aoi_env.wrappers import EnergyPrice, Features, VectorEnergyPrice, VectorFeatures, learnable

HARQ = {"system": "eh_aoi_env.systems.harq:Harq"}
SYSTEMS = {"one system": HARQ, "systems": HARQ | {"num_sensors": 3}}


@pytest.fixture(scope="module")
def counted(tmp_path_factory):
    """Give a new `make_env` and its counter."""

    def make(task="saving", budget=1_000, run=1):
        problem = read_problem(SYSTEMS[task]) if task in SYSTEMS else SUITES[1][task].task
        counter = StepCounter(tmp_path_factory.mktemp("counter"), budget)
        return EnvMaker(problem, counter, run, lambda learned: None, 8), counter

    return make


def play(env, slots=3, **reset):
    """Wait for some slots, and return the rewards."""
    env.reset(**reset)
    if hasattr(env, "possible_agents"):
        return [env.step(dict.fromkeys(env.agents, 0))[1]["sensor_0"] for _ in range(slots)]
    return [env.step(0 * env.action_space.sample())[1] for _ in range(slots)]


FORMS = {  # How to make each, and the steps in one of its slots.
    "plain": (lambda make_env: make_env(), 1),
    "unwrapped": (lambda make_env: make_env().unwrapped, 1),
    "copied": (lambda make_env: copy.deepcopy(make_env()), 1),
    "pickled": (lambda make_env: pickle.loads(pickle.dumps(make_env())), 1),
    "native": (lambda make_env: make_env(num_envs=7), 7),
    "synchronous": (lambda make_env: gym.vector.SyncVectorEnv([make_env] * 2), 2),
}


@given(
    st.sampled_from(["saving", "sharing", *SYSTEMS]),
    st.lists(st.sampled_from(list(FORMS)), max_size=4),
)
def test_every_form_draws_on_one_budget_and_reads_nothing(counted, task, forms):
    make_env, counter = counted(task)
    for form in forms:
        play(FORMS[form][0](make_env))
    assert make_env.steps_left == 1_000 - 3 * sum(FORMS[form][1] for form in forms)
    assert counter.marks == []


def test_the_last_step_is_played_and_the_next_is_not(counted):
    make_env, counter = counted("sharing", budget=10)
    play(make_env.parallel())
    with pytest.raises(BudgetError, match="3 of the budget's 10 steps are spent, so 8 more"):
        play(make_env(num_envs=8))
    play(make_env(), 7)
    with pytest.raises(BudgetError):
        make_env.spend(1)
    assert counter.spent == 10


def exhaust(make_env):
    env, played = make_env(max_episode_steps=None), 0
    env.reset()
    with suppress(BudgetError):
        while True:
            env.step(0)
            played += 1
    return played


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("pool", [ThreadPoolExecutor, multiprocessing.Pool])
def test_racing_threads_and_processes_play_exactly_the_budget(counted, pool, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3])  # A spawned process imports this file.
    make_env, counter = counted(budget=5_000)
    play(make_env())
    with pool(3) as racers:
        assert 3 + sum(racers.map(exhaust, [make_env] * 3)) == counter.spent == 5_000


@pytest.mark.parametrize(
    ("task", "use", "marks"),
    [
        ("saving", lambda make: play(Features(make())), [RATES]),
        ("saving", lambda make: play(EnergyPrice(make())), [HIDDEN_STATE, RATES]),
        ("sharing", lambda make: VectorFeatures(make(num_envs=2)), [RATES]),
        ("bursts", lambda make: play(VectorEnergyPrice(make(num_envs=2))), [HIDDEN_STATE, RATES]),
        ("saving", lambda make: make(observation="ebsi"), [HIDDEN_STATE]),
        ("saving", lambda make: make(observation="belief"), [RATES]),
        ("memory", lambda make: make(observation="pbsi"), [RATES]),
        ("saving", lambda make: play(make(), options={"battery": 9}), [HIDDEN_STATE]),
        ("sharing", lambda make: (play(env := make.parallel()), env.state()), [HIDDEN_STATE]),
        ("saving", lambda make: copy.deepcopy(make()).unwrapped.scenario.energy_rate, [RATES]),
        ("scale", lambda make: make.task.to_dict(), [RATES]),
        ("saving", lambda make: reference_agent("cn", make.task), [RATES]),
        ("saving", lambda make: make().unwrapped.scenario.battery_capacity, []),
        ("scale", lambda make: (make.task.observation_space(), make.task.scenario.max_updates), []),
        ("one system", lambda make: make().unwrapped.scenario, [RATES]),
        ("systems", lambda make: make.task.sensors, [RATES]),
        (
            "one system",
            lambda make: (play(env := make()), env.unwrapped.hidden_state()),
            [HIDDEN_STATE],
        ),
        ("saving", lambda make: play(make(num_envs=2), seed=[4, 4]), [REPLAYS]),
        ("sharing", lambda make: (play(make(), seed=5), play(make(num_envs=2), seed=4)), [REPLAYS]),
        ("saving", lambda make: (play(env := make()), copy.deepcopy(env).step(0)), [REPLAYS]),
        ("saving", lambda make: (make().reset(seed=1), play(env := make(), seed=1), play(env)), []),
        *(
            (task, lambda make: (play(learnable(make())), play(learnable(make(num_envs=2)))), [])
            for task in ("saving", "bursts", "daylight", "memory", "sharing", *SYSTEMS)
        ),
        ("sharing", lambda make: (play(env := learnable(make.parallel())), env.state()), []),
        ("daylight", lambda make: play(make(observation="nbsi")), []),
        ("memory", lambda make: (play(make()), play(make(num_envs=2))), []),
    ],
)
def test_privileged_reads_are_noticed(counted, task, use, marks):
    make_env, counter = counted(task)
    use(make_env)
    assert counter.marks == marks


def test_sb3s_adapters_are_counted_and_not_privileged(counted):
    pytest.importorskip("stable_baselines3")
    from eh_aoi_env.agents.sb3 import SharedPolicyVecEnv

    make_env, counter = counted("sharing")
    envs = SharedPolicyVecEnv(make_env(num_envs=2, max_episode_steps=2, autoreset_mode="SameStep"))
    envs.reset()
    for _ in range(5):
        envs.step(np.zeros(20))
    assert (counter.spent, counter.marks) == (10, [])


def test_the_manuals_learner_keeps_to_the_smallest_budget(counted):
    pytest.importorskip("stable_baselines3")
    manual = (Path(__file__).parents[3] / "docs/benchmark.md").read_text(encoding="utf-8")
    exec(re.search(r"```py\n(.*?)```", manual, re.S)[1], module := {})
    steps = min(each.quick().steps for each in SUITES[2].values() if not each.task.is_network)
    make_env, counter = counted(budget=steps)
    module["learner"](make_env, steps, 0)
    assert (counter.spent, counter.marks) == (steps, [])


@pytest.mark.parametrize("seed", [None, 0, 1_001 * 2**32])
def test_a_run_repeats_its_noise_and_shares_none(counted, seed):
    def rewards(env):
        return np.ravel(play(env, 60, seed=seed)).tolist()

    own, again, other = (rewards(counted(run=run)[0]()) for run in (1, 1, 2))
    assert own == again == rewards(counted()[0](num_envs=1))
    assert own != other
    assert own != rewards(gym.make("EHAoI/SingleSensor-v0"))


def test_the_environment_passes_gymnasiums_checks(counted):
    check_env(counted()[0]().unwrapped, skip_render_check=True)


@pytest.mark.parametrize(
    "change", [{"energy_rate": 0.5}, {"max_updates": 5}, {"action": "priority"}]
)
def test_the_task_cannot_be_changed(counted, change):
    with pytest.raises(ValueError, match=next(iter(change))):
        counted("sharing")[0](**change)
