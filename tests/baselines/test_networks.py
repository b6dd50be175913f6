"""Schedulers and the network bound, against closed forms and the real environment."""

import itertools
from dataclasses import replace
from unittest import mock

import gymnasium as gym
import numpy as np
import pytest

from eh_aoi_env import Network, Scenario, registration
from eh_aoi_env.agents import reference_agent
from eh_aoi_env.baselines import lower_bound, solve
from eh_aoi_env.baselines.interface import TOTALS
from eh_aoi_env.baselines.intervals import half_width
from eh_aoi_env.baselines.policies import cn
from eh_aoi_env.baselines.solvers.sensor_arms import network_bound
from eh_aoi_env.baselines.solvers.simulation import simulate, simulate_sensors
from eh_aoi_env.caching import clear_caches

NETWORK = "EHAoI/Network-v0"
NAMES = (
    "wugc-cn",
    "random-cn",
    "maf",
    "index",
    "whittle",
    "max-weight",
    "randomized",
    "relax-truncate",
)
WEIGHTS, CHANNELS = np.array([1.0, 2.0, 4.0]), np.array([0.9, 0.6, 0.5])
AMPLE = {"energy_rate": 1, "request_prob": 1, "battery_capacity": 2, "max_age": 100}
TRIO = Network.from_dict(
    {"num_sensors": 3, "max_updates": 1, "weight": WEIGHTS, "success_prob": CHANNELS, **AMPLE}
)
MIXED = {
    "num_sensors": 12,
    "max_updates": 2,
    "battery_capacity": [2, 6, 15] * 4,
    "weight": [1, 3] * 6,
    "max_age": [20, 48] * 6,
}


def costs(network, name, episodes=8, slots=10_000):
    policy = solve(name, network)
    return simulate(network, policy, episodes=episodes, slots=slots, warmup=2_000)[:, 0]


def test_maf_matches_its_closed_form():
    mean, variance = (1 / CHANNELS).sum(), ((1 - CHANNELS) / CHANNELS**2).sum()
    expected = WEIGHTS.sum() * (mean + variance / mean + 1) / 2
    assert costs(TRIO, "maf", slots=200_000).mean() == pytest.approx(expected, rel=0.003)


def test_randomized_has_the_square_root_probabilities_and_their_cost():
    roots = np.sqrt(WEIGHTS / CHANNELS)
    np.testing.assert_allclose(solve("randomized", TRIO).table[:, 1, 0, 0], roots / roots.sum())
    cost = costs(TRIO, "randomized", slots=200_000).mean()
    assert cost == pytest.approx(roots.sum() ** 2, rel=0.004)


def test_randomized_keeps_to_each_harvest_price_and_the_limit():
    keywords = {"num_sensors": 5, "max_updates": 2, "success_prob": 1, "request_prob": 1}
    keywords |= {"energy_rate": [0.2, 1, 1, 1, 1], "update_energy": [2, 1, 1, 1, 1]}
    network = Network.from_dict(keywords | {"weight": [9, 1, 4, 1e4, 0]})
    rates = simulate_sensors(network, solve("randomized", network), episodes=4, slots=50_000)[0]
    np.testing.assert_allclose(rates[:, :, 1].mean(axis=0), [0.1, 0.3, 0.6, 1, 0], atol=0.004)
    assert rates[:, :, 1].sum(axis=1) == pytest.approx(2)
    dear = Network.from_dict({**keywords, "energy_rate": 1, "command_cost": 25})
    np.testing.assert_allclose(solve("randomized", dear).table[:, 1, 0, 0], 0.2)  # 1/μ + 25μ


def test_randomized_minimises_a_nonlinear_cost():
    ages = np.arange(1, 101)
    shapes = [ages**2, 30 * (ages > 6), 5 * np.sqrt(ages)]
    sensors = tuple(replace(s, age_cost=1.0 * f) for s, f in zip(TRIO.sensors, shapes, strict=True))

    def cost(probs):
        delivery = (probs * CHANNELS)[:, None]
        return WEIGHTS @ (shapes * delivery * (1 - delivery) ** np.arange(100)).sum(axis=1)

    best = solve("randomized", Network(sensors, 1)).table[:, 1, 0, 0]
    assert best.sum() == pytest.approx(1)
    for more, less in itertools.permutations(np.eye(3), 2):
        assert cost(best) < cost(best + 0.003 * (more - less))


def test_max_weight_follows_its_classic_form():
    envs = gym.make_vec(NETWORK, 30, **TRIO.to_dict())
    agent, (observations, _) = reference_agent("max-weight", envs), envs.reset(seed=0)
    for _ in range(60):
        ages, actions = observations[:, 2::5], agent.predict(observations)[0]
        weights = WEIGHTS * CHANNELS * ages * (ages + 2)
        np.testing.assert_allclose((weights * actions).sum(axis=1), weights.max(axis=1))
        observations, *_ = envs.step(actions)


def test_max_weight_counts_requests_the_battery_and_the_price():
    sensor = Scenario(update_energy=2, num_users=2, command_cost=3, age_cost="power:2")
    table = solve("max-weight", Network((sensor, sensor), 1)).table[0]
    charged = 1 - 0.88**4  # One unit was reported at the last delivery, four slots ago.
    expected = np.arange(3) * 0.7 * charged * (5**3 - 1) / 2 - 3
    np.testing.assert_allclose(table[:, 1, 3], expected)


