"""A sensor's fully observed MDP, as sparse matrices for any MDP solver."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.arrays import Floats
from eh_aoi_env.pomdp.sensor import has_finite_model, model_of
from eh_aoi_env.scenario import Scenario

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MAX_TRANSITIONS = 5e7
LABELS = ("request", "battery", "age", "energy_mode", "request_mode", "channel_mode", "fraction")


class AllSeenProblem(NamedTuple):
    """An average-cost MDP. Action 0 waits, and action 1 commands.

    Attributes:
        transitions: For each action, the matrix whose row i is the pmf of the state after i.
        costs: Entry (state, action) is the slot's expected cost.
        states: A record for each state, with the columns of `observation="state"` as its fields.
            The age stops at the maximum, which changes no cost.
    """

    transitions: tuple["csr_array", ...]
    costs: Floats
    states: NDArray[np.void]


def all_seen_problem(scenario: Scenario) -> AllSeenProblem:
    """The built-in sensor's MDP, with every hidden mode in view. See `kinds.all_seen_problem`."""
    from scipy import sparse

    if not isinstance(scenario, Scenario):
        raise ValueError(f"all_seen_problem takes one sensor's Scenario, got {scenario!r}")
    model = model_of(scenario) if has_finite_model(scenario) else None
    if model is None or not model.is_exact or model.phases > 1:
        raise ValueError(
            "only i.i.d. and Markov processes, with harvests in whole units or simple fractions "
            "and with no ranges, make a finite problem: scenario.iid is the nearest"
        )
    ages = len(model.age_costs)
    request_mode, count = np.nonzero(model.request_pmf)
    entries = 3 * ages * len(count) ** 2 * model.states * model.modes * model.harvest.shape[2]
    checks.size("transitions", entries, MAX_TRANSITIONS, "lower battery_capacity or max_age")

    asking = model.request_transitions[np.ix_(request_mode, request_mode)]
    asking = asking * model.request_pmf[request_mode, count]
    waiting = sparse.csr_array(model.waiting)
    delivered = sparse.diags_array(model.arrives) @ waiting[model.spent]
    failed = sparse.diags_array(1 - model.arrives) @ waiting[model.spent]
    ones, columns = np.ones(ages), np.arange(ages)
    older = sparse.csr_array((ones, (columns, np.minimum(columns + 1, ages - 1))), (ages, ages))
    fresh = sparse.csr_array((ones, (columns, 0 * columns)), (ages, ages))
    by_action = (
        sparse.kron(waiting, older),
        sparse.kron(failed, older) + sparse.kron(delivered, fresh),
    )
    wait, command = (sparse.csr_array(sparse.kron(asking, each)) for each in by_action)
    wait.eliminate_zeros()
    command.eliminate_zeros()

    asked, state, column = np.indices((len(count), model.states, ages)).reshape(3, -1)
    stale = count[asked] * model.stale[column]
    saved = model.arrives[state] * (stale - count[asked] * model.age_costs[0])
    energy_mode, channel_mode = np.divmod(state // model.cells, model.channel_modes)
    labels = [count[asked], model.battery[state], column + 1, energy_mode, request_mode[asked]]
    labels += [channel_mode, state % model.grain / model.grain]
    return AllSeenProblem(
        (wait, command),
        np.column_stack([stale, stale - saved + model.command_cost]),
        np.rec.fromarrays(labels, names=LABELS),  # type: ignore[call-overload]
    )
