"""Bounds and planners under Markov processes and sunlight, against brute force."""

import functools
import itertools

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from eh_aoi_env import Scenario
from eh_aoi_env.agents import evaluate, reference_agent
from eh_aoi_env.baselines import exact_cost, lower_bound, solve
from eh_aoi_env.baselines.bounds.hindsight import hindsight_cost
from eh_aoi_env.checks import TooLargeError
from eh_aoi_env.engine.sample_path import NoiseStream
from eh_aoi_env.processes import MarkovEnergy, MarkovModulated

SINGLE = "EHAoI/SingleSensor-v0"
STEADY = [[1.0]]


def chain(stay, other):
    return [[stay, 1 - stay], [1 - other, other]]


def hidden_moves(energy, channel, capacity):
    """Over (energy mode, channel mode, battery): the moves of a slot with no command."""
    states = list(itertools.product(*map(range, (len(energy[1]), len(channel[1]), capacity + 1))))
    moves = np.zeros((len(states),) * 2)
    for (row, (e, c, b)), (column, (e2, c2, b2)) in itertools.product(enumerate(states), repeat=2):
        charged = energy[1][e] * (b2 == min(b + 1, capacity)) + (1 - energy[1][e]) * (b2 == b)
        moves[row, column] = energy[0][e][e2] * channel[0][c][c2] * charged
    return np.array(states), moves


def outcomes(belief, states, success):
    """What a command can show, as (reported level or None, the mass that it leaves)."""
    battery, arrives = states[:, 2], np.array(success)[states[:, 1]]
    sent = belief * (battery > 0)
    yield None, belief * (battery == 0) + np.roll(sent * (1 - arrives), -1)
    for level in range(battery.max()):
        yield level, np.roll(sent * arrives * (battery == level + 1), -1)


def near_optimum(energy, channel, capacity, max_age, request):
    """The true cost of a controller whose nodes are all the reachable beliefs, rounded."""
    states, moves = hidden_moves(energy, channel, capacity)
    nodes, index, edges = [], {}, ([], [])

    def number(mass, age):
        belief = mass @ moves / mass.sum()
        key = (age, *np.round(belief * 100).tolist())
        if key not in index:
            index[key] = len(nodes)
            nodes.append((belief, age))
        return index[key]

    identity = np.eye(len(states))
    leaves = [list(outcomes(each, states, channel[1])) for each in identity]
    number(np.ones(len(states)), 1)
    for row, (belief, age) in enumerate(nodes):
        older = min(age + 1, max_age)
        edges[0].append((row, number(belief, older), identity))
        for kind, (level, _) in enumerate(leaves[0]):
            left = np.array([each[kind][1] for each in leaves])
            reached = number((belief + 1e-9) @ left, older if level is None else 1)
            edges[1].append((row, reached, left))

    beliefs, ages = map(np.array, zip(*nodes, strict=True))
    stale = np.minimum(ages + 1, max_age)[:, None]
    saved = (stale - 1) * np.array(channel[1])[states[:, 1]] * (states[:, 2] > 0)
    wait, command = (
        sparse.bsr_array(
            (np.array(blocks) @ moves, columns, np.searchsorted(rows, range(len(nodes) + 1))),
            shape=(saved.size, saved.size),
        )
        for rows, columns, blocks in (zip(*each, strict=True) for each in edges)
    )
    values = np.zeros(saved.shape)  # Of each node in each true state.
    for sweep in range(900):
        waited, sent = ((each @ values.ravel()).reshape(saved.shape) for each in (wait, command))
        options = [(waited, sent), (stale + waited, stale + sent - saved)]
        if sweep < 300:  # Then the decisions stay, and only their cost is worked out.
            acts = [(beliefs * (yes - no)).sum(axis=1, keepdims=True) < 0 for no, yes in options]
        unasked, asked = (
            np.where(act, yes, no) for act, (no, yes) in zip(acts, options, strict=True)
        )
        change = request * asked + (1 - request) * unasked - values
        values += 0.9 * (change - change[0, 0])
    assert np.ptp(change) < 1e-6
    return change[0, 0]


TINY = {
    "energy": ((chain(0.9, 0.8), [0.05, 0.6]), (STEADY, [0.7]), 2),
    "channel": ((STEADY, [0.3]), (chain(0.7, 0.85), [0.1, 0.9]), 2),
    "both": ((chain(0.8, 0.7), [0.0, 0.7]), (chain(0.5, 0.8), [0.2, 1.0]), 1),
}


def make(energy, channel, capacity, **keywords):
    processes = {"energy": MarkovEnergy(*energy), "channel": MarkovModulated(*channel)}
    return gym.make(SINGLE, **processes, battery_capacity=capacity, max_age=6, **keywords)


@pytest.mark.parametrize("name", TINY)
def test_the_bound_and_the_planner_close_in_on_the_true_optimum(name):
    env, optimum = make(*TINY[name]), near_optimum(*TINY[name], max_age=6, request=0.7)
    report = evaluate(reference_agent("planner", env), env, episodes=300, slots=1_000, warmup=100)
    assert lower_bound(env.unwrapped.scenario, "state") < report.bound <= optimum
    assert optimum <= 1.015 * report.bound
    assert abs(report.cost - optimum) < 2 * report.ci95 < 0.015 * optimum


