"""A table's run as a semi-Markov chain, whose renewals are the deliveries.

`push` carries the joint distribution of (table row, hidden state) forward, age by age, to the next
delivery. Beyond the last age at which the policy or the cost still changes (the "tail") nothing
depends on the age, so sums over its slots have closed forms. The regeneration states are:

- just after a delivery, for each hidden state;
- just after a failure in the tail that leads to the lowest row, for each hidden state;
- stalled: the policy will never command again, and every request costs the maximum.

A hidden state here is a request mode with one of the model's states.
"""

from typing import NamedTuple

import numpy as np

from eh_aoi_env import checks
from eh_aoi_env.arrays import Floats, Ints
from eh_aoi_env.baselines.solvers.semi_markov import long_run
from eh_aoi_env.baselines.solvers.sparse import Sparse, scatter, sparse_rows
from eh_aoi_env.baselines.table import Table, extended
from eh_aoi_env.engine.compiling import compiled
from eh_aoi_env.pomdp.chains import paired
from eh_aoi_env.pomdp.sensor import Model

MAX_STATES = 1_001
MAX_WORK = 3e10
MAX_ENTRIES = 5e7
SLOTS, COST, COMMANDS, SENT, DELIVERIES, STALLED = COLUMNS = range(6)
_WORK_PER_CALL = 3e8  # Ctrl-C gets its turn between calls.


class Run(NamedTuple):
    """A table on a model. The table's entry for (row, state) is `row + entry[state]`."""

    command_prob: Floats  # (ages, entries)
    served: Floats  # (ages, entries): the mean requests in the slots with a command, per slot
    entry: Ints
    levels: int  # Rows that are inferred levels: the capacity, or 1 if there is nothing to remember
    after_wait: Ints  # (rows,)
    after_failure: Ints  # (rows,)
    waiting: Sparse
    # Row `lingering[row] + state`: from an arrival in a tail row that waiting does not leave, the
    # slots in each state until the next command, and then the probability of stalling.
    dwell: Sparse
    lingering: Ints
    battery: Ints
    spent: Ints
    arrives: Floats
    requests: Floats
    stale: Floats
    fresh: float
    command_cost: float

    @property
    def work(self) -> int:
        """The operations that one age of a `push` takes, at most."""
        return len(self.after_wait) * len(self.waiting.targets)


