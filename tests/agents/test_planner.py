"""The planner as an agent: its memory, its files, traces, users' processes and unknown rates."""

import gymnasium as gym
import numpy as np
import pytest

from eh_aoi_env import Scenario
from eh_aoi_env.agents import compare, evaluate, load_agent, reference_agent
from eh_aoi_env.baselines import lower_bound, solve
from eh_aoi_env.baselines.policies.planner import SAME_SPAN_NOTE

SINGLE = "EHAoI/SingleSensor-v0"
SMALL = {"battery_capacity": 4, "max_age": 16}
HOURS = np.arange(24 * 30)
CLOUDS = np.random.default_rng(0).uniform(0.2, 1, 30).repeat(24)
TRACE = {
    "trace": (900 * CLOUDS * np.sin((HOURS - 6) * np.pi / 12).clip(0)).tolist(),
    "trace_step_seconds": 3_600,
    "trace_start_seconds": 0,
    "slot_seconds": 1_800,
    "energy_rate": 0.3,
    "time_of_day": True,
}
RANGES = {"energy_rate": [0.1, 0.6, "log"], "success_prob": [0.4, 0.9]}
SETTINGS = {
    "bursty": {"energy": "markov", "requests": "bursty", "channel": "gilbert-elliott"},
    "solar": {"energy": "solar", "slot_seconds": 1_800, "time_of_day": True},
    "trace": TRACE,
    "unknown": {"ranges": RANGES, "observation": "raw"},
}


class Tides:
    """A user's process: ten slots of harvests, and then twenty with none."""

    def start(self, rng):
        return int(rng.integers(30))

    def draw(self, rng, state, slots):
        is_high = (state + np.arange(slots)) % 30 < 10
        return is_high * (rng.random(slots) < 0.8), (state + slots) % 30


def actions(agent, env, seed, slots=150):
    observation, state, taken = env.reset(seed=seed)[0], None, []
    for _ in range(slots):
        action, state = agent.predict(observation, state)
        observation = env.step(action)[0]
        taken.append(action)
    return np.array(taken)


@pytest.mark.parametrize("setting", SETTINGS)
def test_a_batch_and_a_saved_file_act_as_the_planner_does_alone(setting, tmp_path):
    keywords = SETTINGS[setting] | SMALL
    env, batch = gym.make(SINGLE, **keywords), gym.make_vec(SINGLE, 3, **keywords)
    agent = reference_agent("planner", env)
    alone = np.column_stack([actions(agent, env, seed) for seed in (5, 6, 7)])
    assert 0.02 < alone.mean() < 0.9
    agent.save(tmp_path / "planner.npz")
    with np.load(tmp_path / "planner.npz", allow_pickle=False) as arrays:
        assert all(arrays[name].dtype != object for name in arrays)
    for each in (agent, load_agent(tmp_path / "planner.npz")):
        np.testing.assert_array_equal(actions(each, batch, 5), alone)


def test_under_ranges_the_bound_is_the_mean_over_the_scored_draws():
    env = gym.make(SINGLE, **SETTINGS["unknown"], **SMALL)
    sizes = {"episodes": 24, "slots": 3_000, "warmup": 500, "seed": 50}
    table = compare(env, policies=["planner", "pbsi-opt"], **sizes)
    planner, drawn = table["planner"], []
    for episode in range(24):
        env.reset(seed=51 * 2**32 + episode)
        drawn.append(Scenario(**env.unwrapped.hidden_state(*RANGES), **SMALL))
    assert planner.bound == pytest.approx(np.mean([lower_bound(each) for each in drawn]))
    assert planner.cost == pytest.approx(planner.bound, rel=0.03)
    assert planner.cost < 0.98 * table["pbsi-opt"].cost


def test_its_memory_is_all_in_the_state():
    env = gym.make(SINGLE, **SETTINGS["bursty"], **SMALL)
    agent, first = reference_agent("planner", env), env.reset(seed=0)[0]
    state = agent.predict(first)[1]
    kept, second = [each.copy() for each in state], env.step(0)[0]
    later = agent.predict(second, state)[1]
    np.testing.assert_array_equal(state[0], kept[0])
    assert not np.array_equal(later[0], kept[0])
    again = agent.predict(first, later, episode_start=np.array([True]))[1]
    np.testing.assert_array_equal(again[0], kept[0])
    with pytest.warns(UserWarning, match="has memory"):
        agent.predict(second)
    with pytest.raises(ValueError, match="state must be"):
        agent.predict(np.stack([second] * 200), state)


def test_on_iid_scenarios_they_are_the_existing_optima():
    scenario = Scenario(num_users=2, **SMALL)
    for new, old in (("planner", "pbsi-opt"), ("oracle", "ebsi-opt")):
        np.testing.assert_array_equal(solve(new, scenario).command, solve(old, scenario).command)


@pytest.mark.parametrize("keywords", [TRACE, {"energy": Tides()}], ids=["trace", "own"])
def test_a_fitted_planner_lies_between_the_hindsight_bound_and_the_iid_optimum(keywords):
    env = gym.make(SINGLE, **keywords, **SMALL)
    table = compare(env, policies=["planner", "pbsi-opt"], episodes=40, slots=1_440)
    planner, unaware = table["planner"], table["pbsi-opt"]
    assert 0 < planner.bound_ci95 < 0.02 * planner.bound
    assert planner.bound < planner.cost < unaware.cost
    assert any("fitted" in note for note in planner.notes)


def test_the_report_says_when_the_planner_has_seen_its_trace(tmp_path):
    early, late = (
        gym.make(SINGLE, **TRACE, **SMALL, **span)
        for span in ({"trace_span": [0, 0.5]}, {"trace_span": [0.5, 1]})
    )
    reference_agent("planner", early).save(tmp_path / "planner.npz")
    for agent, env, has_seen in (
        (load_agent(tmp_path / "planner.npz"), early, True),
        (load_agent(tmp_path / "planner.npz"), late, False),
        (reference_agent("planner", late, fit_span=[0, 0.5]), late, False),
        (reference_agent("planner", late, fit_span=[0, 0.6]), late, True),
    ):
        report = evaluate(agent, env, episodes=2, slots=20, warmup=0, bound=False)
        assert (SAME_SPAN_NOTE in report.notes) == has_seen


@pytest.mark.parametrize("clock", [False, True])
def test_a_saved_planner_is_not_scored_on_a_stand_in_for_its_trace_file(tmp_path, cli, clock):
    rows = [f"2023-06-{at // 24 + 1:02} {at % 24:02}:00,{TRACE['trace'][at]}" for at in range(120)]
    (tmp_path / "site.txt").write_text("\n".join(["time,ghi", *rows]))
    keywords = {key: value for key, value in TRACE.items() if not key.startswith("trace")}
    keywords |= {"battery_capacity": 1, "max_age": 8, "time_of_day": clock}
    env = gym.make(SINGLE, trace_file="site.txt", **keywords)
    planner = reference_agent("planner", env)
    planner.save("saved.npz")
    saved, sizes = (
        load_agent("saved.npz"),
        {"episodes": 2, "slots": 50, "warmup": 0, "bound": False},
    )
    mine, its = evaluate(planner, env, **sizes), evaluate(saved, env, **sizes)
    assert (its.cost, its.notes) == (mine.cost, mine.notes)
    assert "name the environment" in cli("compare", "--model", "saved.npz", status=2).err
    if not clock:
        assert "solved for another trace or process" in evaluate(saved, saved.task, **sizes).notes
