"""pbsi-opt: a policy on the pBSI observation that comes close to the pBSI bound.

It starts from the relaxation's decisions, read as a table over (requests, inferred battery or slots
since a failure that suggests it is empty, age). Each round asks, for every entry, whether the
other action would be better on average over the true batteries behind it. The best changes are
kept if they lower the exact cost, so the cost falls in every round. Where that leaves a gap, the
search is repeated from a table that was improved while it randomised, since that one also learns
what to do in entries that it seldom met. The result is a local optimum among such tables, and no
worse than OFT or, in the paper's model, CN and NO.
"""

from contextlib import suppress

import numpy as np

from eh_aoi_env.arrays import Floats
from eh_aoi_env.baselines.policies.cn import cn
from eh_aoi_env.baselines.policies.no import noiseless_opt
from eh_aoi_env.baselines.policies.oft import oft
from eh_aoi_env.baselines.solvers.common import ConvergenceError, require_iid
from eh_aoi_env.baselines.solvers.exact import exact_cost
from eh_aoi_env.baselines.solvers.relaxation import relaxed
from eh_aoi_env.baselines.solvers.renewals import COST, Renewals
from eh_aoi_env.baselines.solvers.semi_markov import relative_values
from eh_aoi_env.baselines.table import Table, extended
from eh_aoi_env.caching import cached
from eh_aoi_env.checks import TooLargeError
from eh_aoi_env.pomdp.sensor import Model, model_of
from eh_aoi_env.scenario import Scenario

_MAX_ROUNDS = 60
_NEGLIGIBLE = 1e-8  # Relative to the cost.
_SPARE_ROWS = 8
_CLOSE = 0.003  # A gap to the relaxation that is not worth a second search.
_SOFT_ROUNDS, _SOFT_STEP = 24, 0.2


@cached
def pbsi_opt(scenario: Scenario) -> Table:
    """The improved table, or an improved rival if one is better."""
    best = from_relaxation(scenario)
    lowest = exact_cost(scenario, best).cost
    for rival in (cn, noiseless_opt, oft) if scenario.is_paper else (oft,):
        with suppress(TooLargeError, ConvergenceError):
            if exact_cost(scenario, rival(scenario)).cost < lowest:
                best = _improve(model_of(scenario), rival(scenario))
                lowest = exact_cost(scenario, best).cost
    return best


def relaxed_decisions(scenario: Scenario) -> Table:
    """The table that commands where the genie-aided optimum does."""
    require_iid(scenario)
    capacity, model = scenario.battery_capacity, model_of(scenario)
    solution = relaxed(model)
    command = solution.gains(_ages(scenario)) > 0
    if solution.command_rate > 1e-9 or not model.command_cost:  # No row may wait for good.
        command[-1, :capacity, -1] = command[-1, -1, -1] = True
    changes = np.flatnonzero((command[:, capacity:] != command[:, -1:]).any(axis=(0, 2)))
    failure_rows = changes.max(initial=0) + 2 + _SPARE_ROWS
    return Table(command[:, : capacity + failure_rows].astype(np.float64), capacity)


@cached
def from_relaxation(scenario: Scenario) -> Table:
    """`relaxed_decisions`, improved."""
    model = model_of(scenario)
    table = _improve(model, relaxed_decisions(scenario))
    if (cost := exact_cost(scenario, table).cost) <= relaxed(model).cost * (1 + _CLOSE):
        return table
    second = _improve(model, _softly_improved(model, table, _ages(scenario)))
    return second if exact_cost(scenario, second).cost < cost else table


def _ages(scenario: Scenario) -> int:
    """The ages that a table tells apart."""
    ages, horizon = relaxed(model_of(scenario)).advantage.shape[:2]
    # The battery goes on charging after the cost has saturated, which the cost keywords can use.
    return int(ages if scenario.is_paper else max(ages, horizon))