def _run_of(model: Model, table: Table, ages: int = 0) -> Run:
    """Lay `table` out for `model` over at least `ages`, if its evaluation is within the limits."""
    sees_battery, modes = table.memory == "true", len(model.request_start)
    levels = model.capacity if table.observation == "pbsi" else 1
    rows, ages = levels + table.doubts, max(len(model.stale), table.command.shape[2], ages)
    if sees_battery and table.doubts:
        raise ValueError("a table of the true battery has no rows for the slots since a failure")
    states, remedy = modes * model.states, "lower battery_capacity or max_age"
    checks.size("battery levels times modes for exact costs", states, MAX_STATES, remedy)
    checks.size("table entries", 2 * (rows + states) * ages * modes, MAX_ENTRIES, remedy)
    work = (states - 1) ** 2 * rows * ages * model.harvest.shape[2] * model.modes * modes
    checks.size("operations for an exact cost", work, MAX_WORK, remedy)

    after_wait, inferred = np.arange(rows), np.arange(model.update_energy, levels)
    after_wait[levels:-1] += 1
    after_failure = np.full(rows, levels if table.doubts else 0)
    if not (table.memory == "noiseless" and table.doubts):
        after_failure[inferred] = inferred - model.update_energy

    counts = np.arange(model.request_pmf.shape[1])
    mode, state = np.divmod(np.arange(states), model.states)
    if sees_battery:
        command = extended(table.command, ages=ages)
        own_modes = np.divmod(state // model.cells, model.channel_modes)
        entry = mode * command.shape[1] + table.row_of(model.battery[state], mode, *own_modes)
    else:
        command = table.padded(levels, ages)
        entry = mode * rows
    by_count = extended(command, len(counts)).reshape(len(counts), -1)
    command_prob, served = (
        np.ascontiguousarray((pmf @ by_count).reshape(-1, ages).T)
        for pmf in (model.request_pmf, model.request_pmf * counts)
    )
    command_prob[command_prob > 1 - 1e-15] = 1.0
    waiting = model.waiting if modes == 1 else paired(model.request_transitions, model.waiting)

    distinct: dict[bytes, int] = {}
    lingering = np.zeros(rows, np.int64)
    for row in np.flatnonzero(after_wait == np.arange(rows)):
        key = command_prob[-1, row + entry].tobytes()
        lingering[row] = distinct.setdefault(key, len(distinct)) * states
    checks.size("entries for the table's last age", len(distinct) * states**2, MAX_ENTRIES, remedy)
    return Run(
        command_prob=command_prob,
        served=served,
        entry=entry,
        levels=levels,
        after_wait=after_wait,
        after_failure=after_failure,
        waiting=sparse_rows(waiting),
        dwell=sparse_rows(np.array([_dwell(waiting, np.frombuffer(key)) for key in distinct])),
        lingering=lingering,
        battery=model.battery[state],
        spent=mode * model.states + model.spent[state],
        arrives=model.arrives[state],
        requests=model.mean_requests[mode],
        stale=model.stale,
        fresh=float(model.age_costs[0]),
        command_cost=model.command_cost,
    )


def _dwell(waiting: Floats, command_prob: Floats) -> Floats:
    """The rows of `Run.dwell` for these probabilities of a command."""
    is_live = command_prob > 0
    while not is_live.all() and (newly := ~is_live & (waiting @ is_live > 0)).any():
        is_live |= newly
    # A stalled state keeps its one slot, so that every visit takes time.
    moves = (is_live * (1 - command_prob))[:, None] * waiting
    np.fill_diagonal(moves, 0.0)
    system = np.diag(np.where(is_live, command_prob + moves.sum(axis=1), 1.0)) - moves
    slots = np.linalg.inv(system.T).T  # Transposed it needs no pivots, so zeros stay exact.
    return np.column_stack([slots, slots @ ~is_live])


class Renewals:
    """The chain of a table on a model.

    Attributes:
        moves: The transition matrix of the regeneration states.
        totals: For each of them, the `COLUMNS` of a visit.
        averages: The `COLUMNS` per slot in the long run, from the environments' start.
    """

    def __init__(self, model: Model, table: Table, ages: int = 0) -> None:
        self.run = run = _run_of(model, table, ages)
        count, ages = 2 * len(run.entry) + 1, len(run.command_prob)
        self.moves, self.totals = np.zeros((count, count)), np.zeros((count, len(COLUMNS)))
        starts, unrecorded = np.eye(count)[:-1], np.zeros((0, 0, 0))
        size = int(_WORK_PER_CALL // (run.work * ages)) + 1
        for first in range(0, len(starts), size):
            part = slice(first, first + size)
            push(run, ages, starts[part], self.moves[part], self.totals[part], unrecorded)
        self.moves[-1, -1] = self.totals[-1, SLOTS] = self.totals[-1, STALLED] = 1.0
        self.totals[-1, COST] = model.request_start @ model.mean_requests * model.stale[-1]
        self._start = np.zeros(count)
        self._start[: len(run.entry)] = np.outer(model.request_start, model.opening).ravel()
        self.averages = long_run(self.moves, self.totals, self._start)

    def rates(self) -> Floats:
        """The long-run visits to each regeneration state, per slot."""
        counted = np.column_stack([self.totals[:, 0], np.eye(len(self.moves))])
        return long_run(self.moves, counted, self._start)[1:]

    def visits(self, rates: Floats, ages: int, *, whole: bool) -> Floats:
        """The slots that follow from these visits, by age and, if `whole`, by row and state."""
        shape = (len(self.run.after_wait), len(self.run.entry)) if whole else (1, 1)
        visits, exits, totals = np.zeros((ages, *shape)), 0 * self.moves[:1], 0 * self.totals[:1]
        push(self.run, ages, rates[None], exits, totals, visits)
        return visits


@compiled
def push(
    run: Run, ages: int, starts: Floats, exits: Floats, totals: Floats, visits: Floats
) -> None:
    """Follow each row of `starts`, a mass on the regeneration states, to the next ones.

    The tail begins at the age `ages`. Adds to that row of `exits` and of `totals`. Unless `visits`
    is empty, the slots are added to it at [age − 1, row, state], or at [age − 1, 0, 0] if that is
    all it has.
    """
    states, rows, lowest = len(run.entry), len(run.after_wait), run.after_failure[0]
    # By row and state: after a decision, and at the next one. An extra entry is for stalling.
    left, mass, dwelt = np.zeros(rows * states), np.zeros(rows * states), np.zeros(states + 1)
    has_left, has_mass = np.zeros(rows, np.bool_), np.zeros(rows, np.bool_)
    for index in range(len(starts)):
        for state in range(states):
            row = min(run.battery[state], run.levels - 1)
            left[row * states + state] = starts[index, state]
            has_left[row] |= starts[index, state] > 0
        # A step is a whole age, or in the tail one row. There a row leads only to itself, to a
        # later row in this order, or to a regeneration state.
        for step in range(ages - 1 + rows):
            is_tail, position = step >= ages - 1, step - (ages - 1)
            first, last, column = 0, rows, min(step, ages - 1)
            if is_tail:
                first = run.levels - 1 - position if position < run.levels else position
                last = first + 1
                if first == lowest:
                    for state in range(states):
                        left[first * states + state] += starts[index, states + state]
                    has_left[first] = True
            for row in range(first, last):
                has_mass[row], has_left[row] = has_left[row], False
                for state in range(states if has_mass[row] else 0):
                    here, left[row * states + state] = left[row * states + state], 0.0
                    if here > 0.0:
                        scatter(run.waiting, state, here, mass, row * states)

            lingers = is_tail and run.after_wait[first] == first
            if lingers and has_mass[first]:
                for state in range(states):
                    here = mass[first * states + state]
                    if here > 0.0:
                        scatter(run.dwell, run.lingering[first] + state, here, dwelt, 0)
                for state in range(states):
                    mass[first * states + state], dwelt[state] = dwelt[state], 0.0
                exits[index, -1] += dwelt[-1]
                dwelt[-1] = 0.0

            age = min(column, len(run.command_prob) - 1)
            stale = run.stale[min(column, len(run.stale) - 1)]
            slots = asked = saved = commands = sent = deliveries = 0.0
            for row in range(first, last):
                waited, failed = run.after_wait[row], run.after_failure[row]
                for state in range(states if has_mass[row] else 0):
                    here, mass[row * states + state] = mass[row * states + state], 0.0
                    if here == 0.0:
                        continue
                    commanded = here * run.command_prob[age, row + run.entry[state]]
                    arrives, spent = run.arrives[state], run.spent[state]
                    if here > commanded and not lingers:
                        left[waited * states + state] += here - commanded
                        has_left[waited] = True
                    slots, asked = slots + here, asked + here * run.requests[state]
                    if len(visits):
                        is_whole = visits.shape[2] > 1
                        visits[column, row * is_whole, state * is_whole] += here
                    if commanded == 0.0:
                        continue
                    exits[index, spent] += commanded * arrives
                    if is_tail and failed == lowest:
                        exits[index, states + spent] += commanded * (1 - arrives)
                    elif arrives < 1.0:
                        left[failed * states + spent] += commanded * (1 - arrives)
                        has_left[failed] = True
                    saved += here * run.served[age, row + run.entry[state]] * arrives
                    commands, deliveries = commands + commanded, deliveries + commanded * arrives
                    sent += commanded * (spent != state)
            totals[index, SLOTS] += slots
            totals[index, COST] += max(asked - saved, 0.0) * stale + saved * run.fresh
            totals[index, COST] += commands * run.command_cost
            totals[index, COMMANDS] += commands
            totals[index, SENT] += sent
            totals[index, DELIVERIES] += deliveries
