"""The joint optimum and the networks' bounds, against independent values and brute force."""

import itertools
import tracemalloc
from functools import reduce

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from eh_aoi_env import Network, Scenario
from eh_aoi_env.agents import compare, evaluate, load_agent, reference_agent
from eh_aoi_env.baselines import all_seen_problem, lower_bound, solve
from eh_aoi_env.baselines.policies.network_opt import JointPolicy, shortfall, solution
from eh_aoi_env.baselines.solvers import joint
from eh_aoi_env.baselines.solvers.congestion import congestion_bound, is_congested
from eh_aoi_env.baselines.solvers.sensor_arms import network_bound
from eh_aoi_env.baselines.state_dict import StateDict
from eh_aoi_env.checks import TooLargeError

NETWORK, CLASSIC_ID = "EHAoI/Network-v0", "EHAoI/Network-Classic-v0"
CLASSIC = {"max_updates": 1, "energy_rate": 1, "request_prob": 1, "battery_capacity": 1}
AGES = np.arange(1, 49)
# Keywords, the optimum by an independent implementation, and roughly what Whittle's policy costs.
PAIRS = [
    ({"success_prob": [0.9, 0.5], "age_cost": [13 * AGES, AGES**2]}, 36.250585, 36.48),
    (
        {"success_prob": [0.55, 0.75], "age_cost": [AGES**3 / 2, 10 * np.log(AGES)]},
        21.604425,
        21.605,
    ),
]
TINY = {
    "num_sensors": 3,
    "max_updates": 2,
    "battery_capacity": 2,
    "max_age": 5,
    "energy_rate": [0.5, 0.8, 0.5],
    "success_prob": [0.6, 0.9, 0.6],
    "update_energy": [1, 2, 1],
    "num_users": [1, 2, 1],
    "command_cost": [0.5, 0, 0.5],
    "age_cost": "power:2",
}


def classic(size, **keywords):
    return Network.from_dict({"num_sensors": size, **CLASSIC, **keywords})


def average_cost(moves, costs):
    """By value iteration, from a matrix and a cost for each action."""
    values = np.zeros(len(costs[0]))
    while True:
        change = np.min([c + m @ values for m, c in zip(moves, costs, strict=True)], 0) - values
        if np.ptp(change) < 1e-8:
            return change.mean()
        values += 0.8 * (change - change[0])


def brute_force(network):
    """The fully observed optimum, on the product of the sensors' own problems."""
    problems, moves, costs = list(map(all_seen_problem, network.sensors)), [], []
    for action in itertools.product((0, 1), repeat=len(network)):
        if sum(action) <= network.max_updates:
            chosen = list(zip(problems, action, strict=True))
            moves.append(reduce(sparse.kron, [p.transitions[a] for p, a in chosen]).tocsr())
            costs.append(reduce(np.add.outer, [p.costs[:, a] for p, a in chosen]).ravel())
    return average_cost(moves, costs)


def classic_cost(network, scores):
    """The exact cost of commanding the higher score, for two classic sensors."""
    first, second = np.indices((48, 48)).reshape(2, -1)
    picks = np.array([scores[0][first], scores[1][second]]).argmax(axis=0)
    success = np.array([each.success_prob for each in network.sensors])[picks]
    older = np.minimum([first + 1, second + 1], 47)
    fresh = older * (picks != np.arange(2)[:, None])
    moves = sum(
        sparse.csr_array((prob, (np.arange(48**2), ages[0] * 48 + ages[1])), (48**2, 48**2))
        for prob, ages in ((success, fresh), (1 - success, older))
    )
    one, other = (each.weight * each.age_costs for each in network.sensors)
    return average_cost([moves], [moves @ (one[first] + other[second])])


@pytest.mark.parametrize(("keywords", "optimum", "whittles"), PAIRS, ids=["squares", "cubes"])
def test_two_classic_sensors(keywords, optimum, whittles):
    network = classic(2, **keywords)
    assert optimum * (1 - 1e-5) <= lower_bound(network) <= optimum <= solution(network).upper
    indices = solve("whittle", network).table[:, 1, 0]
    assert classic_cost(network, indices) == pytest.approx(whittles, rel=2e-3)


def test_whittle_is_optimal_for_two_noiseless_sensors():
    network = classic(2, success_prob=1, age_cost=[13 * AGES, AGES**2])
    cost = classic_cost(network, solve("whittle", network).table[:, 1, 0])
    assert cost == pytest.approx(lower_bound(network), rel=2e-5)


@pytest.mark.parametrize(("size", "success"), [(3, 0.5), (5, 0.7)])
def test_identical_classic_sensors_have_the_closed_form_and_maf_no_gap(size, success):
    optimum = size * (size + 1) / (2 * success)
    env = gym.make(NETWORK, num_sensors=size, success_prob=success, **CLASSIC)
    report = evaluate(reference_agent("maf", env), env)
    assert report.bound == pytest.approx(optimum, rel=2e-5)
    assert report.cost == pytest.approx(optimum, abs=2 * report.ci95)


