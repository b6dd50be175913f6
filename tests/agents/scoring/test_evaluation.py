import copy
import json
from dataclasses import replace
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

import eh_aoi_env
from eh_aoi_env.agents import StallWarning, compare, evaluate, reference_agent
from eh_aoi_env.wrappers import EnergyPrice

SINGLE, SMALL = "EHAoI/SingleSensor-v0", "EHAoI/Network-Small-v0"
BURSTY = "EHAoI/SingleSensor-Bursty-v0"
QUICK = {"episodes": 4, "slots": 400, "warmup": 100}


def patient(observation):
    return int(observation[0] == 1 and observation[2] >= 11)


class Predicts:
    def __init__(self, rule):
        self.rule = rule

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return self.rule(observation), None


@pytest.fixture(scope="module")
def expected():
    return evaluate(patient, gym.make(SINGLE), **QUICK)


def test_a_report_of_a_reference_agent():
    report = evaluate(reference_agent("cn", SINGLE), gym.make(SINGLE))
    assert (report.exact, report.ci95) == (True, 0)
    assert (report.cost, report.bound) == pytest.approx((4.566968, 4.476744))
    assert report.gap == pytest.approx(4.566968 / 4.476744 - 1, abs=1e-6)
    assert report.additive_gap == pytest.approx(4.566968 - 4.12483, abs=1e-5)
    assert report.multiplicative_gap == pytest.approx(4.566968 / 4.12483 - 1, abs=1e-5)
    assert str(report) == "cost 4.5670 (exact), +2.02% from the bound 4.4767"


def test_the_interval_covers_the_exact_cost_95_times_in_100():
    env = gym.make(SINGLE, battery_capacity=4, energy_rate=0.3, max_age=10)
    agent = reference_agent("cn", env)
    truth = evaluate(agent, env).cost
    sizes = {"episodes": 6, "slots": 150, "warmup": 60, "exact": False, "bound": False}
    reports = [evaluate(agent, env, seed=seed, **sizes) for seed in range(300)]
    coverage = np.mean([abs(report.cost - truth) <= report.ci95 for report in reports])
    assert coverage == pytest.approx(0.95, abs=0.033)  # The 99% range of 300 trials.


def test_the_default_warm_up_forgets_the_start():
    """Greedy lives off its first battery for a while, which flatters it."""
    agent, sizes = (
        reference_agent("greedy", SINGLE),
        {"episodes": 3_000, "slots": 100, "exact": False},
    )
    settled, cold = evaluate(agent, SINGLE, **sizes), evaluate(agent, SINGLE, warmup=0, **sizes)
    assert abs(settled.cost - 7.91465) < 2 * settled.ci95
    assert 7.91465 - cold.cost > 5 * cold.ci95


@pytest.mark.parametrize(
    "agent",
    [
        Predicts(lambda batch: (batch[:, 0] == 1) & (batch[:, 2] >= 11)),
        Predicts(patient),
        type("Bare", (), {"predict": lambda self, observation: patient(observation)})(),
        lambda observation: np.array([patient(observation)]),
    ],
)
def test_every_kind_of_agent_meets_the_same_sample_paths(agent, expected):
    assert evaluate(agent, SINGLE, **QUICK) == expected


def test_a_recurrent_agent_gets_its_state_back():
    class EveryNinth:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            assert episode_start.all() == (state is None)
            clock = np.zeros(len(observation)) if state is None else state + 1
            return clock % 9 == 0, clock

    assert evaluate(EveryNinth(), SINGLE, slots=900).command_rate == pytest.approx(1 / 9)


def test_a_stochastic_agent_is_scored_as_it_samples():
    rng = np.random.default_rng(0)
    report = evaluate(Predicts(lambda batch: rng.random(len(batch)) < 0.5), SINGLE, slots=3_000)
    assert (
        abs(report.cost - evaluate(reference_agent("random", SINGLE), SINGLE).cost)
        < 2 * report.ci95
    )


