"""Costs × processes × ranges × observations × one sensor or a network, all the way through.

EH_AOI_CASES sets how many cases are tried.
"""

import os
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from eh_aoi_env import Scenario
from eh_aoi_env.agents import compare, evaluate, load_agent, reference_agent, train
from eh_aoi_env.agents.training import loop
from eh_aoi_env.baselines import solve
from eh_aoi_env.pomdp import chains
from eh_aoi_env.wrappers import learnable

pytestmark = pytest.mark.filterwarnings("ignore::eh_aoi_env.agents.StallWarning")
CASES = int(os.environ.get("EH_AOI_CASES", "12"))


class Spells:
    """A level that is drawn once in each call."""

    def __init__(self, levels=(0.2, 0.9), shared=False):
        self.levels, self.shared = levels, shared

    def start(self, rng):
        return 0

    def draw(self, rng, state, slots):
        return np.full(slots, rng.choice(self.levels)), state


class Every:
    """1 in each third slot."""

    def __init__(self, phase=0):
        self.phase = phase

    def start(self, rng):
        return 0

    def draw(self, rng, state, slots):
        return ((state + np.arange(slots)) % 3 == self.phase) * 1.0, state + slots


def plug_in(kind, **keywords):
    return {"entry_point": f"{__name__}:{kind.__name__}", "kwargs": keywords}


COSTS = [{}, {"age_cost": "power:2"}, {"age_cost": "deadline:3"}, {"weight": 3, "num_users": 2}]
SPENDING = [{}, {"command_cost": 2}, {"update_energy": 2}]
ENERGY = [
    {"energy_rate": 0.3},
    {"energy": "poisson", "energy_rate": 0.6},
    {"energy": "markov", "energy_rate": 0.3, "energy_burst": 8},
    {"energy": "solar", "energy_rate": 0.4, "slot_seconds": 7_200},
    {"trace": [0, 500, 800, 100] * 5, "energy_rate": 0.4},
    {"energy": plug_in(Spells, shared=True)},
]
REQUESTS = [
    *({}, {"requests": "bursty", "request_burst": 6}, {"requests": plug_in(Every)}),
    *({"requests": plug_in(Spells, shared=shared)} for shared in (False, True)),
]
CHANNELS = [
    {},
    {"channel": "gilbert-elliott", "fade_length": 3},
    {"channel": plug_in(Every, phase=1)},
]
RANGES = [{}, {"ranges": {"command_cost": [0.0, 0.01]}}, {"ranges": {"weight": [0.1, 10, "log"]}}]
OBSERVATIONS = ["pbsi", "raw", "belief", "nbsi", "ebsi", "state"]


def make(*choices, sensors, limit=1):
    keywords = {"battery_capacity": 2, "max_age": 5}
    for choice in choices:
        keywords |= choice
    for drawn in keywords.get("ranges", ()):
        keywords.pop(drawn, None)
    if sensors == 1:
        return gym.make("EHAoI/SingleSensor-v0", **keywords)
    return gym.make("EHAoI/Network-v0", num_sensors=sensors, max_updates=limit, **keywords)


def one_of_each(*lists):
    return st.tuples(*map(st.sampled_from, lists))


