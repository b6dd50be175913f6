"""Networks of systems, and budgets, against closed forms and linear programmes."""

import itertools
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from eh_aoi_env.agents import compare, evaluate, reference_agent
from eh_aoi_env.systems import System, enumeration

SEEDS = st.integers(0, 2**32)
SHORT = {"episodes": 128, "slots": 100, "warmup": 50}


@dataclass(frozen=True)
class SeenChannel(System):
    up_prob: float = 0.4

    def start(self, rng):
        return 1, 1

    def step(self, state, action, rng):
        age = 1 if action and state[1] else min(state[0] + 1, 60)
        return (age, int(rng.bernoulli(self.up_prob))), age


@pytest.fixture
def rough_indices(monkeypatch):
    monkeypatch.setattr("eh_aoi_env.baselines.solvers.indices.MOST_SOLVES", 32)


def make(system, **keywords):
    return gym.make("EHAoI/System-v0", system=system, **keywords)


def bound_of(env):
    return evaluate(reference_agent("random", env), env, episodes=2, slots=2, warmup=0).bound


@pytest.mark.parametrize("p", [0.4, 0.9])
def test_whittles_index_has_its_closed_form(p):
    policy = reference_agent("whittle", make(SeenChannel(p), num_sensors=2)).policy
    ages = np.array([1, 2, 5, 9])
    rows = policy.readers[0].numbers(np.float32([(age, 1) for age in ages]))
    np.testing.assert_allclose(policy.scores[rows], ages * (ages - 1) / 2 + ages / p, atol=1e-4)


@settings(max_examples=8)
@given(SEEDS, st.integers(2, 3), st.integers(1, 3))
def test_the_priced_bound_is_the_relaxations(
    dense, random_arrays, linear_programme, seed, actions, limit
):
    arms = [random_arrays(seed + index % 3, 4, actions) for index in range(9)]
    env = make([dense(*arm) for arm in arms], max_updates=limit)
    assert bound_of(env) == pytest.approx(linear_programme(arms, limit), rel=1e-5)


@pytest.mark.parametrize(("actions", "limit"), [(2, 1), (3, 1), (2, 2)])
@pytest.mark.usefixtures("rough_indices")
def test_network_opt_is_the_joint_optimum(dense, random_arrays, linear_programme, actions, limit):
    arms = [random_arrays(seed, 2 + seed % 2, actions) for seed in range(3)]
    joint = [a for a in itertools.product(range(actions), repeat=3) if np.count_nonzero(a) <= limit]
    moves, costs = [], []
    for own in joint:
        parts = [(arm[0][:, a], arm[1][:, a]) for arm, a in zip(arms, own, strict=True)]
        moves.append(np.kron(np.kron(parts[0][0], parts[1][0]), parts[2][0]))
        costs.append([sum(each) for each in itertools.product(*(cost for _, cost in parts))])
    best = linear_programme([(np.stack(moves, axis=1), np.transpose(costs))], 1)

    table = compare(make([dense(*arm) for arm in arms], max_updates=limit), **SHORT)
    assert set(table.results) - {"whittle"} == {"index", "relax-truncate", "network-opt", "random"}
    assert ("whittle" in table.results) == (actions == 2)
    report = table["network-opt"]
    assert report.bound == pytest.approx(best, rel=1e-5)
    assert abs(report.cost - best) < 2 * report.ci95 < table["random"].cost - best
    assert all(each.dropped_rate == 0 for each in table.results.values())


@pytest.mark.usefixtures("rough_indices")
def test_the_index_policies_are_near_the_bound_in_a_large_network():
    table = compare(make(SeenChannel(), num_sensors=40, max_updates=6), **SHORT)
    gaps = {name: report.gap for name, report in table.results.items()}
    assert 0 < gaps["index"] < 0.03
    assert 0 < gaps["whittle"] < 0.03
    assert gaps["index"] < gaps["relax-truncate"] < 0.2 < gaps["random"]


def test_each_of_many_kinds_is_enumerated_once(monkeypatch):
    made, tables = [], enumeration.Tables
    monkeypatch.setattr(enumeration, "Tables", lambda *given: made.append(1) or tables(*given))
    keywords = {"num_sensors": 9, "max_age": 6, "success_prob": np.linspace(0.11, 0.91, 9)}
    env = gym.make("EHAoI/VersionAge-v0", **keywords)
    report = evaluate(reference_agent("index", env), env, **SHORT)
    assert report.bound < report.cost
    assert len(made) == 9


def test_a_network_with_hidden_batteries_agrees_with_the_built_in_one(monkeypatch):
    monkeypatch.setattr("eh_aoi_env.baselines.systems.references._PRICED_BELIEFS", (500, 1_500))
    keywords = {"battery_capacity": 2, "max_age": 12, "energy_rate": 0.2, "success_prob": 0.7}
    names = ("EHAoI/PartialBattery-v0", "EHAoI/Network-v0")
    envs = [gym.make(name, num_sensors=9, max_updates=1, **keywords) for name in names]
    general, tuned = (evaluate(reference_agent("index", env), env, **SHORT) for env in envs)
    alone = gym.make("EHAoI/SingleSensor-v0", budget=1 / 9, **keywords)
    relaxed = 9 * evaluate(reference_agent("pbsi-opt", alone), alone, bound=False).cost
    assert max(tuned.bound, 0.998 * relaxed) < general.bound < relaxed + 1e-6
    assert abs(general.cost - tuned.cost) < 2 * (general.ci95 + tuned.ci95)


@settings(max_examples=12)
@given(SEEDS, st.integers(2, 6), st.integers(2, 3), st.sampled_from([0.01, 0.2, 0.5, 1.0]))
def test_a_budgets_optimum_is_the_linear_programmes(
    dense, random_arrays, linear_programme, seed, states, actions, budget
):
    arm = random_arrays(seed, states, actions)
    env = make(dense(*arm), budget=budget)
    report, best = evaluate(reference_agent("oracle", env), env), linear_programme([arm], budget)
    assert (report.bound, report.cost) == pytest.approx((best, best), rel=1e-5)
    assert report.feasible
    assert report.command_rate <= budget + 1e-9
