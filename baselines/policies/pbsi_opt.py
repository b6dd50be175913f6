"""pbsi-opt: a policy on the pBSI observation that comes close to the pBSI bound.

It starts from the relaxation's decisions, read as a table over (request, inferred battery or slots
since a failure at level 0, age). Each round then asks, for every entry, whether the other action
would be better on average over the true batteries behind it. The most promising changes are kept
if they lower the exact cost, so the cost falls in every round. The result is a local optimum among
such tables, and no worse than CN, NO or OFT.
"""

from contextlib import suppress

import numpy as np

from eh_aoi_env.baselines.policies.cn import cn
from eh_aoi_env.baselines.policies.no import noiseless_opt
from eh_aoi_env.baselines.policies.oft import oft
from eh_aoi_env.baselines.solvers import exact
from eh_aoi_env.baselines.solvers.common import ConvergenceError, Floats, cached, harvest_matrix
from eh_aoi_env.baselines.solvers.exact import COST, Model, build_model, exact_cost, model_averages
from eh_aoi_env.baselines.solvers.relaxation import by_observation, full_patience, solve_relaxation
from eh_aoi_env.baselines.solvers.semi_markov import relative_values
from eh_aoi_env.baselines.table import Table
from eh_aoi_env.checks import TooLargeError
from eh_aoi_env.scenario import Scenario

_MAX_ROUNDS = 60
_NEGLIGIBLE = 1e-8  # Relative to the cost.


@cached
def pbsi_opt(scenario: Scenario) -> Table:
    """The improved table, or an improved rival if one is better."""
    best = from_relaxation(scenario)
    for rival in (cn, noiseless_opt, oft):
        with suppress(TooLargeError, ConvergenceError):
            if exact_cost(scenario, rival(scenario)).cost < exact_cost(scenario, best).cost:
                best = _improve(scenario, rival(scenario))
    return best


@cached
def from_relaxation(scenario: Scenario) -> Table:
    """The relaxation's decisions, improved."""
    capacity = scenario.battery_capacity
    solution = solve_relaxation(scenario, full_patience(scenario))
    command = (by_observation(solution.advantage, capacity) > 0).astype(np.float64)
    command[1, :capacity, -1] = command[1, -1, -1] = 1.0  # No row may wait for good.
    return _improve(scenario, Table(command, capacity))


def _improve(scenario: Scenario, table: Table) -> Table:
    model, harvest = build_model(scenario, table), harvest_matrix(scenario)
    cost = model_averages(model)[COST]
    rows = np.arange(len(model.after_wait))
    lingers = model.after_wait == rows
    if scenario.request_prob == 0 or not model.command[1, lingers, -1].all():
        return table  # A table that can stall has no relative values.

    for _ in range(_MAX_ROUNDS):
        savings = _savings(model, harvest)
        savings[1, lingers, -1] = 0.0
        order = np.argsort(-savings, axis=None)
        count = int((savings > _NEGLIGIBLE * cost).sum())
        while count:
            trial = model._replace(command=model.command.copy())
            trial.command.flat[order[:count]] = 1 - trial.command.flat[order[:count]]
            trial_cost = model_averages(trial)[COST]
            if trial_cost < cost * (1 - _NEGLIGIBLE):
                model, cost = trial, trial_cost
                break
            count //= 2
        if not count:
            break
    return Table(model.command, model.levels, table.memory)


def _savings(model: Model, harvest: Floats) -> Floats:
    """For each entry, the first-order fall in the long-run cost from taking the other action."""
    moves, totals = (part[:-1] for part in exact.anchor_chain(model))
    averages, anchors, shares = relative_values(moves[:, :-1], totals)
    _, rows, ages = model.command.shape
    visits = np.zeros((ages, rows, model.capacity + 1))
    for anchor, share in enumerate(shares):
        exact.push(model, anchor, share, np.zeros(len(moves) + 1), np.zeros(5), visits)

    # (ages, rows, battery), without a request. A request adds the fresher answer.
    advantage = _advantages(model, harvest, averages[COST], anchors)
    unasked = (visits * advantage).sum(axis=2)
    stale = np.minimum(np.arange(ages) + 2, model.max_age)[:, None]
    asked = unasked + visits[:, :, 1:].sum(axis=2) * model.success_prob * (stale - 1)
    gains = np.array([(1 - model.request_prob) * unasked.T, model.request_prob * asked.T])
    return np.asarray(gains * (1 - 2 * model.command) / visits.sum())


def _advantages(model: Model, harvest: Floats, cost: float, anchors: Floats) -> Floats:
    """By how much a command beats waiting in each hidden state, apart from this slot's cost."""
    capacity, (_, rows, ages) = model.capacity, model.command.shape
    batteries = np.arange(capacity + 1)
    left = np.maximum(batteries - 1, 0)
    arrives = model.success_prob * (batteries > 0)
    delivered = arrives * anchors[left]
    asked = model.request_prob * model.command[1, :, :, None]
    chance = asked + (1 - model.request_prob) * model.command[0, :, :, None]
    stale = np.minimum(np.arange(ages) + 2, model.max_age)[:, None]
    excess = model.request_prob * stale - asked * arrives * (stale - 1) - cost

    value = np.zeros((rows, capacity + 1))  # Before the harvest that precedes the next decision.
    lowest = model.after_failure[0]
    for row in [*range(rows - 1, model.levels - 1, -1), *range(model.levels)]:
        waited, failed = model.after_wait[row], model.after_failure[row]
        after_failure = anchors[capacity:] if failed == lowest else value[failed]
        known = excess[row, -1] + chance[row, -1] * (
            delivered + (1 - arrives) * after_failure[left]
        )
        if waited == row:
            staying = np.eye(capacity + 1) - (1 - chance[row, -1]) * harvest
            value[row] = harvest @ np.linalg.solve(staying, known)
        else:
            value[row] = harvest @ (known + (1 - chance[row, -1]) * value[waited])

    advantage = np.empty((ages, rows, capacity + 1))
    for column in range(ages - 1, -1, -1):
        waiting = value[model.after_wait]
        advantage[column] = (
            waiting - delivered - (1 - arrives) * value[model.after_failure][:, left]
        )
        value = (excess[:, column] + waiting - chance[:, column] * advantage[column]) @ harvest.T
    return advantage