@settings(max_examples=CASES)
@given(
    one_of_each(COSTS, SPENDING, ENERGY, REQUESTS, CHANNELS, RANGES),
    st.sampled_from(OBSERVATIONS),
    st.sampled_from([1, 3]),
)
def test_everything_works_and_nothing_beats_its_bound(
    tmp_path_factory, monkeypatch, choices, observation, sensors
):
    sizes = {"episodes": 2, "slots": 50, "warmup": 0, "bound": False, "exact": False}
    monkeypatch.setattr(loop, "curve_score", partial(evaluate, **sizes))  # Nothing reads the curve.
    env = make(*choices, {"observation": observation}, sensors=sensors)
    folder = tmp_path_factory.mktemp("case")
    trained = train(
        "ppo-twins", env, folder / "run", settings={"steps": 600, "width": 4}, checkpoints=1
    )
    agents = {"trained": trained, "loaded": load_agent(folder / "run")}
    policies = ["planner", "maf" if sensors > 1 else "oft"]
    result = compare(env, agents, policies=policies, episodes=12, slots=400, warmup=60)
    assert not result.skipped
    assert result["trained"].cost == result["loaded"].cost
    for report in result.values():
        assert report.gap is None or report.gap > -2.5 * report.gap_ci95 - 1e-6
        assert report.bound is not None

    plain = make(*choices, sensors=sensors)
    planner = reference_agent("planner", plain)
    planner.save(folder / "planner.npz")
    loaded = load_agent(folder / "planner.npz")
    assert evaluate(loaded, plain, **sizes).cost == evaluate(planner, plain, **sizes).cost

    wrapped = learnable(env)
    wrapped.reset(seed=0)
    for _ in range(30):
        seen, reward, *_ = wrapped.step(wrapped.action_space.sample())
        assert seen in wrapped.observation_space
        assert np.isfinite(reward)


@settings(max_examples=CASES)
@given(
    one_of_each(COSTS[:2] + COSTS[3:], REQUESTS, RANGES[::2]),
    st.sampled_from([1, 3]),
    st.booleans(),
)
def test_with_ample_energy_and_no_losses_the_gap_is_zero(choices, sensors, has_trace):
    ample = {"success_prob": 1, "energy_rate": 1} | ({"trace": [5, 5]} if has_trace else {})
    env = make(*choices, ample, sensors=sensors, limit=sensors)
    always = np.ones(env.action_space.shape, int)
    report = evaluate(lambda seen: always, env, episodes=12, slots=1_100, warmup=20)
    assert abs(report.gap) <= 2.5 * report.gap_ci95 + 1e-6
    assert report.gap_ci95 < 0.05  # Else a bound on other sample paths could hide in it.


@pytest.mark.parametrize("phase", [1, 0])
def test_the_bound_reads_a_users_channel_in_the_slot_that_it_governs(phase):
    env = gym.make("EHAoI/SingleSensor-v0", requests=Every(0), channel=Every(phase), energy_rate=1)
    report = evaluate(lambda seen: 1, env, episodes=2, slots=600, warmup=30)
    assert (report.cost, report.bound) == pytest.approx((1 / 3 if phase else 2 / 3,) * 2, rel=0.01)


def planner_cost(**keywords):
    env = gym.make("EHAoI/SingleSensor-v0", battery_capacity=3, max_age=12, **keywords)
    agent = reference_agent("planner", env)
    return evaluate(agent, env, episodes=2, slots=500, warmup=50, bound=False).cost


def test_a_process_that_is_changed_in_place_is_solved_again():
    process = Spells((0.05, 0.05))
    env = gym.make("EHAoI/SingleSensor-v0", energy=process)
    before, poor = planner_cost(energy=process), reference_agent("cn", env).policy.thresholds()
    process.levels = (0.5, 0.5)
    assert planner_cost(energy=process) == planner_cost(energy=Spells((0.5, 0.5))) < before / 2
    assert reference_agent("cn", env).policy.thresholds()[5] < poor[5] / 2


def test_a_trace_file_that_is_rewritten_is_solved_again(tmp_path):
    def written(name, values):
        (tmp_path / name).write_text("GHI (W/m2)\n" + "\n".join(map(str, values)))
        return planner_cost(trace_file=tmp_path / name, trace_step_seconds=300)

    steady = np.random.default_rng(0).integers(400, 600, 2_000)
    before = written("site.csv", ([800] * 20 + [0] * 180) * 10)
    assert written("site.csv", steady) == written("other.csv", steady) != before


def test_a_process_under_ranges_is_fitted_once(monkeypatch):
    fits, fit = [], chains._fitted
    monkeypatch.setattr(chains, "_fitted", lambda *given: fits.append(1) or fit(*given))
    small = {"battery_capacity": 2, "max_age": 5, "ranges": {"success_prob": [0.4, 0.9]}}
    solve("planner", Scenario(energy=Spells((0.11, 0.37)), **small))
    assert len(fits) == 1
