"""The relaxed problem in which every command, delivered or not, reveals the battery.

What the node knows is then a *node* and the slots since it was revealed. A node is a battery cell
with a belief about the modes. By default the modes are revealed too, and the nodes are the model's
states. After `patience` slots with no command the state is revealed for free. Each gift only adds
information, so the optimum bounds every pBSI policy. With a patience of 1 everything is in view.
docs/bounds.md has the arguments, also for the two ways to give less away:

- With `hide_losses`, a lost packet reveals nothing while the revealed level is at least 1 and the
  battery has hardly any chance of having overflowed since. The level just drops by one.
- With `steps`, a command does not reveal the energy's mode, but only a hint of it, which moves the
  posterior to a point of a grid.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.baselines.solvers.common import Floats
from eh_aoi_env.baselines.solvers.sparse import Sparse, sparse_rows
from eh_aoi_env.pomdp.chains import paired
from eh_aoi_env.pomdp.sensor import Model

MAX_NODES = 1_000
MAX_STATES = 2e7
MAX_WORK = 2e10
_FEW_STATES = 400
_HINT_WORK = 1e7
_RARELY_FULL = 0.015
_NEGLIGIBLE = 1e-18  # Far under the rounding that the solver allows for.


class Reveals(NamedTuple):
    """Row `slots · nodes + node` of `delivered` and `failed` holds the nodes that follow."""

    arrives: Floats  # (patience, nodes): the chance that a command brings a delivery
    delivered: Sparse
    failed: Sparse
    looked: Sparse  # A row for each node: where the free look leads.
    is_hidden: NDArray[np.bool_]  # (patience, nodes): whether a loss there reveals nothing
    request_transitions: Floats
    request_law: Floats
    stale: Floats
    fresh: float
    command_cost: float
    grid: Floats  # The belief about the energy's mode at each point of the grid.
    capacity: int
    typical_age: int  # At which commands would just use up the harvest.


def has_reveals(model: Model) -> bool:
    """Whether the model suits this relaxation: it has no clock, and whole units or few states."""
    return model.phases == 1 and (model.modes == model.grain == 1 or model.states <= _FEW_STATES)


def hint_steps(model: Model) -> int:
    """The finest grid of hints that is quick to solve, or 0 if there is none or no mode to hide."""
    affordable = (
        steps
        for steps in range(4, 0, -1)
        if (_nodes(model, steps) * len(model.request_start)) ** 2 * len(model.stale) <= _HINT_WORK
        and _nodes(model, steps) <= MAX_NODES
    )
    return next(affordable, 0) if model.modes > model.channel_modes else 0


def _nodes(model: Model, steps: int) -> int:
    modes = model.modes // model.channel_modes
    return (modes * steps + 1 if steps else modes) * model.channel_modes * model.cells


def full_patience(model: Model, nodes: int | None = None) -> int:
    """A patience at which free looks hardly matter, or the most that the size limits allow."""
    ages, nodes = len(model.stale), (nodes or model.states) * len(model.request_start)
    spacing = slots_per_update(model)
    wanted = min(max(ages + 16, 64, min(4 * spacing, 512)), max(128, 8 * spacing))
    affordable = min(MAX_STATES / (ages * nodes), MAX_WORK / (ages * nodes * model.states**2))
    return max(1, int(min(wanted, affordable)))


def reveals_of(
    model: Model, patience: int | None = None, *, hide_losses: bool = False, steps: int = 0
) -> Reveals:
    """The problem for a model without a clock, by default with the full patience."""
    energy_start = model.start.reshape(-1, model.channel_modes).sum(axis=1)
    nodes = _nodes(model, steps)
    patience = patience or full_patience(model, nodes)
    _check_size(model, patience, nodes)
    grid = _grid(energy_start, steps)
    laws = _laws(model, paired(grid, np.eye(model.states // len(energy_start))), patience)

    is_hidden = np.zeros((patience, nodes), dtype=np.bool_)
    if hide_losses and model.states == model.capacity + 1 and model.update_energy == 1:
        is_hidden[:, 1:] = laws[:-1, :-1, -1] < _RARELY_FULL  # The chance of an overflow by then.
    delivered, failed = _outcomes(model, laws[:-1])
    if steps:
        delivered, failed = (_hinted(each, energy_start, steps) for each in (delivered, failed))
    arrives = laws[:-1] @ model.arrives
    return _assembled(model, arrives, delivered, failed, laws[-1], is_hidden, grid)


def frozen_reveals(model: Model) -> Reveals:
    """The problem with no free look, in which the harvests stop counting at the maximum age.

    Each state has a twin node, which holds the law that the state has by then.
    """
    patience = min(len(model.stale), max(128, 8 * slots_per_update(model)))
    _check_size(model, patience, model.states)
    laws = _laws(model, np.eye(model.states), patience)
    frozen = laws[min(patience, len(model.age_costs))]
    both = np.concatenate([laws[:-1], np.broadcast_to(frozen, laws[:-1].shape)], axis=1)
    outcomes = _outcomes(model, both)
    to_twin = np.tile(np.eye(model.states, 2 * model.states, model.states), (2, 1))
    is_hidden = np.zeros(both.shape[:2], dtype=np.bool_)
    return _assembled(model, both @ model.arrives, *outcomes, to_twin, is_hidden, np.ones((1, 1)))


def laws_among(model: Model, beliefs: Floats, patience: int) -> Floats:
    """The law of the state at [slots, node], where the nodes are the states and then `beliefs`."""
    return _laws(model, np.vstack([np.eye(model.states), beliefs]), patience)


def failures_of(model: Model, laws: Floats) -> Floats:
    """The chance of a failure with each state left, by slots and node of `laws_among`."""
    return _outcomes(model, laws[:-1])[1].reshape(-1, model.states)


def reveals_among(model: Model, laws: Floats, failed: Floats) -> Reveals:
    """The problem on the nodes of `laws_among`. Only `failed` leads to its beliefs."""
    arrives, as_nodes = laws[:-1] @ model.arrives, np.eye(model.states, laws.shape[1])
    delivered, looked = _outcomes(model, laws[:-1])[0] @ as_nodes, laws[-1] @ as_nodes
    is_hidden = np.zeros(arrives.shape, dtype=np.bool_)
    return _assembled(model, arrives, delivered, failed, looked, is_hidden, np.ones((1, 1)))


def _check_size(model: Model, patience: int, nodes: int) -> None:
    remedy = "lower battery_capacity or max_age"
    checks.size("battery levels times modes", nodes, MAX_NODES, remedy)
    states = len(model.stale) * patience * nodes * len(model.request_start)
    checks.size("states", states, MAX_STATES, remedy)
    checks.size("operations per iteration", states * model.states**2, MAX_WORK, remedy)


def slots_per_update(model: Model) -> int:
    """The slots in which the energy for one update arrives."""
    cells = (model.lowest + model.harvest @ np.arange(model.harvest.shape[2])).mean(axis=0)
    updates = float(model.start @ cells) / (model.grain * model.update_energy)
    return int(1 / max(updates, 1e-9))


def _laws(model: Model, beliefs: Floats, patience: int) -> Floats:
    """The law of the state, at [slots, node, state]."""
    laws = np.empty((patience + 1, *beliefs.shape))
    laws[0] = beliefs
    for slots in range(patience):
        np.matmul(laws[slots], model.waiting, out=laws[slots + 1])
    return laws


def _outcomes(model: Model, laws: Floats) -> tuple[Floats, Floats]:
    """The chance of a delivery, and of a failure, together with each state that is left."""
    leaves = np.eye(model.states)[model.spent]
    return laws * model.arrives @ leaves, laws * (1 - model.arrives) @ leaves


def _grid(stationary: Floats, steps: int) -> Floats:
    """Beliefs: certainties, then points in `steps` from each to `stationary`, and that law."""
    certain = np.eye(len(stationary))
    spokes = [certain + (stationary - certain) * step / steps for step in range(1, steps)]
    return np.vstack([certain, *spokes, *[stationary] * bool(steps)])


def _hinted(outcome: Floats, stationary: Floats, steps: int) -> Floats:
    """Split each posterior of the energy's mode into points of `_grid` that average to it.

    A posterior is a share of the stationary law plus certainties. So it is a mixture of the points
    at that share along the spokes, and each of those lies between two points of the grid.
    """
    joint = outcome.reshape(*outcome.shape[:2], len(stationary), -1)
    total = joint.sum(axis=2, keepdims=True)
    common = (joint / np.maximum(stationary, 1e-300)[:, None]).min(axis=2, keepdims=True)
    rest = np.maximum(joint - common * stationary[:, None], 0.0)
    spare = rest.sum(axis=2, keepdims=True)
    by_spoke = np.where(spare > 0, rest / np.maximum(spare, 1e-300), 1 / len(stationary)) * total
    position = steps * np.minimum(common / np.maximum(total, 1e-300), 1.0)
    points = [by_spoke * np.maximum(1 - abs(position - step), 0.0) for step in range(steps + 1)]
    points[-1] = points[-1].sum(axis=2, keepdims=True)
    return np.concatenate(points, axis=2).reshape(*outcome.shape[:2], -1)


def _assembled(
    model: Model,
    arrives: Floats,
    delivered: Floats,
    failed: Floats,
    looked: Floats,
    is_hidden: NDArray[np.bool_],
    grid: Floats,
) -> Reveals:
    return Reveals(
        arrives,
        sparse_rows(delivered, _NEGLIGIBLE),
        sparse_rows(failed, _NEGLIGIBLE),
        sparse_rows(looked, _NEGLIGIBLE),
        is_hidden,
        model.request_transitions,
        model.request_law,
        model.stale,
        float(model.age_costs[0]),
        model.command_cost,
        grid,
        model.capacity,
        slots_per_update(model),
    )