def test_observation_and_action_wrappers_apply_and_reward_wrappers_do_not(expected):
    env = EnergyPrice(wrappers.TransformReward(gym.make(SINGLE, max_episode_steps=5), lambda r: 0))
    env = wrappers.TransformObservation(env, lambda seen: {"negated": -seen}, None)
    env = wrappers.TransformAction(wrappers.RecordEpisodeStatistics(env), lambda a: 1 - a, None)
    report = evaluate(lambda seen: 1 - patient(-seen["negated"]), env, **QUICK)
    assert replace(report, notes=()) == expected
    assert report.notes[0].endswith("without the reward shaping of EnergyPrice, TransformReward")
    stacked = wrappers.FrameStackObservation(gym.make(SINGLE), 3)
    assert evaluate(lambda frames: patient(frames[-1]), stacked, **QUICK) == expected


def test_the_users_environment_and_its_statistics_are_left_alone(expected, same):
    env = wrappers.NormalizeObservation(gym.make(SINGLE))
    env.reset(seed=0)
    for _ in range(200):
        env.step(env.action_space.sample())
    twin, scale, mean = copy.deepcopy(env), np.sqrt(env.obs_rms.var + 1e-8), env.obs_rms.mean
    assert evaluate(lambda seen: patient(np.round(seen * scale + mean)), env, **QUICK) == expected
    same(env.step(1), twin.step(1))


def test_vector_environments_and_their_wrappers(expected):
    assert evaluate(patient, gym.make_vec(SINGLE, 2, "sync"), **QUICK) == expected
    doubled = wrappers.vector.TransformObservation(gym.make_vec(SINGLE, 3), lambda seen: 2 * seen)
    assert (
        evaluate(Predicts(lambda b: (b[:, 0] == 2) & (b[:, 2] >= 22)), doubled, **QUICK) == expected
    )


@pytest.mark.parametrize("scenario", [SINGLE, BURSTY])
def test_a_rare_trap_is_reported(scenario):
    def trapped(observation):
        return patient(observation) and observation[1] != 14

    with pytest.warns(StallWarning, match="inferred battery 14$"):
        report = evaluate(trapped, scenario, episodes=2, slots=10, warmup=0, bound=False)
    assert "stops commanding for good" in report.notes[0]


def test_many_traps_are_counted():
    with pytest.warns(StallWarning, match="with inferred battery 0 and in 15 more of 16 probed"):
        evaluate(lambda seen: 0, SINGLE, episodes=2, slots=10, warmup=0)


@pytest.mark.filterwarnings("error")
def test_a_policy_shared_by_all_sensors():
    size = {"num_sensors": 10, "max_updates": 2}
    env, parallel = gym.make(SMALL, **size), eh_aoi_env.parallel_env(**size)
    scored = partial(evaluate, episodes=2, slots=100, warmup=20)
    central = scored(lambda seen: list(map(patient, seen.reshape(10, 5))), env)
    assert central.dropped_rate > 0
    assert scored(patient, env, shared=True) == central
    assert scored(patient, parallel) == central
    assert scored(patient, eh_aoi_env.env(**size)) == central
    assert scored(dict.fromkeys(parallel.possible_agents, patient), parallel) == central
    with pytest.raises(ValueError, match="shared=True"):
        evaluate(patient, SMALL, **QUICK)


def test_cn_for_each_sensor_without_a_limit_costs_the_sum():
    env = gym.make(SMALL, max_updates=10, success_prob=0.7)
    report = evaluate(reference_agent("cn", SINGLE), env, slots=3_000, bound=False)
    assert abs(report.cost - 10 * 4.566968) < 2 * report.ci95


def test_compare_pairs_each_agent_with_cn():
    cn = reference_agent("cn", SINGLE)
    result = compare(gym.make(SINGLE), {"[b]twin": Predicts(lambda b: cn.predict(b)[0])}, **QUICK)
    assert set(result) == {"[b]twin", "cn", "no", "oft", "ebsi-opt", "pbsi-opt", "greedy", "random"}
    twin = result["[b]twin"]
    assert (twin.difference, twin.difference_ci95, twin.exact) == (0, 0, False)
    assert twin.ci95 > 0
    assert result["oft"].difference == pytest.approx(4.722904 - 4.566968, abs=1e-5)
    assert [name for name in result if result[name].privileged] == ["ebsi-opt"]
    assert result["ebsi-opt"].bound == pytest.approx(4.458281)
    assert "[b]twin" in str(result)
    assert json.loads(json.dumps(result.to_dict()))["results"]["cn"]["exact"] is True