def _softly_improved(model: Model, table: Table, ages: int) -> Table:
    """Move every probability part of the way to the better action, many times, and round."""
    command = table.padded(table.levels, ages)
    for _ in range(_SOFT_ROUNDS):
        exploring = Table(np.clip(command, 0.002, 0.98), table.levels)
        savings = _savings(model, Renewals(model, exploring, ages))
        command += _SOFT_STEP * (savings != 0) * ((savings > 0) - command)
    command[-1, : table.levels, -1] = command[-1, -1, -1] = 1.0
    return Table(np.round(command), table.levels)


def _improve(model: Model, table: Table) -> Table:
    chain, counts = Renewals(model, table), model.request_pmf.shape[1]
    run = chain.run
    lingers = run.after_wait == np.arange(len(run.after_wait))
    if not (model.mean_requests[0] and run.command_prob[-1, lingers].all()):
        return table  # A table that can stall has no relative values.
    command = extended(table.padded(run.levels, len(run.command_prob)), counts)

    for _ in range(_MAX_ROUNDS):
        cost = chain.averages[COST]
        savings = _savings(model, chain) * (1 - 2 * command)
        savings[-1, lingers, -1] = 0.0
        promising = np.flatnonzero(savings > _NEGLIGIBLE * cost)
        order = promising[np.argsort(-savings.flat[promising])]
        while len(order):
            trial = command.copy()
            trial.flat[order] = 1 - trial.flat[order]
            outcome = Renewals(model, Table(trial, run.levels, table.memory), command.shape[2])
            is_cheaper = outcome.averages[COST] < cost * (1 - _NEGLIGIBLE)
            if is_cheaper and outcome.run.command_prob[-1, lingers].all():
                command, chain = trial, outcome
                break
            order = order[: len(order) // 2]
        else:
            break
    return Table(command, run.levels, table.memory)


def _savings(model: Model, chain: Renewals) -> Floats:
    """For each entry, the first-order fall in the long-run cost from commanding, not waiting."""
    averages, relative = relative_values(chain.moves[:-1, :-1], chain.totals[:-1])
    ages, pmf = len(chain.run.command_prob), model.request_pmf[0]
    visits = chain.visits(chain.rates(), ages, whole=True)
    stale = model.stale.take(np.arange(ages), mode="clip")
    unasked = (visits * _advantages(model, chain, stale, averages[COST], relative)).sum(axis=2)
    saving = visits @ model.arrives * (stale - model.age_costs[0])[:, None]
    gains = unasked.T + np.multiply.outer(np.arange(len(pmf)), saving.T)
    return np.asarray(gains * pmf[:, None, None])


def _advantages(
    model: Model, chain: Renewals, stale: Floats, cost: float, relative: Floats
) -> Floats:
    """By how much a command beats waiting at [age − 1, row, state], in a slot with no request."""
    run, states, spent, fails = chain.run, model.states, model.spent, 1 - model.arrives
    rows, prob = len(run.after_wait), run.command_prob[:, :, None]
    delivered = model.arrives * relative[spent] + model.command_cost
    saved = (run.served * (stale - run.fresh)[:, None])[:, :, None] * model.arrives
    excess = (model.mean_requests[0] * stale - cost)[:, None, None] - saved

    value = np.zeros((rows, states))  # Before the harvest that precedes the next decision.
    for row in [*range(rows - 1, run.levels - 1, -1), *range(run.levels)]:
        waited, failed = run.after_wait[row], run.after_failure[row]
        after_failure = relative[states:] if failed == run.after_failure[0] else value[failed]
        known = excess[-1, row] + prob[-1, row] * (delivered + fails * after_failure[spent])
        if waited == row:
            staying = np.eye(states) - (1 - prob[-1, row]) * model.waiting
            value[row] = model.waiting @ np.linalg.solve(staying, known)
        else:
            value[row] = model.waiting @ (known + (1 - prob[-1, row]) * value[waited])

    advantage = np.empty_like(excess)
    for column in range(len(stale) - 1, -1, -1):
        waiting = value[run.after_wait]
        advantage[column] = waiting - delivered - fails * value[run.after_failure][:, spent]
        value = (excess[column] + waiting - prob[column] * advantage[column]) @ model.waiting.T
    return np.asarray(advantage)
