"""When to command, given a posterior: optimal stopping over the next few slots.

Waiting brings no news of the hidden state, only requests. So a plan is a rule for when to command,
and it ends with that command, or with a free reveal at the horizon. What follows is valued by the
genie-aided problem. These terminal values are linear in the posterior, and are tabulated here. In
each slot `gains` averages them over the posterior, and works backward through the requests to come.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eh_aoi_env import checks
from eh_aoi_env.arrays import Floats, Ints, Singles
from eh_aoi_env.baselines.solvers.periodic import Periodic
from eh_aoi_env.baselines.solvers.relaxation import Relaxed
from eh_aoi_env.engine.compiling import compiled
from eh_aoi_env.pomdp.sensor import Model

MAX_ENTRIES = 1e8
_USUAL_ENTRIES = 1.6e7
_PRODUCTS_PER_SLOT = 30_000
_PERIODS = 96  # A day's tables are kept for every quarter of an hour.
_NEGLIGIBLE = 1e-7


class TerminalValues(NamedTuple):
    """A sensor's tables, for each period of the day.

    Attributes:
        values: At [period, age − 1, state, j · request modes + the request mode j slots on], the
            value of waiting j slots and then commanding, or at the horizon of a free reveal. It
            counts the mean requests, and leaves out what the command saves in its own slot.
        arrives: At [period, state, j], the probability that a command j slots on delivers.
        price: What a command in the present slot pays in `values`, besides `command_cost`.
        fresh: What a request costs in a slot that delivers. The other fields are the `Model`'s.
    """

    values: Singles
    arrives: Singles
    request_start: Floats
    request_transitions: Floats
    request_pmf: Floats
    stale: Floats
    fresh: float
    price: float
    phases: int


Endings = TerminalValues  # Its name in released pickles.


def horizon_for(models: Sequence[Model], longest: int, kinds: int = 1) -> int:
    """The slots to look ahead, at most `longest`, for which tables and steps stay small."""
    model = models[0]
    width = len(models) * model.states * len(model.request_start)
    entries = kinds * min(model.phases, _PERIODS) * len(model.stale) * width
    remedy = "lower battery_capacity or max_age, or use fewer distinct sensors"
    checks.size("entries in the planner's tables", 2 * entries, MAX_ENTRIES, remedy)
    return max(int(min(longest, _USUAL_ENTRIES / entries - 1, _PRODUCTS_PER_SLOT / width)), 1)


def terminal_values(
    model: Model, solution: Relaxed | Periodic, price: float | Floats, horizon: int
) -> TerminalValues:
    """The tables of one model, whose `solution` is for this `price`, as `slots_of` takes it."""
    ages, modes = len(model.stale), len(model.request_start)
    periods, older = min(model.phases, _PERIODS), np.minimum(np.arange(ages) + 1, ages - 1)
    middles = (2 * np.arange(periods) + 1) * model.phases // (2 * periods)
    values = np.empty((periods, ages, model.states, (horizon + 1) * modes), np.float32)
    arrives = np.empty((periods, model.states, horizon), np.float32)
    excess = model.request_start @ model.mean_requests * model.stale - solution.cost
    success, mean_price = model.arrives[:, None, None], float(np.mean(price))
    prices = np.broadcast_to(price, model.lowest.shape)[:, :, None, None]

    # At [state, slots of waiting, request mode, age]: the commands, and the free reveals.
    commands, truncated = (
        np.zeros((model.states, horizon + n, modes, ages), np.float32) for n in (0, 1)
    )
    arrivals = np.zeros((model.states, horizon), np.float32)
    steps = -(-horizon // model.phases) * model.phases + model.phases
    for step, (after, at) in zip(range(steps - 1, -1, -1), solution.layers(), strict=False):
        phase = step % model.phases
        for table in (commands, truncated):
            if table.shape[1] > 1:
                table[:, 1:] = model.expected(table[:, :-1], phase)[..., older] + excess
        arrivals[:, 1:] = model.expected(arrivals[:, :-1], phase) if horizon > 1 else 0.0
        left = after[model.spent]
        commands[:, 0] = success * left[..., :1] + (1 - success) * left[..., older]
        paid = prices[phase].repeat(model.cells, axis=0)
        commands[:, 0] += excess + paid + model.command_cost
        truncated[:, 0], arrivals[:, 0] = at, model.arrives
        for period in np.flatnonzero(middles == step):
            # Only differences within a state matter, and small numbers keep more digits.
            both = np.concatenate([commands, truncated[:, -1:]], axis=1) - commands[:, :1, :1]
            both[:, 0] += mean_price - paid  # So that `gains` can take it off again.
            values[period] = both.transpose(3, 0, 1, 2).reshape(values.shape[1:])
            arrives[period] = arrivals
    requests = (model.request_start, model.request_transitions, model.request_pmf)
    fresh = float(model.age_costs[0])
    return TerminalValues(values, arrives, *requests, model.stale, fresh, mean_price, model.phases)


@compiled
def gains(
    tables: TerminalValues,
    rows: Ints,
    posterior: Floats,
    request_modes: Floats,
    counts: Ints,
    ages: Ints,
    phases: Ints,
    into: Floats,
) -> None:
    """Set `into[row]` to what a command gains over the best plan that waits, before the price.

    `posterior[tile, :, lane]` belongs to `rows[tile, lane]`. The other arrays are by row, and
    `request_modes` holds the posterior of the request mode.
    """
    periods, states, horizon = tables.arrives.shape
    pmf, moves, tail = tables.request_pmf, tables.request_transitions, len(tables.stale) - 1
    modes, usual = len(pmf), 0.0
    for mode in range(modes):
        for count in range(pmf.shape[1]):
            usual += tables.request_start[mode] * pmf[mode, count] * count
    values, arrives = np.empty((horizon + 1) * modes, np.float32), np.empty(horizon, np.float32)
    later, waiting = np.empty(modes), np.empty(modes)
    for place in range(rows.size):
        tile, lane = place // rows.shape[1], place % rows.shape[1]
        row = rows[tile, lane]
        period, column = phases[row] * periods // tables.phases, min(max(ages[row] - 1, 0), tail)
        values[:], arrives[:] = 0.0, 0.0
        for state in range(states):
            if posterior[tile, state, lane] > _NEGLIGIBLE:
                prob = np.float32(posterior[tile, state, lane])
                for entry in range(len(values)):
                    values[entry] += prob * tables.values[period, column, state, entry]
                for slots in range(horizon):
                    arrives[slots] += prob * tables.arrives[period, state, slots]

        for mode in range(modes):
            later[mode] = values[horizon * modes + mode]
        gain = 0.0
        for slots in range(horizon - 1, -1, -1):
            stale = tables.stale[min(column + slots, tail)]
            saving = arrives[slots] * (stale - tables.fresh)
            for mode in range(modes):
                waiting[mode] = 0.0
                for following in range(modes):
                    waiting[mode] += moves[mode, following] * later[following]
            gain = tables.price + counts[row] * saving
            for mode in range(modes):
                unasked = waiting[mode] - values[slots * modes + mode]
                gain += request_modes[row, mode] * unasked
                later[mode] = waiting[mode] - usual * stale
                for count in range(pmf.shape[1]):
                    benefit = max(unasked + count * saving, 0.0)
                    later[mode] += pmf[mode, count] * (count * stale - benefit)
        into[row] = gain
