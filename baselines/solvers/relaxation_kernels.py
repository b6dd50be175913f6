"""The two compiled passes of `relaxation`: backward to optimise, and forward to evaluate.

Their arrays are flat. A *layer* holds a number for each (request mode, node). The regeneration
states are three layers: after a delivery, a failure, and the free reveal at the truncation horizon.
`value` and `mass` have a layer for each count of slots since the reveal. A *column* is an age less
1, and the *tail* is the last one, which stands for all higher ages.
"""

import numpy as np

from eh_aoi_env.arrays import Floats, Ints
from eh_aoi_env.baselines.solvers.genie import GenieProblem
from eh_aoi_env.baselines.solvers.sparse import gathered, scatter
from eh_aoi_env.engine.compiling import compiled, inlined

DELIVERED, FAILED, TRUNCATED = range(3)
_NEGLIGIBLE = 1e-22  # Only the search drops such mass. The certificate comes from the sweep.


@inlined
def _before_requests(moves: Floats, values: Floats, layer: int, into: Floats) -> None:
    """Set the layer `into` to the mean of a layer of `values` over the next request mode."""
    modes, size = len(moves), len(into)
    nodes = size // modes
    for mode in range(modes):
        for node in range(nodes):
            total = 0.0
            for following in range(modes):
                total += moves[mode, following] * values[layer * size + following * nodes + node]
            into[mode * nodes + node] = total


@inlined
def _after_requests(moves: Floats, mass: Floats, into: Floats, layer: int, held: int) -> None:
    """Move the layer `mass`, empty from node `held` on, to the next request mode in `into`."""
    modes, size = len(moves), len(mass)
    nodes = size // modes
    for mode in range(modes):
        for node in range(held):
            here, mass[mode * nodes + node] = mass[mode * nodes + node], 0.0
            for following in range(modes if here > 0.0 else 0):
                into[layer * size + following * nodes + node] += moves[mode, following] * here


@inlined
def _nodes_held(mass: Floats, layer: int, modes: int, nodes: int) -> int:
    """The number of nodes up to the last one with mass in a layer. Often it is one."""
    count = 0
    for mode in range(modes):
        own = mass[(layer * modes + mode) * nodes :]
        for node in range(nodes):
            count = max(count, (node + 1) * (own[np.uint64(node)] != 0.0))
    return count


@compiled
def sweep(
    problem: GenieProblem,
    fee: float,
    min_requests: int,
    cost: float,
    trial: Floats,
    advantage: Floats,
    values: Floats,
) -> None:
    """Optimise every decision, from the highest age down.

    Args:
        problem: The genie-aided problem.
        fee: What a command costs, with its price.
        min_requests: The requests that a command needs: 0 or 1.
        cost: The trial average cost, which is taken off every slot.
        trial: The trial values of the regeneration states.
        advantage, values: Filled as `Relaxed` describes them.
    """
    ages, horizon, modes, nodes = advantage.shape
    moves, pmf, size = problem.request_transitions, problem.request_pmf, modes * nodes
    value = np.zeros((horizon + 1) * size)  # Of this age up to some slot, and the next beyond it.
    delivered, failed, waiting = np.zeros(horizon * size), np.zeros(size), np.zeros(size)
    _before_requests(moves, trial, DELIVERED, waiting)
    _before_requests(moves, trial, FAILED, failed)
    for mode in range(modes):
        for node in range(nodes):
            at = mode * nodes + node
            value[horizon * size + at] = gathered(
                problem.truncated, node, trial, TRUNCATED * size + mode * nodes
            )
            for slots in range(horizon):
                row = slots * nodes + node
                delivered[slots * size + at] = gathered(problem.delivered, row, waiting, at - node)

    for column in range(ages - 1, -1, -1):
        is_tail, stale = column == ages - 1, problem.stale[column]
        # Waiting leads to the next age, and in the tail to this one: hence the two orders.
        for step in range(horizon if is_tail else min(column + 2, horizon)):
            slots = horizon - 1 - step if is_tail else step
            _before_requests(moves, value, slots + 1, waiting)
            for mode in range(modes):
                for node in range(nodes):
                    at, arrives = mode * nodes + node, problem.arrives[slots, node]
                    after = fee + delivered[slots * size + at]
                    if problem.is_hidden[slots, node] and not is_tail:
                        after += (1 - arrives) * waiting[at - 1]
                    else:
                        after += gathered(problem.failed, slots * nodes + node, failed, at - node)
                    advantage[column, slots, mode, node] = waiting[at] - after
                    served = arrives * problem.fresh + (1 - arrives) * stale
                    total = min_requests * pmf[mode, 0] * waiting[at] - cost
                    for count in range(min_requests, pmf.shape[1]):
                        best = min(waiting[at] + count * stale, after + count * served)
                        total += pmf[mode, count] * best
                    value[slots * size + at] = total
        for mode in range(modes):
            for node in range(nodes):
                at = mode * nodes + node
                if not is_tail and horizon <= column + 1:
                    value[horizon * size + at] = gathered(problem.truncated, node, value, at - node)
                values[column, 0, mode, node] = value[at]
                values[column, 1, mode, node] = value[size + at]
        _before_requests(moves, value, 1, failed)


