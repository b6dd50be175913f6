"""A user's `learner(make_env, steps, seed)` in `train` and in sweeps, on any problem."""

import json
import sys

import gymnasium as gym
import pytest

from eh_aoi_env.agents import Learned, evaluate, load_agent, resume, train
from eh_aoi_env.experiments.benchmark import BudgetError
from eh_aoi_env.experiments.sweep import run_sweep

pytestmark = [
    pytest.mark.filterwarnings("ignore::eh_aoi_env.agents.StallWarning"),
    pytest.mark.usefixtures("short_curves", "blank_figures"),
]

SENSOR, HARQ = "EHAoI/SingleSensor-v0", "EHAoI/Harq-v0"
SIZES = {"episodes": 2, "slots": 300, "warmup": 0, "bound": False}
LAB = """
import threading

import gymnasium as gym

import eh_aoi_env
from eh_aoi_env.agents import Learned, reference_agent

eh_aoi_env.register("OwnLab/Buoy-v0", battery_capacity=3, max_age=12)


def play(env, slots):
    env.reset()
    for _ in range(slots):
        env.step(0 * env.action_space.sample())
    return env


def after(age):
    return Learned(lambda seen: (seen[:, 2] >= age).astype(int), batched=True)


def threshold(make_env, steps=40, seed=0, age=5):
    play(make_env(), steps)
    return after(age + seed)


def peeking(make_env, steps, seed):
    play(make_env(), 1).unwrapped.hidden_state()
    return after(5)


def solving(make_env, steps, seed):
    return reference_agent("cn", gym.make("EHAoI/SingleSensor-v0", energy_rate=0.1))


def overspending(make_env, steps, seed):
    play(make_env(), steps + 1)


def locked(make_env, steps, seed):
    lock = threading.Lock()
    return Learned(lambda seen: 0 * seen[:, 0].astype(int) + lock.locked(), batched=True)


def stopping(make_env, steps, seed, resume=None):
    if resume is None:
        play(make_env(), 30).unwrapped.hidden_state()
        make_env.checkpoint(after(4))
        raise KeyboardInterrupt
    play(make_env(), steps)
    return resume


def demanding(make_env, steps, seed, age):
    return after(age)


def bidding(make_env, steps, seed):
    return Learned(lambda seen: seen[:, 2:3] / 99, shared=True, batched=True)
"""


@pytest.fixture(autouse=True)
def lab(tmp_path, monkeypatch):
    (tmp_path / "own_lab.py").write_text(LAB)
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("own_lab", None)


def stored(folder):
    return json.loads((folder / "run.json").read_text())


def by_hand(rule, env):
    return evaluate(rule, env, batched=False, **SIZES).cost


def test_its_agent_is_saved_and_scores_as_the_rule_does(tmp_path):
    agent = train("own_lab:threshold", SENSOR, tmp_path / "run", seed=1, settings={"age": 8})
    assert (stored(tmp_path / "run")["steps"], agent.privileged_training) == (40, "")
    expected = by_hand(lambda seen: int(seen[2] >= 9), SENSOR)
    for each in (agent, load_agent(tmp_path / "run"), resume(tmp_path / "run")):
        assert evaluate(each, SENSOR, **SIZES).cost == pytest.approx(expected)
    other = evaluate(agent, gym.make(SENSOR, success_prob=0.5), **SIZES)
    assert "trained on success_prob=0.7" in other.notes
    with pytest.raises(ValueError, match="no parameter resume"):
        resume(tmp_path / "run", steps=100)
    (tmp_path / "run/agent.pkl").write_bytes(b"\x80\x04junk")
    with pytest.raises(ValueError, match=r"agent\.pkl is damaged"):
        load_agent(tmp_path / "run")


@pytest.mark.parametrize(
    ("name", "mark"), [("peeking", "hidden state"), ("solving", "our solvers")]
)
def test_privilege_is_marked_in_the_saved_agents_report(tmp_path, name, mark):
    train(f"own_lab:{name}", SENSOR, tmp_path / "run")
    assert evaluate(load_agent(tmp_path / "run"), SENSOR, **SIZES).privileged_training == mark


def test_the_budget_holds(tmp_path):
    with pytest.raises(BudgetError, match="7 of the budget's 7 steps"):
        train("own_lab:overspending", HARQ, tmp_path / "run", settings={"steps": 7})
    assert not (tmp_path / "run").exists()


