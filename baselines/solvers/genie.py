"""The genie-aided problem: an information relaxation of the sensor's POMDP.

After every command, delivered or not, a genie reveals the battery. The controller's belief then
depends only on what was revealed and on the slots since, so the POMDP becomes a finite MDP. A
*node* is a belief that a reveal can leave: by default one of the model's states, known for sure.
After `horizon` slots with no command (the truncation horizon) the state is revealed for free.

The genie only adds information, so the optimum bounds every pBSI policy. With a horizon of 1 the
problem is fully observed. docs/bounds.md has the arguments, also for three ways to reveal less:

- With `hide_losses`, a lost packet reveals nothing while the revealed level is at least 1 and the
  battery can hardly have overflowed since. The level just drops by one.
- In `mode_signals`, a command gives only a noisy signal of the energy's mode.
- In `failure_signals`, a failure gives only a noisy signal of the battery.
"""

from typing import NamedTuple

import numpy as np

from eh_aoi_env import checks
from eh_aoi_env.arrays import Flags, Floats
from eh_aoi_env.baselines.solvers.sparse import Sparse, sparse_rows
from eh_aoi_env.pomdp.sensor import Model

MAX_NODES = 1_000
MAX_STATES = 2e7
MAX_WORK = 2e10
_FEW_STATES = 400
_RARELY_FULL = 0.015
NEGLIGIBLE = 1e-18  # Far under the rounding that the solver allows for.


class GenieProblem(NamedTuple):
    """The problem as compiled code reads it. The nodes are the model's states, then `beliefs`.

    Attributes:
        arrives: At [slots since the reveal, node], the probability that a command delivers.
        delivered, failed: Row `slots · nodes + node` holds the probability of that outcome of a
            command together with each next node.
        truncated: For each node, the distribution of the node revealed at the horizon.
        is_hidden: At [slots, node], whether a loss there reveals nothing.
        request_transitions, request_pmf, stale, command_cost, capacity: As in the `Model`.
        fresh: What a request costs in a slot that delivers.
        beliefs: Shaped (further nodes, states): the distribution of the state at each.
        typical_age: The age at which commands would just use up the harvest.
    """

    arrives: Floats
    delivered: Sparse
    failed: Sparse
    truncated: Sparse
    is_hidden: Flags
    request_transitions: Floats
    request_pmf: Floats
    stale: Floats
    fresh: float
    command_cost: float
    capacity: int
    beliefs: Floats
    typical_age: int


def has_genie_problem(model: Model) -> bool:
    """Whether the model suits this relaxation: it has no clock, and whole units or few states."""
    return model.phases == 1 and (model.modes == model.grain == 1 or model.states <= _FEW_STATES)


def truncation_horizon(model: Model, nodes: int | None = None, stretch: int = 1) -> int:
    """A horizon at which the free reveal hardly matters, or the most that the size limits allow.

    `stretch` asks for that many times the usual length.
    """
    ages, nodes = len(model.stale), (nodes or model.states) * len(model.request_start)
    spacing = slots_per_update(model)
    wanted = min(max(ages + 16, 64, min(4 * spacing, 512)), max(128, 8 * spacing))
    affordable = min(MAX_STATES / (ages * nodes), MAX_WORK / (ages * nodes * model.states**2))
    return max(1, int(min(stretch * wanted, affordable)))


def genie_problem(
    model: Model, horizon: int | None = None, *, hide_losses: bool = False
) -> GenieProblem:
    """The problem for a model without a clock, by default with the full `truncation_horizon`."""
    pmfs = _checked_pmfs(model, horizon or truncation_horizon(model))
    problem = assembled(model, pmfs, *command_outcomes(model, pmfs))
    if hide_losses and model.states == model.capacity + 1 and model.update_energy == 1:
        problem.is_hidden[:, 1:] = pmfs[:-1, :-1, -1] < _RARELY_FULL  # Of an overflow by then.
    return problem


def frozen_problem(model: Model) -> GenieProblem:
    """The problem with no free reveal, in which the harvests stop counting at the maximum age.

    Each state has a twin node, which holds the distribution that the state has by then.
    """
    horizon = min(len(model.stale), max(128, 8 * slots_per_update(model)))
    pmfs = _checked_pmfs(model, horizon)
    frozen = pmfs[min(horizon, len(model.age_costs))]
    pmfs = np.concatenate([pmfs, np.broadcast_to(frozen, pmfs.shape)], axis=1)
    to_twin = np.tile(np.eye(model.states, 2 * model.states, model.states), (2, 1))
    problem = assembled(model, pmfs, *command_outcomes(model, pmfs))
    return problem._replace(truncated=sparse_rows(to_twin))


def state_pmfs(model: Model, beliefs: Floats, horizon: int) -> Floats:
    """The state's distribution at [slots of waiting, node, state], up to the horizon itself."""
    pmfs = np.empty((horizon + 1, model.states + len(beliefs), model.states))
    pmfs[0] = np.vstack([np.eye(model.states), beliefs])
    for slots in range(horizon):
        np.matmul(pmfs[slots], model.waiting, out=pmfs[slots + 1])
    return pmfs


def command_outcomes(model: Model, pmfs: Floats) -> list[Floats]:
    """The probabilities of a delivery and of a failure, each at [slots, node, state left]."""
    leaves = np.eye(model.states)[model.spent]
    return [pmfs[:-1] * share @ leaves for share in (model.arrives, 1 - model.arrives)]


def assembled(model: Model, pmfs: Floats, delivered: Floats, failed: Floats) -> GenieProblem:
    """The problem with these `state_pmfs`, and these outcomes at [slots, node, next node]."""
    return GenieProblem(
        arrives=pmfs[:-1] @ model.arrives,
        delivered=sparse_rows(delivered, NEGLIGIBLE),
        failed=sparse_rows(failed, NEGLIGIBLE),
        truncated=sparse_rows(pmfs[-1], NEGLIGIBLE),
        is_hidden=np.zeros(pmfs[:-1].shape[:2], dtype=np.bool_),
        request_transitions=model.request_transitions,
        request_pmf=model.request_pmf,
        stale=model.stale,
        fresh=float(model.age_costs[0]),
        command_cost=model.command_cost,
        capacity=model.capacity,
        beliefs=pmfs[0, model.states :].copy(),
        typical_age=slots_per_update(model),
    )


def _checked_pmfs(model: Model, horizon: int) -> Floats:
    """`state_pmfs` with no further nodes, if the problem is within the size limits."""
    remedy = "lower battery_capacity or max_age"
    checks.size("battery levels times modes", model.states, MAX_NODES, remedy)
    states = len(model.stale) * horizon * model.states * len(model.request_start)
    checks.size("states", states, MAX_STATES, remedy)
    checks.size("operations per iteration", states * model.states**2, MAX_WORK, remedy)
    return state_pmfs(model, np.empty((0, model.states)), horizon)


def slots_per_update(model: Model) -> int:
    """The slots in which the energy for one update arrives."""
    cells = (model.lowest + model.harvest @ np.arange(model.harvest.shape[2])).mean(axis=0)
    updates = float(model.start @ cells) / (model.grain * model.update_energy)
    return int(1 / max(updates, 1e-9))
