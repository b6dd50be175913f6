"""Whatever restates `run_slot` for speed is held to it, and refuses keywords that it lacks."""

import itertools
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom

from eh_aoi_env import Network, Scenario, dynamics
from eh_aoi_env.baselines import Table, all_seen_problem, exact_cost, lower_bound, solve, theta
from eh_aoi_env.baselines.bounds.hindsight import hindsight_cost
from eh_aoi_env.baselines.solvers.periodic import solve_periodic
from eh_aoi_env.engine.noise import Episode
from eh_aoi_env.engine.sample_path import streams_of
from eh_aoi_env.envs import single
from eh_aoi_env.keywords import UnhandledError
from eh_aoi_env.observations import Layout
from eh_aoi_env.pomdp.sensor import model_of
from eh_aoi_env.task import Task

SENSORS = st.builds(
    Scenario,
    energy=st.just("poisson"),
    energy_rate=st.sampled_from([0.1, 0.8]),
    success_prob=st.sampled_from([0.4, 1.0]),
    battery_capacity=st.integers(2, 4),
    update_energy=st.integers(1, 2),
    max_age=st.integers(3, 6),
    weight=st.sampled_from([1.0, 2.5]),
    age_cost=st.sampled_from([None, "power:2"]),
    command_cost=st.sampled_from([0.0, 3.0]),
    num_users=st.integers(1, 2),
)
PLAIN = Scenario(battery_capacity=3, max_age=5, energy_rate=0.4)


def true_rule(*arguments):
    return dynamics.Slot(*dynamics.run_slot(*arguments))


def leaky_rule(*arguments):
    slot = true_rule(*arguments)
    return slot._replace(battery=max(slot.battery - (slot.age == 3), 0))


def kernel_follows(rule, sensor):
    """Whether the compiled kernel plays the sample path as `rule` does."""
    batch, actions = (
        Task(sensor, Layout()).make_batch(1),
        np.random.default_rng(0).random(200) < 0.4,
    )
    batch.reset(np.zeros(1, np.int64), [7])
    names = dynamics.Slot._fields[:5]
    state = [batch.field(name).item() for name in names]
    path = next(streams_of(Network.of(sensor), Episode.of(7))).sample_path(len(actions))
    for action, request, is_up, harvest in zip(actions.tolist(), *path[:3], strict=False):
        slot = rule(*state, request, action, harvest, is_up, sensor.constants)
        overflow = batch.field("overflow").item()
        cost = -batch.step(np.array([action], np.int64))[1].item()
        state = [batch.field(name).item() for name in names]
        overflow = batch.field("overflow").item() - overflow
        if slot != (*state, batch.field("outcome").item(), overflow, cost):
            return False
    return True


def matrices_of(rule, sensor, states):
    """The fully observed problem, from every outcome of `rule`."""
    index = {(s.request, s.battery, s.age): at for at, s in enumerate(states)}
    moves, costs = np.zeros((2, len(index), len(index))), np.zeros((len(index), 2))
    asked = np.poly1d([sensor.request_prob, 1 - sensor.request_prob]) ** sensor.num_users
    noise = (sensor.harvest_pmf, (1 - sensor.success_prob, sensor.success_prob), asked.coeffs[::-1])
    for (request, battery, age), action in itertools.product(index, (0, 1)):
        for (units, p), (is_up, q), (count, r) in itertools.product(*map(enumerate, noise)):
            slot = rule(battery, 0, age, 0.0, 0, request, action, units, is_up, sensor.constants)
            here = index[request, battery, age]
            there = index[count, slot.battery, min(slot.age, sensor.max_age)]
            moves[action, here, there] += p * q * r
            costs[here, action] += p * q * r * slot.cost
    return moves, costs


def filter_follows(rule, sensor):
    """Whether the belief is Bayes's posterior of the battery, over every outcome of `rule`."""
    plain, env = (
        single.SingleSensorEnv(observation=o, **sensor.to_dict()) for o in ("pbsi", "belief")
    )
    columns, noise = env.task.layout.belief, (1 - sensor.success_prob, sensor.success_prob)
    seen, belief = plain.reset(seed=7)[0], env.reset(seed=7)[0][columns]
    for action in (np.random.default_rng(0).random(60) < 0.3).tolist():
        age, (seen, *_, info), joint = int(seen[2]), plain.step(action), np.zeros(len(belief))
        outcomes = itertools.product(*map(enumerate, (belief, sensor.harvest_pmf, noise)))
        for (battery, p), (units, q), (is_up, r) in outcomes:
            slot = rule(battery, 0, age, 0.0, 0, 0, action, units, is_up, sensor.constants)
            report = slot.inferred if slot.outcome == dynamics.DELIVERED else None
            joint[slot.battery] += p * q * r * (report == (seen[1] if info["delivered"] else None))
        belief = env.step(action)[0][columns]
        if not np.allclose(belief, joint / joint.sum(), atol=1e-5):
            return False
    return True


