"""Whittle indices, against the closed form and against markovianbandit."""

import itertools

import numpy as np
import pytest

from eh_aoi_env import Network, Scenario
from eh_aoi_env.agents import reference_agent
from eh_aoi_env.baselines import solve
from eh_aoi_env.baselines.policies import whittle
from eh_aoi_env.baselines.solvers.genie import genie_problem
from eh_aoi_env.baselines.solvers.indices import whittle_indices
from eh_aoi_env.baselines.solvers.sensor_arms import SensorArm, highest_price
from eh_aoi_env.baselines.solvers.sparse import sparse_rows
from eh_aoi_env.checks import TooLargeError
from eh_aoi_env.pomdp.sensor import model_of

CLASSIC = {"energy_rate": 1, "request_prob": 1, "battery_capacity": 1}
# markovianbandit's undiscounted form refuses chains with several closed classes, as ours can have.
DISCOUNT = 1 - 1e-7


@pytest.mark.parametrize(
    "keywords",
    [
        {"success_prob": 1.0},
        {"success_prob": 0.9, "weight": 13},
        {"success_prob": 0.5, "age_cost": "power:2"},
        {"success_prob": 0.3, "age_cost": np.log, "num_users": 3, "command_cost": 0.1},
    ],
    ids=lambda keywords: str(keywords["success_prob"]),
)
def test_the_classic_index_is_the_closed_form(keywords):
    sensor = Scenario(**CLASSIC, **keywords)
    xi, k = sensor.success_prob, np.arange(1, 300)
    f = sensor.weight * sensor.num_users * sensor.age_costs
    expected = [
        xi**2 * h * f[np.minimum(h + k, 48) - 1] @ (1 - xi) ** (k - 1) - xi * f[:h].sum()
        for h in range(1, 49)
    ]
    table = solve("whittle", Network((sensor, sensor), 1)).table[0, -1]
    for row in table[:2]:  # After a delivery, and after a failure.
        np.testing.assert_allclose(row + sensor.command_cost, expected, rtol=1e-4)


def peer_bandit(problem, outcomes):
    """markovianbandit's, on (requests, node, slots since the reveal, age − 1), and that shape.

    `outcomes(node, slots)` gives the next node's pmf after a delivery, a failure and the horizon.
    """
    bandits = pytest.importorskip("markovianbandit")
    (horizon, nodes), pmf, ages = problem.arrives.shape, problem.request_pmf[0], len(problem.stale)
    shape = (len(pmf), nodes, horizon, ages)
    moves, costs = np.zeros((2, *shape, *shape[1:])), np.zeros((2, *shape))
    for n, node, slots, age in itertools.product(*map(range, shape)):
        here, older = (n, node, slots, age), min(age + 1, ages - 1)
        delivered, failed, truncated = outcomes(node, slots)
        if slots + 1 < horizon:
            moves[0, *here, node, slots + 1, older] = 1
        else:
            moves[0, *here, :, 0, older] = truncated
        moves[1, *here, :, 1, 0] += delivered
        moves[1, *here, :, 1, older] += failed
        costs[:, *here] = n * problem.stale[age]
        saving = n * delivered.sum() * (problem.stale[age] - problem.fresh)
        costs[1, *here] += problem.command_cost - saving
    size = np.prod(shape)
    moves = (moves.reshape(2, size, 1, -1) * pmf[:, None]).reshape(2, size, size)
    return bandits.restless_bandit_from_P0P1_R0R1(*moves, *-costs.reshape(2, size)), shape


def is_indexable_by_policy_iteration(bandit, prices):
    """Whether no state in which waiting is best has a higher price at which commanding is.

    markovianbandit's own verdict depends on the processor where many states share an index.
    """
    idle, active, unpaid, paid = bandit.get_P0P1R0R1()
    commands, gains = np.ones(len(idle), bool), []
    for price in prices:
        while True:
            moves = DISCOUNT * np.where(commands[:, None], active, idle)
            rewards = np.where(commands, paid - price, unpaid)
            values = np.linalg.solve(np.eye(len(idle)) - moves, rewards)
            gain = paid - price - unpaid + DISCOUNT * (active - idle) @ (values - values[0])
            is_wrong = np.where(commands, gain < -1e-5, gain > 1e-5)
            if not is_wrong.any():
                break
            commands ^= is_wrong
        gains.append(gain)
    assert not commands.any()
    gains = np.array(gains)
    return not (np.logical_or.accumulate(gains < -1e-4) & (gains > 1e-4)).any()


