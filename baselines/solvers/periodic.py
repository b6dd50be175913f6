"""The fully observed optimum, for a model that has a clock or very many states.

**Problem.** The state is (phase of the day, request mode, hidden state, age).

**Method.** Relative value iteration, in which one backup covers a whole day.

**Guarantee.** That of `value_iteration`: no policy averages less than `lower`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eh_aoi_env import checks
from eh_aoi_env.arrays import Floats, Ints
from eh_aoi_env.baselines.solvers.common import ConvergenceError
from eh_aoi_env.baselines.solvers.genie import slots_per_update
from eh_aoi_env.baselines.solvers.value_iteration import relative_value_iteration
from eh_aoi_env.engine.compiling import compiled
from eh_aoi_env.pomdp.chains import paired
from eh_aoi_env.pomdp.sensor import Model, hardly_mixes

MAX_WORK = 5e8  # Phases times states, for one day.
_MAX_TOTAL_WORK = 2e10
_WORK_PER_CALL = 3e7  # Ctrl-C gets its turn between calls.
_SHORTEST_ROUND = 64  # Slots between checks, where a day is shorter.
_DAMPING = 0.05
_MAX_ACCELERATED = 1e6  # States. More would take too much memory.
_FILLS = 4  # About ten are usual.


class Slots(NamedTuple):
    """A day's slots, as `backward` reads them. The fields are those of `Model`.

    A mode here is a request mode with one of the model's, and the first five arrays have an entry
    for each (phase of the day, mode).
    """

    lowest: Ints
    harvest: Floats
    success: Floats
    request_pmf: Floats
    fee: Floats  # What a command costs, with its price.
    transitions: Floats
    filled: Ints  # What the battery holds of any number of cells.
    update_cells: int
    stale: Floats
    fresh: float  # What a request costs in a slot that delivers.
    min_requests: int  # The requests that a command needs.


def slots_of(model: Model, price: float | Floats = 0.0, request_only: bool = False) -> Slots:
    """`model`, with a command costing `price` more: a number, or one for each (phase, mode)."""
    copies, phases = len(model.request_start), model.phases
    reach = model.cells + int(model.lowest.max()) + model.harvest.shape[2]
    return Slots(
        lowest=np.tile(model.lowest, copies),
        harvest=np.tile(model.harvest, (1, copies, 1)),
        success=np.tile(model.success, (phases, copies)),
        request_pmf=np.tile(np.repeat(model.request_pmf, model.modes, axis=0), (phases, 1, 1)),
        fee=np.tile(np.full(model.lowest.shape, price + model.command_cost, float), copies),
        transitions=paired(model.request_transitions, model.transitions),
        filled=model.filled(np.arange(reach)),
        update_cells=model.update_energy * model.grain,
        stale=model.stale,
        fresh=float(model.age_costs[0]),
        min_requests=int(request_only),
    )


@dataclass(frozen=True, eq=False)
class Periodic:
    """A solution. `values` are those at midnight, at [mode, cell, age − 1]."""

    slots: Slots
    request_modes: int
    lower: float
    cost: float
    values: Floats

    def layers(self) -> Iterator[tuple[Floats, Floats]]:
        """Backward from the day's last phase, without end: the values after a decision and at it.

        Both are at [hidden state, request mode, age − 1], and fall by `cost` in each slot.
        """
        values, after = self.values.copy(), np.empty_like(self.values)
        shape = (self.request_modes, -1, values.shape[2])
        while True:
            for phase in range(len(self.slots.lowest) - 1, -1, -1):
                backward(self.slots, phase + 1, 1, values, after)
                values -= self.cost
                yield after.reshape(shape).swapaxes(0, 1), values.reshape(shape).swapaxes(0, 1)


def work_of(model: Model) -> int:
    """The phases times the states."""
    return model.phases * len(model.request_start) * model.states * len(model.stale)


def solve_periodic(
    model: Model,
    *,
    price: float | Floats = 0.0,
    request_only: bool = False,
    start: Periodic | None = None,
    tolerance: float = 1e-4,
) -> Periodic:
    """Solve the problem. `start`, a solution at another price or grain, saves iterations."""
    remedy = "lower battery_capacity or max_age, or use longer slots"
    size = work_of(model) // model.phases
    checks.size("states in a day", size * max(model.phases, _SHORTEST_ROUND), MAX_WORK, remedy)
    slots = slots_of(model, price, request_only)
    values = np.zeros((len(slots.transitions), model.cells, len(model.stale)))
    if start is not None:
        values[:] = start.values[:, np.arange(model.cells) * start.values.shape[1] // model.cells]
    length = -(-_SHORTEST_ROUND // model.phases) * model.phases
    iterations = min(int(_MAX_TOTAL_WORK / (size * length)), 100_000)
    # Where energy is scarce, the values settle only once the battery could have filled a few times.
    # If that is beyond the limit, a short try still solves the cases with ample energy.
    needed = size * _FILLS * model.capacity / model.update_energy * slots_per_update(model)
    mixes = not hardly_mixes(model)
    if needed > _MAX_TOTAL_WORK:
        iterations //= 50
    elif not mixes:  # The span cannot close, but `lower` holds all the same.
        iterations = min(iterations, 100)
    least_cost = model.stale[model.stale > 0].min(initial=model.stale[-1])
    try:
        solved = relative_value_iteration(
            lambda values: play_back(slots, length, values.copy()),
            values,
            tolerance=tolerance,
            absolute_tolerance=1e-9 * least_cost * model.mean_requests.max(),
            max_iterations=iterations,
            must_converge=mixes,
            accelerate=size <= _MAX_ACCELERATED and mixes,
            damping=_DAMPING,
            slots=length,
        )
    except ConvergenceError:
        checks.size("operations for value iteration", needed, _MAX_TOTAL_WORK, remedy)
        raise
    return Periodic(slots, len(model.request_start), solved.lower, solved.cost, solved.values)


def play_back(slots: Slots, length: int, values: Floats) -> Floats:
    """Turn `values`, those after the first `length` slots, into the optimal ones before them."""
    after, per_call = np.empty_like(values), int(_WORK_PER_CALL // values.size) + 1
    for end in range(length, 0, -per_call):
        backward(slots, end, min(per_call, end), values, after)
    return values


@compiled
def backward(slots: Slots, end: int, count: int, values: Floats, after: Floats) -> None:
    """Take `values` back over the `count` slots before slot `end`.

    `after` is left with the values between the last decision taken and its harvest.
    """
    modes, cells, ages = values.shape
    flat, size, stale = values.reshape(-1), cells * ages, slots.stale
    moved = flat if modes == 1 else np.empty(modes * size)
    waiting, commanding = np.empty(ages), np.empty(ages)
    for slot in range(end - 1, end - 1 - count, -1):
        phase = slot % len(slots.lowest)
        for mode in range(modes if modes > 1 else 0):
            into = moved[mode * size : (mode + 1) * size]
            into[:] = 0.0
            for following in range(modes):
                prob, source = slots.transitions[mode, following], flat[following * size :]
                for at in range(size if prob > 0.0 else 0):
                    into[at] += prob * source[at]
        for mode in range(modes):
            for cell in range(cells):
                for extra in range(slots.harvest.shape[2]):
                    prob = slots.harvest[phase, mode, extra]
                    reached = slots.filled[cell + slots.lowest[phase, mode] + extra]
                    first = np.uint64(mode * size + reached * ages)
                    for age in range(ages):
                        before = after[mode, cell, age] if extra else 0.0
                        after[mode, cell, age] = before + prob * moved[first + np.uint64(age)]
        for mode in range(modes):
            for cell in range(cells):
                sends = cell >= slots.update_cells
                left = cell - sends * slots.update_cells
                arrives = sends * slots.success[phase, mode]
                fixed = slots.fee[phase, mode] + arrives * after[mode, left, 0]
                for age in range(1, ages):
                    waiting[np.uint64(age - 1)] = after[mode, cell, np.uint64(age)]
                    commanding[np.uint64(age - 1)] = after[mode, left, np.uint64(age)]
                waiting[-1], commanding[-1] = waiting[-2], commanding[-2]
                barred = slots.min_requests * slots.request_pmf[phase, mode, 0]
                for age in range(ages):
                    commanding[age] = fixed + (1 - arrives) * commanding[age]
                    values[mode, cell, age] = barred * waiting[age]
                for requests in range(slots.min_requests, slots.request_pmf.shape[2]):
                    prob = slots.request_pmf[phase, mode, requests]
                    fresh, unserved = requests * arrives * slots.fresh, requests * (1 - arrives)
                    for age in range(ages):
                        wait = waiting[age] + requests * stale[age]
                        command = commanding[age] + fresh + unserved * stale[age]
                        values[mode, cell, age] += prob * (command if command < wait else wait)