@compiled
def follow(
    problem: GenieProblem,
    fee: float,
    min_requests: int,
    advantage: Floats,
    starts: Ints,
    exits: Floats,
    totals: Floats,
    uses: Floats,
) -> None:
    """Follow the policy that is greedy for `advantage` from each regeneration state to the next.

    For each start, `exits` gets the distribution of the next one, and `totals` the slots, cost and
    commands until then. Unless its rows are empty, `uses` gets the commands by [slots, node].
    """
    ages, horizon, modes, nodes = advantage.shape
    moves, pmf, size = problem.request_transitions, problem.request_pmf, modes * nodes
    mass, sent = np.zeros((horizon + 1) * size), np.zeros(horizon * size)
    waited, failed = np.zeros(size), np.zeros(size)

    for index in range(len(starts)):
        group, reached = starts[index] // size, exits[index]
        mass[int(group != TRUNCATED) * size + starts[index] % size] = 1.0
        spent = cost = commands = 0.0
        for column in range(0 if group == DELIVERED else ages - 1, ages + 1):
            is_tail, is_over = column == ages - 1, column == ages
            for at in range(0 if is_tail else size):  # The free reveal at the horizon.
                here, mass[horizon * size + at] = mass[horizon * size + at], 0.0
                if here > 0.0:
                    into, offset = (reached, TRUNCATED * size) if is_over else (mass, 0)
                    scatter(problem.truncated, at % nodes, here, into, offset + at - at % nodes)
            if is_over:
                break
            stale, reach = problem.stale[column], horizon if is_tail else min(column + 2, horizon)
            for step in range(reach):
                slots, is_empty = step if is_tail else reach - 1 - step, True
                held = _nodes_held(mass, slots, modes, nodes)
                for mode in range(modes):
                    for node in range(held):
                        at = mode * nodes + node
                        place = np.uint64(slots * size + at)
                        here, mass[place] = mass[place], 0.0
                        if here < _NEGLIGIBLE:
                            continue
                        arrives, commanded, is_empty = problem.arrives[slots, node], 0.0, False
                        served = arrives * problem.fresh + (1 - arrives) * stale
                        saving = arrives * (stale - problem.fresh)
                        waits = min_requests * pmf[mode, 0]
                        unasked, paid = advantage[column, slots, mode, node], 0.0
                        for count in range(np.uint64(min_requests), np.uint64(pmf.shape[1])):
                            if unasked + count * saving > 0:
                                commanded += pmf[mode, count]
                                paid += pmf[mode, count] * count * served
                            else:
                                waits += pmf[mode, count]
                                paid += pmf[mode, count] * count * stale
                        cost += here * paid
                        spent, commands = spent + here, commands + here * commanded
                        waited[at] += here * waits
                        sent[place] += here * commanded
                        if problem.is_hidden[slots, node] and not is_tail:
                            waited[at - 1] += here * commanded * (1 - arrives)
                        elif commanded > 0.0:
                            row = slots * nodes + node
                            scatter(problem.failed, row, here * commanded, failed, at - node)
                if not is_empty:
                    _after_requests(moves, waited, mass, slots + 1, held)
            _after_requests(
                moves, failed, reached if is_tail else mass, FAILED if is_tail else 1, nodes
            )
        for at in range(horizon * size):
            here, sent[at] = sent[at], 0.0
            if here > 0.0:
                row = at // size * nodes + at % nodes
                scatter(problem.delivered, row, here, waited, at % size - at % nodes)
                if uses.shape[1]:
                    uses[index, row] += here
        _after_requests(moves, waited, reached, DELIVERED, nodes)
        cost += fee * commands
        totals[index, 0], totals[index, 1], totals[index, 2] = spent, cost, commands
