"""The optimum when every command, delivered or not, reveals the battery.

**Problem.** The state is (revealed level, slots since then, age), and a command costs `price` on
top of the age. After `patience` slots with no command the battery is revealed for free. Both gifts
only add information, so the optimum bounds every pBSI policy from below, whatever the patience.
With a patience of 1 the battery is always known, and this is the eBSI problem.

With `hide_losses`, a lost packet reveals nothing while the revealed level is at least 1 and the
battery has hardly any chance of having overflowed since. The level just drops by one. That is exact
unless it did overflow, when it refunds the unit, so the optimum is still a bound, and usually a
tighter one. docs/bounds.md has both arguments.

**Method.** Policy iteration over the few anchors that every cycle of states must pass: just after
a delivery, just after a failure at a saturated age, and just after a free look at a saturated age.
Between anchors the states form no cycle, so one backward sweep optimises all the decisions.

**Stopping rule.** The sweep improves no anchor's value by more than `TOLERANCE` times the cost.

**Guarantee.** Take any trial cost g and anchor values h, and let the sweep return h + r. Since a
slot passes at most two anchors, no policy averages less than g + 2 min(r, 0). `lower` is that
number less an allowance for rounding, so it holds however far the iteration got.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.baselines.solvers.common import (
    ConvergenceError,
    Floats,
    harvest_matrix,
    require_iid,
)
from eh_aoi_env.baselines.solvers.semi_markov import leaked, relative_values
from eh_aoi_env.engine.compiling import compiled, inlined
from eh_aoi_env.scenario import Scenario

TOLERANCE = 1e-9
MAX_ITERATIONS = 1_000
MAX_CAPACITY = 500
MAX_STATES = 2e7
MAX_WORK = 2e10
_RARELY_FULL = 0.015


@dataclass(frozen=True, eq=False)
class Relaxed:
    """A solution. Costs include the weight and the price."""

    lower: float
    cost: float
    command_rate: float
    # (ages, patience, capacity + 1, 2): by how much a command beats waiting, after its price, at
    # [age − 1, slots since the reveal, revealed level, request]. It is 0 where slots exceed age.
    advantage: Floats


class _Problem(NamedTuple):
    battery_law: Floats  # (patience + 1, levels, levels): [slots, revealed level, battery]
    is_hidden: NDArray[np.bool_]  # (patience + 1, levels): whether a loss there reveals nothing
    max_age: int
    weight: float
    request_prob: float
    success_prob: float
    price: float
    request_only: bool


def full_patience(scenario: Scenario) -> int:
    """A patience at which free looks hardly matter, or the most that the size limits allow."""
    levels, ages = scenario.battery_capacity + 1, max(scenario.max_age, 2)
    affordable = min(MAX_STATES / (ages * levels), MAX_WORK / (ages * levels**3))
    return max(1, int(min(max(ages + 16, 64), affordable)))


def solve_relaxation(
    scenario: Scenario,
    patience: int,
    *,
    price: float = 0.0,
    request_only: bool = False,
    hide_losses: bool = False,
    start: Relaxed | None = None,
) -> Relaxed:
    """Solve the problem above. `start`, a solution at another price, saves iterations."""
    require_iid(scenario)
    levels, ages = scenario.battery_capacity + 1, max(scenario.max_age, 2)
    remedy = "lower battery_capacity or max_age"
    checks.size("battery_capacity for this solver", levels - 1, MAX_CAPACITY, remedy)
    checks.size("states", ages * patience * levels, MAX_STATES, remedy)
    checks.size("operations per iteration", ages * patience * levels**3, MAX_WORK, remedy)

    harvest, laws = harvest_matrix(scenario), [np.eye(levels)]
    for _ in range(patience):
        laws.append(laws[-1] @ harvest)
    battery_law = np.array(laws)
    # Entry (slots, level − 1, capacity) is the chance that `level` has overflowed by then.
    is_hidden = np.zeros((patience + 1, levels), dtype=np.bool_)
    is_hidden[:, 1:] = hide_losses & (battery_law[:, :-1, -1] < _RARELY_FULL)
    problem = _Problem(
        battery_law,
        is_hidden,
        scenario.max_age,
        scenario.weight,
        scenario.request_prob,
        scenario.success_prob,
        float(price),
        request_only,
    )
    advantage = np.zeros((ages, patience, levels, 2))
    if start is None:  # Begin with the age at which commands would just use up the harvest.
        advantage[min(int(1 / max(scenario.mean_harvest, 1 / ages)), ages - 1) :, :, :, 1] = 1.0
    else:
        advantage[:] = start.advantage

    for _ in range(MAX_ITERATIONS):
        moves, totals = _anchor_chain(problem, advantage)
        (_, cost, command_rate), values, _ = relative_values(moves, totals)
        residual = _sweep(problem, cost, values, advantage) - values
        scale = np.abs(values).max() + abs(cost) * totals[:, 0].max()
        rounding = 8 * np.finfo(float).eps * np.sqrt(ages + patience) * scale
        if (residual - leaked(moves, values)).min() >= -(TOLERANCE * cost + rounding):
            lower = cost + 2 * (min(residual.min(), 0.0) - rounding)
            return Relaxed(max(float(lower), 0.0), float(cost), float(command_rate), advantage)
    raise ConvergenceError(f"policy iteration did not converge in {MAX_ITERATIONS} iterations")


@inlined
def _expected(law: Floats, lowest: int, values: Floats) -> float:
    total = 0.0
    for battery in range(lowest, len(values)):
        total += law[battery] * values[battery]
    return total


@compiled
def _sweep(problem: _Problem, cost: float, anchors: Floats, advantage: Floats) -> Floats:
    """The optimal values of the anchors, given those of the next ones. Fills `advantage`."""
    ages, patience, levels, _ = advantage.shape
    law, capacity = problem.battery_law, levels - 1
    delivered, looked = anchors[:capacity], anchors[2 * capacity :]
    failed = anchors[capacity : 2 * capacity].copy()
    value = np.zeros((patience + 1, levels))  # Of this age up to some slot, and the next beyond it.
    commanded, result = np.empty(levels), np.empty_like(anchors)

    for column in range(ages - 1, -1, -1):
        is_tail = column == ages - 1
        stale = problem.weight * min(column + 2, problem.max_age)
        commanded[0] = failed[0]
        for battery in range(1, levels):
            commanded[battery] = failed[battery - 1] + problem.success_prob * (
                delivered[battery - 1] - failed[battery - 1]
            )
        if is_tail:
            for level in range(levels):
                value[patience, level] = _expected(law[patience, level], level, looked)
        # Waiting leads to the next age, and in the tail to this one: hence the two orders.
        for step in range(patience if is_tail else min(column + 2, patience)):
            slots = patience - 1 - step if is_tail else step
            for level in range(levels):
                waiting = value[slots + 1, level]
                if problem.is_hidden[slots, level] and not is_tail:
                    arrived = _expected(law[slots, level, 1:], level - 1, delivered)
                    lost = value[slots + 1, level - 1]
                    after = lost + problem.success_prob * (arrived - lost)
                else:
                    after = _expected(law[slots, level], level, commanded)
                unasked = waiting - after - problem.price
                arrives = problem.success_prob * (1 - law[slots, level, 0])
                asked = unasked + arrives * (stale - problem.weight)
                unasked = -1.0 if problem.request_only else unasked
                advantage[column, slots, level, 0] = unasked
                advantage[column, slots, level, 1] = asked
                value[slots, level] = (
                    waiting
                    - cost
                    + problem.request_prob * (stale - max(asked, 0.0))
                    - (1 - problem.request_prob) * max(unasked, 0.0)
                )
        if is_tail:
            result[capacity : 2 * capacity] = value[1, :capacity]
            result[2 * capacity :] = value[0]
        elif patience <= column + 1:
            for level in range(levels):
                value[patience, level] = _expected(law[patience, level], level, value[0])
        for level in range(capacity):
            failed[level] = value[1, level]
    result[:capacity] = failed
    return result


@compiled
def _anchor_chain(problem: _Problem, advantage: Floats) -> tuple[Floats, Floats]:
    """The moves between anchors under the greedy policy, and their slots, costs and commands."""
    ages, patience, levels, _ = advantage.shape
    law, capacity = problem.battery_law, levels - 1
    anchors = 3 * capacity + 1
    moves, totals = np.zeros((anchors, anchors)), np.zeros((anchors, 3))
    mass, commanded = np.zeros((patience + 1, levels)), np.zeros(levels)

    for anchor in range(anchors):
        group = min(anchor // capacity, 2)
        mass[int(group < 2), anchor - group * capacity] = 1.0
        spent = cost = commands = 0.0
        for column in range(ages - 1 if group else 0, ages):
            is_tail = column == ages - 1
            stale = problem.weight * min(column + 2, problem.max_age)
            if not is_tail:
                _look(law[patience], mass[patience], mass[0])
            reach = patience if is_tail else min(column + 2, patience)
            for step in range(reach):
                slots = step if is_tail else reach - 1 - step
                for level in range(levels):
                    here = mass[slots, level]
                    if here == 0.0:
                        continue
                    asked = problem.request_prob * (advantage[column, slots, level, 1] > 0)
                    chance = asked + (1 - problem.request_prob) * (
                        advantage[column, slots, level, 0] > 0
                    )
                    arrives = problem.success_prob * (1 - law[slots, level, 0])
                    spent += here
                    commands += here * chance
                    cost += here * problem.request_prob * stale
                    cost -= here * asked * arrives * (stale - problem.weight)
                    mass[slots, level] = 0.0
                    mass[slots + 1, level] += here * max(1 - chance, 0.0)
                    if chance > 0.0 and problem.is_hidden[slots, level] and not is_tail:
                        arriving = here * chance * problem.success_prob
                        mass[slots + 1, level - 1] += here * chance - arriving
                        for battery in range(level, levels):
                            moves[anchor, battery - 1] += arriving * law[slots, level, battery]
                    elif chance > 0.0:
                        for battery in range(level, levels):
                            commanded[battery] += here * chance * law[slots, level, battery]
            failed = moves[anchor, capacity:] if is_tail else mass[1]
            for battery in range(levels):
                arrived = commanded[battery] * problem.success_prob * (battery > 0)
                moves[anchor, max(battery - 1, 0)] += arrived
                failed[max(battery - 1, 0)] += commanded[battery] - arrived
                commanded[battery] = 0.0
        _look(law[patience], mass[patience], moves[anchor, 2 * capacity :])
        totals[anchor] = spent, cost + problem.price * commands, commands
    return moves, totals


@inlined
def _look(law: Floats, impatient: Floats, revealed: Floats) -> None:
    """Move the mass that has run out of patience to the battery that it finds."""
    for level in range(len(impatient)):
        if impatient[level] > 0.0:
            for battery in range(level, len(impatient)):
                revealed[battery] += impatient[level] * law[level, battery]
            impatient[level] = 0.0


def by_observation(advantage: Floats, capacity: int) -> Floats:
    """`advantage` laid out like a `Table`: inferred levels, then slots since a failure at 0.

    An inferred level stands for a reveal as old as the age, and a failure at level 0 for the
    reveal of an empty battery.
    """
    ages, patience = advantage.shape[:2]
    columns = np.arange(ages)
    trusted = advantage[columns, np.minimum(columns + 1, patience - 1), :capacity]
    slots = np.minimum(np.arange(1, max(patience, 2)), patience - 1)
    possible = np.minimum(slots, np.where(columns < ages - 1, columns + 1, patience)[:, None])
    doubted = advantage[columns[:, None], possible, 0]
    return np.concatenate([trusted, doubted], axis=1).transpose(2, 1, 0)