@st.composite
def tiny_networks(draw):
    def sensor():
        capacity, max_age = draw(st.integers(1, 2)), draw(st.integers(1, 5))
        deadline = "deadline:1" if max_age > 1 else [0]
        return Scenario(
            battery_capacity=capacity,
            update_energy=draw(st.integers(1, capacity)),
            max_age=max_age,
            energy_rate=draw(st.sampled_from([0.3, 0.7, 1.0])),
            request_prob=draw(st.sampled_from([0.4, 1.0])),
            success_prob=draw(st.sampled_from([0.3, 0.8, 1.0])),
            weight=draw(st.sampled_from([1, 3])),
            age_cost=draw(st.sampled_from([None, "power:2", deadline])),
            command_cost=draw(st.sampled_from([0, 0.4])),
            num_users=draw(st.integers(1, 2)),
        )

    first, second = sensor(), sensor()
    return Network(draw(st.sampled_from([(first, second), (first, first)])), 1)


@given(tiny_networks())
@settings(max_examples=25)
def test_the_optimum_is_brute_forces(network):
    optimum, solved = brute_force(network), solution(network)
    assert solved.lower - 1e-7 <= optimum <= solved.upper + 1e-7
    assert solved.is_closed
    assert lower_bound(network, "ebsi") == pytest.approx(optimum, rel=2e-5, abs=1e-7)


@given(tiny_networks().filter(is_congested))
@settings(max_examples=12)
def test_the_congestion_bound_is_under_brute_forces_optimum(network):
    assert congestion_bound(network, True) <= brute_force(network) + 1e-7


def test_the_congestion_bound_lies_between_the_priced_bound_and_the_closed_form():
    network = classic(5, success_prob=0.7)
    assert 1.02 * network_bound(network).bound < congestion_bound(network, False) <= 5 * 6 / 1.4


def test_the_small_network_is_bounded_from_both_sides():
    table = compare("EHAoI/Network-Small-v0", policies=["planner", "index"], episodes=200)
    assert 62.6 < table["planner"].bound < table["planner"].cost < table["index"].cost


def test_the_planner_keeps_up_with_the_classic_policies_on_their_own_ground():
    table = compare("EHAoI/Network-Classic-v0", policies=["planner", "max-weight"], episodes=200)
    assert table["planner"].cost <= table["max-weight"].cost


def test_the_policy_costs_the_optimum_in_the_environment():
    env = gym.make(NETWORK, observation="ebsi", **TINY | {"max_updates": 1})
    report = evaluate(reference_agent("network-opt", env), env, episodes=200, slots=1_000)
    assert report.cost == pytest.approx(report.bound, abs=2 * report.ci95)
    assert report.ci95 < 0.005 * report.cost


def test_two_commands_among_three_sensors():
    network = Network.from_dict(TINY | {"max_age": 3, "request_prob": [0.5, 1, 0.5]})
    assert lower_bound(network, "ebsi") == pytest.approx(brute_force(network), rel=2e-5)


def test_a_solve_that_is_cut_short_still_bounds_the_optimum_and_says_so(monkeypatch):
    network = classic(3, success_prob=[0.2, 0.3, 0.4])
    whole = solution(network)
    monkeypatch.setattr(joint, "QUICK_WORK", 2e7)
    short = solution(network)
    assert short.lower < whole.lower <= whole.upper < short.upper
    assert shortfall(network)[0].startswith("cut short")


@pytest.mark.parametrize("size", [4, 12, 100_000])
def test_a_large_network_is_refused_before_anything_is_allocated(size):
    network = Network.from_dict({"num_sensors": size, "max_updates": size // 2})
    assert len(network.kind_of) == size
    tracemalloc.start()
    with pytest.raises(TooLargeError, match="use fewer sensors"):
        solve("network-opt", network)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


def test_it_is_privileged_only_where_a_battery_matters():
    quick = {"policies": "network-opt", "episodes": 2, "slots": 20, "warmup": 0}
    assert not compare(CLASSIC_ID, **quick)["network-opt"].privileged
    assert compare(gym.make(NETWORK, **TINY), **quick)["network-opt"].privileged
    with pytest.raises(ValueError, match="observation='ebsi'"):
        reference_agent("network-opt", gym.make(NETWORK, **TINY))


def test_it_is_saved_whole_and_keeps_to_its_limit(tmp_path):
    envs = gym.make_vec(NETWORK, 50, observation="ebsi", **TINY)
    agent = reference_agent("network-opt", envs)
    agent.save(tmp_path / "opt.npz")
    loaded, (observations, _) = load_agent(tmp_path / "opt.npz"), envs.reset(seed=0)
    for _ in range(20):
        actions = agent.predict(observations)[0]
        np.testing.assert_array_equal(loaded.predict(observations)[0], actions)
        observations, *_ = envs.step(actions)
    assert actions.sum(axis=1).max() == 2
    with pytest.raises(ValueError, match="solved for max_updates=2"):
        evaluate(agent, gym.make(NETWORK, observation="ebsi", **TINY | {"max_updates": 1}))


@pytest.mark.parametrize(
    "damage",
    [
        {"ages": (4, 400)},
        {"levels": (0, 3)},
        {"kind_of": np.zeros(3, int)},
        {"requests": np.array([[1, 0], [0, 2]])},
        {"actions": np.zeros((1, 3), int)},
    ],
    ids=lambda damage: next(iter(damage)),
)
def test_stored_arrays_that_do_not_fit_are_refused(damage):
    network = Network.from_dict(TINY)
    with pytest.raises(ValueError, match="do not fit"):
        JointPolicy.from_state_dict(
            StateDict(solve("network-opt", network).state_dict() | damage), network
        )