def solvers_follow(rule, sensor):
    """For each solver, whether its matrices or its optimum are those of `rule`."""
    problem = all_seen_problem(sensor)
    moves, costs = matrices_of(rule, sensor, problem.states)
    values, totals = np.zeros((2, len(costs)))
    for _ in range(1_500):
        gain = (costs + (moves @ values).T).min(axis=1) - values
        values += 0.7 * (gain - gain[0])
    for _ in range(30):
        totals = (costs + (moves @ totals).T).min(axis=1)
    asked, by_start = binom.pmf(range(3), sensor.num_users, sensor.request_prob), Counter()
    for state, total in zip(problem.states, totals, strict=True):
        by_start[state.battery, state.age] += asked[state.request] * total / 30
    stream = next(streams_of(Network.of(sensor), Episode.of(7)))
    optimum = pytest.approx(gain[0], rel=1e-5)
    return {
        "matrices": np.allclose(moves, [each.toarray() for each in problem.transitions])
        and np.allclose(costs, problem.costs),
        "exact cost": exact_cost(sensor, solve("ebsi-opt", sensor)).cost == optimum,
        "genie": lower_bound(sensor, "ebsi") == optimum,
        "periodic": solve_periodic(model_of(sensor), tolerance=1e-7).lower == optimum,
        "hindsight": hindsight_cost(stream, 30, 0, 0.0) == pytest.approx(min(by_start.values())),
    }


def verdicts(rule, sensor):
    compiled = {"kernel": kernel_follows(rule, sensor), "filter": filter_follows(rule, sensor)}
    return compiled | solvers_follow(rule, sensor)


@given(SENSORS)
def test_the_kernels_and_the_solvers_follow_the_rule(sensor):
    assert [name for name, follows in verdicts(true_rule, sensor).items() if not follows] == []


def test_each_of_those_checks_fails_when_the_rule_changes():
    assert [name for name, follows in verdicts(leaky_rule, PLAIN).items() if follows] == []


def test_the_scalar_environment_calls_the_rule(monkeypatch):
    def battery_after_waiting():
        env = single.SingleSensorEnv(energy_rate=0)
        env.reset(seed=0, options={"battery": 9})
        for _ in range(5):
            env.step(0)
        return env.hidden_state()["battery"]

    assert battery_after_waiting() == 9
    monkeypatch.setattr(single, "run_slot", leaky_rule)
    assert battery_after_waiting() == 8


@dataclass(frozen=True, kw_only=True, repr=False)
class Leaky(Scenario):
    leak_prob: float = 0.0


USES = {
    "kernel": lambda sensor: Task(sensor, Layout()).make_batch(2),
    "bound": lower_bound,
    "network bound": lambda sensor: lower_bound(Network((sensor, sensor), 1)),
    "matrices": all_seen_problem,
    "exact cost": lambda sensor: exact_cost(sensor, Table(np.ones((2, 1, 1)), 1)),
    **{
        name: lambda sensor, name=name: solve(name, sensor)
        for name in ("cn", "no", "oft", "oft-tuned", "pbsi-opt", "ebsi-opt", "planner", "oracle")
    },
    **{
        name: lambda sensor, name=name: solve(name, Network((sensor, sensor), 1))
        for name in ("wugc-cn", "index", "whittle", "max-weight", "network-opt", "randomized")
    },
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_a_made_up_keyword_is_refused_and_not_ignored(use):
    with pytest.raises(UnhandledError, match="does not handle the keyword leak_prob"):
        use(Leaky(battery_capacity=2, max_age=4, leak_prob=0.1))


def test_a_made_up_keyword_leaves_the_papers_model_only_when_it_is_set():
    assert theta(Leaky(leak_prob=0.1)) is None
    assert lower_bound(Leaky()) == lower_bound(Scenario())
