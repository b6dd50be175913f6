"""The exact long-run cost of a table policy, with no simulation.

A delivery is a renewal. From each level that it can report, `push` carries the joint law of (table
row, true battery) forward, age by age, to the next delivery. Beyond the last age at which the
policy or the cost still changes (the "tail") nothing depends on the age, so sums over its slots
have closed forms. That leaves a semi-Markov chain on these anchors:

- just after a delivery, for each reported level;
- just after a failure in the tail that leads to the lowest row, for each battery left;
- stalled: the policy will never command again, and every request costs the maximum.

The long-run averages are those from the environments' start. They are exact up to rounding.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.baselines.solvers.common import Floats, require_iid
from eh_aoi_env.baselines.solvers.semi_markov import long_run
from eh_aoi_env.baselines.table import Table
from eh_aoi_env.engine.compiling import compiled, inlined
from eh_aoi_env.scenario import Scenario

MAX_CAPACITY = 1_000
MAX_WORK = 3e10
MAX_ENTRIES = 5e7
SLOTS, COST, COMMANDS, SENT, STALLED = range(5)


@dataclass(frozen=True)
class ExactCost:
    """Long-run averages per slot."""

    cost: float
    command_rate: float
    wasted_rate: float  # Commands that brought no delivery.
    overflow_rate: float  # Energy lost to a full battery.
    stall_probability: float  # The chance that the policy stops commanding for good.


class Model(NamedTuple):
    """A table and a scenario, in the form that `push` reads."""

    command: Floats  # (2, rows, ages); by true battery instead of by row if `sees_battery`
    sees_battery: bool
    levels: int  # Rows that are inferred levels: the capacity, or 1 if there is nothing to recall
    after_wait: NDArray[np.int64]  # (rows,)
    after_failure: NDArray[np.int64]  # (rows,)
    pmf: Floats
    capacity: int
    max_age: int
    request_prob: float
    success_prob: float


def exact_cost(scenario: Scenario, table: Table) -> ExactCost:
    """The long-run cost of `table`, and where its commands and its energy go."""
    averages = model_averages(build_model(scenario, table))
    return ExactCost(
        cost=scenario.weight * float(averages[COST]),
        command_rate=float(averages[COMMANDS]),
        wasted_rate=max(float(averages[COMMANDS] - scenario.success_prob * averages[SENT]), 0.0),
        overflow_rate=max(scenario.mean_harvest - float(averages[SENT]), 0.0),
        stall_probability=float(averages[STALLED]),
    )


def model_averages(model: Model) -> Floats:
    """The long-run averages at unit weight, indexed by `COST`, `COMMANDS` and the rest."""
    moves, totals = anchor_chain(model)
    start = np.zeros(len(moves))
    start[: model.capacity] = 1 / model.capacity
    return long_run(moves, totals, start)


def build_model(scenario: Scenario, table: Table) -> Model:
    """Lay `table` out for `scenario`, if its evaluation is within the limits."""
    require_iid(scenario)
    capacity, sees_battery = scenario.battery_capacity, table.observation == "ebsi"
    levels = capacity if table.observation == "pbsi" else 1
    rows, ages = levels + table.doubts, max(scenario.max_age, table.command.shape[2])
    remedy = "lower battery_capacity or max_age"
    checks.size("battery_capacity for exact costs", capacity, MAX_CAPACITY, remedy)
    checks.size("table entries", 2 * (rows + capacity) * ages, MAX_ENTRIES, remedy)
    work = capacity**2 * rows * ages * len(scenario.harvest_pmf)
    checks.size("operations for an exact cost", work, MAX_WORK, remedy)

    after_wait = np.arange(rows)
    after_wait[levels:-1] += 1
    lowest = levels if table.doubts else 0
    after_failure = np.full(rows, lowest)
    if not (table.memory == "noiseless" and table.doubts):
        after_failure[1:levels] = np.arange(levels - 1)
    return Model(
        command=table.padded(capacity + 1 if sees_battery else levels, ages),
        sees_battery=sees_battery,
        levels=levels,
        after_wait=after_wait,
        after_failure=after_failure,
        pmf=np.array(scenario.harvest_pmf),
        capacity=capacity,
        max_age=scenario.max_age,
        request_prob=scenario.request_prob,
        success_prob=scenario.success_prob,
    )


@compiled
def anchor_chain(model: Model) -> tuple[Floats, Floats]:
    """The moves between anchors, and the totals of a visit to each."""
    anchors = 2 * model.capacity + 1
    moves, totals = np.zeros((anchors, anchors)), np.zeros((anchors, 5))
    unrecorded = np.zeros((0, 0, 0))
    for anchor in range(anchors - 1):
        push(model, anchor, 1.0, moves[anchor], totals[anchor], unrecorded)
    moves[-1, -1] = totals[-1, SLOTS] = totals[-1, STALLED] = 1.0
    totals[-1, COST] = model.request_prob * model.max_age
    return moves, totals


@compiled
def push(
    model: Model, anchor: int, weight: float, exits: Floats, totals: Floats, visits: Floats
) -> None:
    """Follow `weight` of probability from `anchor` to the next anchors.

    Adds to `exits`, to `totals`, and, unless it is empty, to `visits[age − 1, row, battery]`.
    """
    capacity, rows, tail = model.capacity, len(model.after_wait), model.command.shape[2] - 1
    lowest = model.after_failure[0]
    mass = np.zeros((rows, capacity + 1))  # At a decision.
    spent = np.zeros((rows, capacity + 1))  # After the decision, before the harvest.
    has_mass, has_spent = np.zeros(rows, np.bool_), np.zeros(rows, np.bool_)
    is_delivery = anchor < capacity
    first_row = min(anchor, model.levels - 1) if is_delivery else lowest
    spent[first_row, anchor % capacity], has_spent[first_row] = weight, True

    for column in range(0 if is_delivery else tail, tail):
        for row in range(rows):
            has_mass[row], has_spent[row] = has_spent[row], False
            if has_mass[row]:
                _harvest(model.pmf, spent[row], mass[row])
        for row in range(rows):
            if has_mass[row]:
                waited, failed = model.after_wait[row], model.after_failure[row]
                flows = _decide(
                    model, row, column, mass[row], spent[waited], spent[failed], exits, totals
                )
                has_spent[waited] |= flows[0] > 0
                has_spent[failed] |= flows[1] > 0
                if len(visits):
                    visits[column, row] += mass[row]

    # In the tail a row leads only to itself, to a later row in this order, or to an anchor.
    discarded = np.zeros(capacity + 1)
    for position in range(rows):
        row = model.levels - 1 - position if position < model.levels else position
        if not has_spent[row]:
            continue
        waited, failed = model.after_wait[row], model.after_failure[row]
        _harvest(model.pmf, spent[row], mass[row])
        if waited == row:
            exits[-1] += _linger(model, row, mass[row])
        after_wait = discarded if waited == row else spent[waited]
        after_failure = exits[capacity:] if failed == lowest else spent[failed]
        _decide(model, row, tail, mass[row], after_wait, after_failure, exits, totals)
        has_spent[waited] = True
        has_spent[failed] |= failed != lowest
        if len(visits):
            visits[tail, row] += mass[row]


@inlined
def _harvest(pmf: Floats, before: Floats, after: Floats) -> None:
    """Set `after` to the law one harvest later, and empty `before`."""
    top = len(before) - 1
    for battery in range(top + 1):
        after[battery] = 0.0
    for battery in range(top + 1):
        if before[battery] > 0.0:
            for units in range(len(pmf)):
                after[min(battery + units, top)] += before[battery] * pmf[units]
            before[battery] = 0.0


@inlined
def _chances(model: Model, row: int, battery: int, column: int) -> tuple[float, float]:
    """The chances of a command with a request, and of any command."""
    index = battery if model.sees_battery else row
    asked = model.request_prob * model.command[1, index, column]
    return asked, min(asked + (1 - model.request_prob) * model.command[0, index, column], 1.0)


@inlined
def _decide(
    model: Model,
    row: int,
    column: int,
    mass: Floats,
    waited: Floats,
    failed: Floats,
    delivered: Floats,
    totals: Floats,
) -> tuple[float, float]:
    """Split `mass` by the slot's outcome. Returns how much waited and how much failed."""
    stale = min(column + 2, model.max_age)
    slots = waits = failures = commands = sent = served = 0.0
    for battery in range(len(mass)):
        here = mass[battery]
        if here == 0.0:
            continue
        asked, chance = _chances(model, row, battery, column)
        arrives = model.success_prob if battery > 0 else 0.0
        waiting, failing = here * (1 - chance), here * chance * (1 - arrives)
        waited[battery] += waiting
        failed[max(battery - 1, 0)] += failing
        delivered[max(battery - 1, 0)] += here * chance * arrives
        slots, waits, failures = slots + here, waits + waiting, failures + failing
        commands += here * chance
        sent += here * chance * (battery > 0)
        served += here * asked * arrives
    totals[SLOTS] += slots
    totals[COST] += slots * model.request_prob * stale - served * (stale - 1)
    totals[COMMANDS] += commands
    totals[SENT] += sent
    return waits, failures


@inlined
def _linger(model: Model, row: int, mass: Floats) -> float:
    """Turn arrivals in a tail row into the slots spent there. Returns the mass that stalls."""
    top, stalled = len(mass) - 1, 0.0
    for battery in range(top + 1):
        _, chance = _chances(model, row, battery, model.command.shape[2] - 1)
        rises = 0.0
        if battery < top:
            for units in range(1, len(model.pmf)):
                rises += model.pmf[units]
        leaves = chance + (1 - chance) * rises
        if leaves == 0.0:
            stalled += mass[battery]  # It keeps one slot here, so that every visit takes time.
            continue
        mass[battery] /= leaves
        if battery < top:
            for units in range(1, len(model.pmf)):
                mass[min(battery + units, top)] += mass[battery] * (1 - chance) * model.pmf[units]
    return stalled