def test_relax_truncate_tends_to_the_bound():
    gaps = []
    for size in (20, 200, 2_000):
        keywords = {"num_sensors": size, "max_updates": size // 4, "success_prob": 0.6}
        network = Network.from_dict(AMPLE | keywords)
        cost = costs(network, "relax-truncate", episodes=2, slots=2_000).mean()
        gaps.append(cost / lower_bound(network) - 1)
    assert 0 < gaps[2] < gaps[1] / 2 < gaps[0] / 4
    assert gaps[2] < 0.015


def test_our_bound_lies_between_the_closed_form_bound_and_every_policy():
    closed_form = np.sqrt(WEIGHTS / CHANNELS).sum() ** 2 / 2 + WEIGHTS.sum() / 2
    assert closed_form <= network_bound(TRIO).bound <= lower_bound(TRIO)
    for samples in (costs(TRIO, name) for name in NAMES):
        assert lower_bound(TRIO) <= samples.mean() + half_width(samples)


@pytest.mark.parametrize("age", [1, 2, 5, 11])
@pytest.mark.parametrize("sensor", range(3))
def test_the_gain_meets_the_price_exactly_at_the_whittle_index(sensor, age):
    alpha, xi = WEIGHTS[sensor], CHANNELS[sensor]
    whittle = alpha * xi * age / 2 * (age + (2 - xi) / xi)
    gains = solve("index", TRIO, price=whittle).table[sensor, 1, 1]
    assert gains[age - 1] == pytest.approx(whittle, rel=1e-6)
    assert (np.diff(gains[:30]) > 0).all()


@pytest.mark.parametrize("name", sorted(set(NAMES) - {"whittle", "max-weight"}))  # Each rule.
@pytest.mark.parametrize(
    "more", [{}, {"energy": "markov", "channel": "gilbert-elliott", "action": "priority"}]
)
def test_the_compiled_loop_follows_the_environments_trajectory(name, more):
    envs = gym.make_vec(NETWORK, 3, **MIXED, **more)
    agent = reference_agent(name, envs)
    agent.seed(7)
    observations, _ = envs.reset(seed=7)
    for slot in range(1, 1_101):
        observations, *_ = envs.step(agent.predict(observations)[0])
        if slot in (1, 40, 1_100):
            hidden = envs.unwrapped.hidden_state()
            stepped = np.stack([hidden[total] for total in TOTALS], axis=-1) / slot
            compiled, _ = simulate_sensors(
                envs.unwrapped.scenario, agent.policy, episodes=3, slots=slot, seed=7
            )
            np.testing.assert_array_equal(compiled, stepped)
    assert not hidden["dropped"].any()


def test_wugc_and_maf_follow_their_definitions():
    env = gym.make(NETWORK, **MIXED)
    sensors = env.unwrapped.scenario.sensors
    wugc, maf = reference_agent("wugc-cn", env), reference_agent("maf", env)
    observation, _ = env.reset(seed=0)
    for _ in range(400):
        gains = {}
        for index, (sensor, seen) in enumerate(
            zip(sensors, observation.reshape(12, 5).tolist(), strict=True)
        ):
            request, inferred, age, aofbl, _ = seen
            if request and age >= solve("cn", sensor).thresholds()[int(inferred)]:
                omega = sensor.success_prob * (1 if inferred else 1 - 0.88 ** (aofbl or age))
                gains[index] = sensor.weight * omega * (min(age + 1, sensor.max_age) - 1)
        action = wugc.predict(observation)[0]
        assert sorted(gains[index] for index in np.flatnonzero(action)) == pytest.approx(
            sorted(gains.values())[-2:]
        )
        oldest = np.argsort(-observation[2::5], kind="stable")[:2]
        assert set(np.flatnonzero(maf.predict(observation)[0])) == set(oldest)
        observation, *_ = env.step(action)


def test_results_do_not_depend_on_the_number_of_threads(monkeypatch):
    network = Network.from_dict(MIXED)
    runs = []
    for threads in (1, 5):
        monkeypatch.setattr("eh_aoi_env.baselines.simulation.cores", lambda n=threads: n)
        runs.append(costs(network, "random-cn", episodes=30, slots=200))
    np.testing.assert_array_equal(*runs)


def test_identical_sensors_are_solved_once():
    clear_caches()
    with mock.patch.object(cn, "value_differences", wraps=cn.value_differences) as solver:
        solve("wugc-cn", Network.from_dict({"num_sensors": 3_000}))
    assert solver.call_count == 3


def test_with_no_limit_the_bound_is_the_sum_of_the_sensors_own():
    sparse = Scenario(energy_rate=0.5, request_prob=0.2, success_prob=0.4)
    network = Network((sparse, sparse), max_updates=2)
    assert lower_bound(network) == pytest.approx(
        2 * 0.641026, rel=1e-5
    )  # Unrequested commands count.
    assert lower_bound(network, "ebsi") == pytest.approx(2 * 0.639811, rel=1e-5)


@pytest.mark.parametrize("setting", ["LowEnergy", "HighEnergy", "MixedEnergy"])
def test_the_index_beats_the_papers_policies_and_nears_the_bound(setting):
    base = Network.from_dict(registration.NETWORKS[f"EHAoI/Network-{setting}-v0"][1])
    for limit in (2, 4, 8, 12, 24, 50):
        network = replace(base, max_updates=limit)
        names = ("index", "wugc-cn", "maf")
        ours, *theirs = (costs(network, name, episodes=2).mean() for name in names)
        assert ours < min(theirs)
        assert ours == pytest.approx(lower_bound(network), rel=0.02)


@pytest.mark.parametrize(
    "corner",
    [
        {"energy_rate": 0},
        {"request_prob": 0},
        {"success_prob": 0},
        {"max_age": 1},
        {"weight": 0},
        {"battery_capacity": 1},
    ],
    ids=str,
)
def test_network_corners(corner):
    network = Network.from_dict({"num_sensors": 10, "max_updates": 1, **corner})
    for name in NAMES:
        assert costs(network, name, slots=3_000).mean() >= 0.99 * lower_bound(network)