def test_privilege_is_relative_to_the_environment():
    names = ["oft", "ebsi-opt"]
    for observation, privileged in (("nbsi", {"cn", "ebsi-opt"}), ("ebsi", set())):
        result = compare(gym.make(SINGLE, observation=observation), policies=names)
        assert {name for name in result if result[name].privileged} == privileged


def test_bursts_get_exact_tables_a_planner_an_oracle_and_a_bound():
    result = compare(BURSTY, policies=["oft", "ebsi-opt", "planner", "oracle"], **QUICK)
    assert result["oracle"].cost == pytest.approx(result["oracle"].bound)
    assert [name for name in result if not result[name].exact] == ["planner"]
    assert {name for name in result if result[name].privileged} == {"oracle", "ebsi-opt"}
    assert 12.15 < result["planner"].bound == result["cn"].bound < 12.95
    assert (result.theta, result["cn"].additive_gap, result["cn"].bound_ci95) == (None, None, 0)
    assert result["cn"].notes == ("solved for the matching i.i.d. scenario",)


def test_policies_too_large_to_solve_are_left_out_with_the_reason():
    env = gym.make(SINGLE, battery_capacity=5_000)
    result = compare(env, policies=["greedy"], **QUICK)
    assert (list(result), result.yardstick, result["greedy"].bound) == (["greedy"], None, None)
    assert "over the limit" in result.skipped["cn"]
    assert "cn is left out" in str(result)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: evaluate(3, SINGLE), "predict"),
        (lambda: evaluate(patient, SINGLE, episodes=1), "episodes"),
        (lambda: evaluate(patient, SINGLE, seed=-1), "seed"),
        (lambda: evaluate(lambda seen: 2, SINGLE), "0 or 1"),
        (
            lambda: evaluate(reference_agent("cn", SINGLE), gym.make(SINGLE, observation="ebsi")),
            "pbsi",
        ),
        (lambda: evaluate(reference_agent("maf", SMALL), "EHAoI/Network-v0"), "10 sensors"),
        (lambda: compare(SINGLE, {"cn": patient}), "reference policy's name"),
        (lambda: compare(SINGLE, patient), "dict"),
    ],
)
def test_misuse_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_wrapper_whose_step_is_several_slots_is_scored_per_slot():
    class CommandThenWait(gym.Wrapper):
        def step(self, action):
            return [self.env.step(each) for each in (action, 0, 0, 0)][-1]

    ample = gym.make(SINGLE, energy_rate=1, request_prob=1, success_prob=1)
    report = evaluate(lambda seen: 1, CommandThenWait(ample), **QUICK)
    assert (report.cost, report.command_rate) == ((1 + 2 + 3 + 4) / 4, 1 / 4)


def test_functions_may_return_a_pair_or_take_pettingzoos_dicts(expected):
    assert evaluate(Predicts(patient).predict, SINGLE, **QUICK) == expected
    parallel = eh_aoi_env.parallel_env(num_sensors=3, max_updates=1)
    on_dicts = evaluate(
        lambda seen: {name: patient(seen[name]) for name in seen}, parallel, **QUICK
    )
    assert on_dicts == evaluate(patient, parallel, **QUICK)


def test_a_comparison_says_what_it_compared():
    result = compare(gym.make(SINGLE, energy_pmf=[0.5, 0.5]), policies="oft", seed=4)
    assert set(result) == {"cn", "oft"}
    assert "harvests 0.5 units" in str(result)
    assert (result.to_dict()["environment"]["energy_pmf"], result.to_dict()["seed"]) == (
        [0.5, 0.5],
        4,
    )