@pytest.mark.parametrize("name", TINY)
def test_the_belief_observation_is_bayes_rule(name):
    energy, channel, capacity = TINY[name]
    env, (states, moves) = make(*TINY[name], observation="belief"), hidden_moves(*TINY[name])
    twin, rng = make(*TINY[name], observation="raw"), np.random.default_rng(0)
    shown, seen = env.reset(seed=3)[0], twin.reset(seed=3)[0]
    belief = np.linalg.matrix_power(moves, 999)[0].reshape(-1, capacity + 1).sum(axis=1)
    belief = np.outer(belief, np.arange(capacity + 1) == seen[1]).ravel() @ moves
    for action in rng.integers(2, size=200):
        axes = [2] + [axis for axis, each in enumerate((energy, channel)) if len(each[1]) > 1]
        marginals = np.concatenate([np.bincount(states[:, axis], belief) for axis in axes])
        assert shown[2:] == pytest.approx(marginals, abs=1e-5)
        shown, seen = env.step(action)[0], twin.step(action)[0]
        if action:
            belief = dict(outcomes(belief, states, channel[1]))[seen[1] if seen[2] == 1 else None]
        belief = belief @ moves / belief.sum()


stays = st.floats(0.05, 0.97)


@settings(max_examples=20)
@given(
    stay=st.tuples(stays, stays, stays, stays, stays, stays),
    rates=st.tuples(st.sampled_from([0, 0.05]), st.sampled_from([0.3, 1, 1.6])),
    success=st.tuples(st.floats(0, 0.6), st.floats(0.5, 1)),
    capacity=st.integers(1, 3),
    keywords=st.sampled_from([{}, {"num_users": 2, "command_cost": 2}, {"age_cost": "power:2"}]),
)
def test_no_table_beats_the_bound_of_any_chains(stay, rates, success, capacity, keywords):
    scenario = Scenario(
        energy=MarkovEnergy(chain(*stay[:2]), rates),
        requests=MarkovModulated(chain(*stay[2:4]), [0.1, 0.9]),
        channel=MarkovModulated(chain(*stay[4:]), success),
        battery_capacity=capacity,
        max_age=7,
        **keywords,
    )
    costs = {
        name: exact_cost(scenario, solve(name, scenario)).cost
        for name in ("oracle", "pbsi-opt", "oft", "greedy")
    }
    fully_observed = costs.pop("oracle")
    assert lower_bound(scenario, "state") == pytest.approx(fully_observed, rel=1e-6)
    assert fully_observed * (1 - 1e-6) <= lower_bound(scenario) <= min(costs.values())


def test_the_bursty_bound():
    scenario = gym.make("EHAoI/SingleSensor-Bursty-v0").unwrapped.scenario
    assert 12.45 < lower_bound(scenario) < 12.8  # A prototype's planner cost 12.81 ± 0.07.


def test_under_sunlight_the_oracle_meets_its_bound_and_the_planner_follows():
    keywords = {"energy": "solar", "energy_rate": 0.3, "slot_seconds": 1_800, "time_of_day": True}
    keywords |= {"battery_capacity": 4, "max_age": 16}
    plan, reports = {"episodes": 200, "slots": 1_920, "warmup": 96}, {}
    for name, observation in (("oracle", "state"), ("planner", "pbsi"), ("pbsi-opt", "pbsi")):
        env = gym.make(SINGLE, observation=observation, **keywords)
        reports[name] = evaluate(reference_agent(name, env), env, **plan)
    oracle, planner, unaware = reports.values()
    # The bound tops up the fraction of a full battery, which is half a unit in four here.
    assert oracle.bound < oracle.cost < 1.05 * oracle.bound
    assert oracle.cost < planner.cost < (2 * oracle.cost + unaware.cost) / 3


@pytest.mark.parametrize("key", range(4))
def test_the_hindsight_bound_is_the_best_of_all_plans(key):
    sensor = Scenario(
        trace=[0, 0, 900, 300, 0, 50, 700],
        trace_step_seconds=60,
        energy_rate=0.45,
        battery_capacity=3,
        max_age=4,
        age_cost="power:2",
        update_energy=2,
        command_cost=0.5,
    )
    harvests = NoiseStream(sensor, key, key).sample_path(12).harvest.tolist()[2:]

    @functools.cache
    def rest(slot, battery, age):
        if slot == len(harvests):
            return 0.0

        def end(request, left, age):
            return request * age**2 + rest(slot + 1, min(left + harvests[slot], 3), age)

        def best(request):
            waited, older = end(request, battery, min(age + 1, 4)), min(age + 1, 4)
            if battery < 2:
                return waited
            sent = 0.7 * end(request, battery - 2, 1) + 0.3 * end(request, battery - 2, older)
            return min(waited, 0.5 + sent)

        return 0.7 * best(1) + 0.3 * best(0)

    stream = NoiseStream(sensor, key, key)
    assert hindsight_cost(stream, 10, 2, 0.0) == pytest.approx(rest(0, 3, 1) / 10)


@pytest.mark.parametrize("name", ["planner", "oracle"])
@pytest.mark.parametrize("energy", ["markov", "solar"])
def test_sizes_beyond_the_planners_are_refused(name, energy):
    with pytest.raises(TooLargeError, match="over the limit"):
        solve(name, Scenario(energy=energy, battery_capacity=10_000, max_age=10**6))
