"""The shipped models, against values from another implementation and limits that are known."""

import gymnasium as gym
import numpy as np
import pytest

from eh_aoi_env import Scenario
from eh_aoi_env.agents import evaluate, reference_agent, tabulate
from eh_aoi_env.baselines import all_seen_problem, exact_cost, lower_bound

AMPLE = {"energy_rate": 1, "battery_capacity": 1}
SENSOR = {"energy_rate": 0.3, "battery_capacity": 4, "max_age": 20}


def optimum(name, **keywords):
    env = gym.make(f"EHAoI/{name}-v0", observation="state", **keywords)
    report = evaluate(reference_agent("oracle", env), env)
    assert report.exact
    assert report.cost == pytest.approx(report.bound, abs=1e-5)
    return report.cost


@pytest.mark.parametrize(
    ("name", "keywords", "expected"),
    [
        ("PartialBattery", {}, 4.458281),
        ("Arrivals", {}, 5.283565),
        ("Arrivals", AMPLE | {"success_prob": 0.3, "max_age": 64}, 1 / 0.4 - 1 + 1 / 0.3),
        ("Harq", AMPLE, 1.944648),
        ("Harq", AMPLE | {"budget": 0.4}, 3.144845),
        ("Harq", AMPLE | {"error_prob": 0.2, "max_tries": 0, "budget": 0.3}, 2.63),
        ("IncorrectAge", AMPLE, 0.366240),
        ("IncorrectAge", AMPLE | {"budget": 0.1}, 2.803321),
        ("VersionAge", {}, 1.000831),
        ("VersionAge", AMPLE, 0.3 / 0.8),
        ("ChannelProbe", AMPLE, 1 / 0.4),
        ("BackupEnergy", {"backup_price": 0, "packet_price": 0.25}, 1 / 0.7 + 0.25),
    ],
)
def test_the_optimum(name, keywords, expected):
    assert optimum(name, **keywords) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("Arrivals", {"arrival_prob": 1}),
        ("Harq", {"error_prob": 0.3, "error_decay": 1}),
        ("VersionAge", {"version_prob": 1, "success_prob": 0.7}),
        ("SampleAndSend", {"sample_energy": 0}),
        ("ChannelProbe", {"probe_energy": 9, "success_prob": 0.7}),
        ("PowerLevels", {"energies": [1, 9], "success_probs": [0.7, 1], "delivered_ages": [1, 1]}),
        ("BackupEnergy", {"has_backup": False}),
        ("BackupEnergy", {"backup_price": 1e4}),
    ],
)
def test_a_limit_is_the_built_in_sensor(name, keywords):
    expected = lower_bound(Scenario(request_prob=1, success_prob=0.7, **SENSOR), "ebsi")
    assert optimum(name, **SENSOR, **keywords) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("SampleAndSend", {}),
        ("ChannelProbe", {"probe_energy": 1, "update_energy": 2}),
        ("PowerLevels", {}),
        ("BackupEnergy", {}),
    ],
)
def test_mdpsolver_finds_the_same_optimum_in_the_exported_matrices(name, keywords):
    mdpsolver, keywords = pytest.importorskip("mdpsolver"), keywords | {"max_age": 10}
    problem = all_seen_problem(gym.make(f"EHAoI/{name}-v0", **keywords).unwrapped.scenario)
    moves = np.stack([each.toarray() for each in problem.transitions], axis=1)
    peer = mdpsolver.model()
    peer.mdp(rewards=(-problem.costs).tolist(), tranMatWithZeros=moves.tolist())
    peer.solve(criterion="average", tolerance=1e-8, parallel=False)
    taken = np.arange(len(moves)), peer.getPolicy()
    expected = np.linalg.matrix_power(moves[taken], 2**13)[0] @ problem.costs[taken]
    assert optimum(name, **keywords) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("threshold", [1, 5])
def test_partial_battery_predicts_what_the_tuned_engine_simulates(threshold):
    system = gym.make("EHAoI/PartialBattery-v0", **SENSOR).unwrapped.scenario
    expected = exact_cost(system, lambda seen: int(seen[0] and seen[1] >= threshold))
    env = gym.make("EHAoI/SingleSensor-v0", observation="nbsi", **SENSOR)
    table = tabulate(lambda seen: int(seen[0] and seen[1] >= threshold), env)
    assert evaluate(table, env).cost == pytest.approx(expected.cost, rel=1e-7)
    report = evaluate(table, env, exact=False, episodes=512, slots=1_000, warmup=100)
    assert abs(report.cost - expected.cost) < 2 * report.ci95 < 0.02 * expected.cost


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("Arrivals", {"arrival_prob": 1.2}),
        ("Arrivals", {"hide_buffer": "no"}),
        ("Harq", {"max_tries": 1.5}),
        ("Harq", {"battery_capacity": 0}),
        ("Harq", {"max_trys": 2}),
        ("IncorrectAge", {"num_states": 1}),
        ("PowerLevels", {"energies": [1]}),
        ("PowerLevels", {"success_probs": [0.1, 0.2, 3]}),
        ("BackupEnergy", {"backup_price": np.nan}),
    ],
)
def test_a_bad_field_is_named(name, keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        gym.make(f"EHAoI/{name}-v0", **keywords)