@pytest.mark.parametrize(
    "keywords",
    [
        {"battery_capacity": 2, "energy_rate": 0.3},
        {"battery_capacity": 3, "energy_rate": 0.6, "update_energy": 2, "num_users": 2}
        | {"age_cost": "power:2", "command_cost": 1},
    ],
    ids=["battery", "keywords"],
)
def test_with_a_battery_the_index_is_markovianbandits(keywords):
    sensor = Scenario(max_age=6, success_prob=0.6, **keywords)
    capacity, spent, rate = sensor.battery_capacity, sensor.update_energy, sensor.energy_rate
    harvest = np.eye(capacity + 1) * (1 - rate) + np.eye(capacity + 1, k=1) * rate
    harvest[-1, -1] = 1

    def outcomes(node, slots):
        pmf = np.linalg.matrix_power(harvest, slots)[node]
        sent, empty = np.pad(pmf[spent:], (0, spent)), pmf * (np.arange(len(pmf)) < spent)
        return 0.6 * sent, 0.4 * sent + empty, pmf @ harvest

    problem = genie_problem(model_of(sensor), horizon=7)
    (ours,) = whittle_indices([SensorArm(problem, highest_price(model_of(sensor)))])
    bandit, shape = peer_bandit(problem, outcomes)
    theirs = bandit.whittle_indices(check_indexability=False, discount=DISCOUNT).reshape(shape)
    ages = np.arange(6)
    expected = theirs[:, :capacity, ages + 1, ages]
    prices = np.linspace(0, 1.1 * theirs.max(), 60)
    assert ours.is_indexable == is_indexable_by_policy_iteration(bandit, prices)
    assert (expected > 0).sum() >= 8
    np.testing.assert_allclose(
        ours.table[:, :capacity].clip(0), expected.clip(0), rtol=1e-4, atol=1e-4
    )


def random_problem(seed):
    """A problem whose commands lead anywhere, as no battery's do."""
    rng = np.random.default_rng(seed)
    arrives = rng.uniform(0.02, 1, (3, 3)) ** 2
    delivered, failed = rng.dirichlet([0.2] * 3, (2, 3, 3))
    delivered, failed = delivered * arrives[..., None], failed * (1 - arrives[..., None])
    truncated = rng.dirichlet([0.2] * 3, 3)
    problem = genie_problem(model_of(Scenario(battery_capacity=2, max_age=4)), horizon=3)._replace(
        arrives=arrives,
        capacity=3,
        delivered=sparse_rows(delivered),
        failed=sparse_rows(failed),
        truncated=sparse_rows(truncated),
    )
    return problem, lambda node, slots: (
        delivered[slots, node],
        failed[slots, node],
        truncated[node],
    )


def test_a_problem_that_is_not_indexable_is_recognised_and_noted(monkeypatch):
    verdicts, found = {}, {}
    for seed in range(40, 48):
        problem, outcomes = random_problem(seed)
        (found[seed],) = whittle_indices([SensorArm(problem, 1e3)])
        verdicts[seed] = found[seed].is_indexable
        assert verdicts[seed] or not peer_bandit(problem, outcomes)[0].is_indexable(DISCOUNT)
    assert set(verdicts.values()) == {True, False}

    breach = found[min(verdicts, key=verdicts.get)]
    monkeypatch.setattr(whittle, "_indices", lambda network: [breach] * len(network.kinds))
    (note,) = reference_agent("whittle", "EHAoI/Network-Classic-v0").notes
    assert note.startswith("3 of the sensors are not indexable")


def test_too_many_kinds_are_refused():
    network = Network.from_dict({"num_sensors": 200, "weight": np.linspace(1, 2, 200)})
    with pytest.raises(TooLargeError, match="Whittle indices"):
        solve("whittle", network)