def test_it_resumes_with_its_checkpoint_its_marks_and_the_steps_left(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        train("own_lab:stopping", SENSOR, tmp_path / "run", settings={"steps": 100})
    assert resume(tmp_path / "run").privileged_training == "hidden state"
    assert [point["steps"] for point in stored(tmp_path / "run")["curve"]] == [30, 100]


def test_an_agent_that_cannot_be_pickled_is_still_returned(tmp_path):
    with pytest.warns(UserWarning, match="could not be saved"):
        assert isinstance(train("own_lab:locked", SENSOR, tmp_path / "run"), Learned)
    assert not (tmp_path / "run/agent.pkl").exists()


def test_a_shared_agent_runs_on_a_network_of_another_size(tmp_path):
    small, large = (
        gym.make("EHAoI/Network-v0", num_sensors=count, max_updates=1, action="priority")
        for count in (2, 3)
    )
    agent = train("own_lab:bidding", small, tmp_path / "run")
    expected = by_hand(lambda seen: seen[2::5] / 99, large)
    assert evaluate(agent, large, **SIZES).cost == pytest.approx(expected)


@pytest.mark.parametrize(
    ("recipe", "settings", "message"),
    [
        ("own_lab:play", {}, "cannot call own_lab:play"),
        ("own_lab:demanding", {}, "missing a required argument: 'age'"),
        ("own_lab:absent", {}, "cannot import"),
        ("own_lab:threshold", {"ages": 3}, "age"),
        ("q-learning", {}, "use ppo-learnable"),
    ],
)
def test_mistakes_are_named_before_any_work(tmp_path, recipe, settings, message):
    with pytest.raises(ValueError, match=message):
        train(recipe, HARQ, tmp_path / "run", settings=settings)
    assert not (tmp_path / "run").exists()


def test_a_sweep_runs_it_on_another_projects_id_and_resumes(tmp_path):
    definition = {
        "seeds": [0, 1],
        "policies": ["cn"],
        "recipes": ["own_lab:threshold", "own_lab:peeking"],
        "scenarios": [{"env": "own_lab:OwnLab/Buoy-v0", "grid": {"energy_rate": [0.2]}}],
        "evaluation": {"episodes": 2, "slots": 300, "warmup": 0},
    }
    result = run_sweep(definition, tmp_path / "out", workers=1)
    assert (result.computed, result.failures) == (6, {})
    own, peeking = result.rows[2], result.rows[4]
    env = gym.make("OwnLab/Buoy-v0", energy_rate=0.2)
    assert own["cost"] == pytest.approx(by_hand(lambda seen: int(seen[2] >= 5), env))
    assert evaluate(load_agent(tmp_path / "out" / own["run"]), env, **SIZES).cost == own["cost"]
    assert (own["privileged_training"], peeking["privileged_training"]) == ("", "hidden state")
    assert run_sweep(definition, tmp_path / "out", workers=1).reused == 6


def test_a_sweep_solves_an_edited_system_again(tmp_path):
    source = (
        "import dataclasses, eh_aoi_env.systems.version_age as v\n"
        "@dataclasses.dataclass(frozen=True)\nclass Dear(v.VersionAge):\n"
        "    def step(self, *given):\n"
        "        state, cost = super().step(*given)\n        return state, {} * cost\n"
    )
    scenario = {"env": "EHAoI/System-v0", "set": {"system": "dear_lab:Dear", "max_age": 8}}
    costs = []
    for factor in (1, 20):
        (tmp_path / "dear_lab.py").write_text(source.format(factor))
        sys.modules.pop("dear_lab", None)
        definition = {"policies": ["oracle"], "scenarios": [scenario]}
        costs.append(run_sweep(definition, tmp_path / "out", workers=1).rows[0]["cost"])
    assert costs[1] == pytest.approx(20 * costs[0], rel=1e-5)


@pytest.mark.parametrize(
    ("recipe", "env_id", "keywords"),
    [
        ("ppo", HARQ, {"num_sensors": 2}),
        ("dqn", "EHAoI/VersionAge-v0", {"budget": 0.1}),
    ],
)
def test_sb3s_recipes_go_through_learnable_on_systems(tmp_path, recipe, env_id, keywords):
    pytest.importorskip("stable_baselines3")
    env, folder = gym.make(env_id, **keywords), tmp_path / "run"
    agent = train(recipe, env, folder, settings={"steps": 128}, checkpoints=1)
    run = stored(folder)
    assert (run["recipe"], run["steps"], run["privileged"]) == (f"{recipe}-learnable", 128, [])
    assert evaluate(load_agent(folder), env, **SIZES).cost == evaluate(agent, env, **SIZES).cost
    assert resume(folder, steps=129).agent.num_timesteps == 129 * keywords.get("num_sensors", 1)
