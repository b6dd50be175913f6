"""The genie-aided problem in which a command gives only a noisy signal of the energy's mode.

The signal moves the posterior of that mode to a point of a grid, whose spokes run from each
certainty to the stationary distribution. Any way to write the posterior as a mixture of such points
is the effect of some signal, so the optimum stays a bound (docs/bounds.md). The points lie closest
near the certainties, since commands mostly come long before the mode is forgotten.
"""

import numpy as np

from eh_aoi_env.arrays import Floats
from eh_aoi_env.baselines.solvers import genie
from eh_aoi_env.baselines.solvers.sparse import sparse_rows, stacked
from eh_aoi_env.pomdp.chains import paired
from eh_aoi_env.pomdp.sensor import Model

_MAX_STEPS = 8
_MAX_WORK = 2e7


def signal_steps(model: Model) -> int:
    """The steps along a spoke that are quick to solve, or 0 if none are or no mode is hidden."""
    modes = model.modes // model.channel_modes
    for steps in range(_MAX_STEPS if modes > 1 else 0, 0, -1):
        nodes = (modes * steps + 1) * model.states // modes
        work = (nodes * len(model.request_start)) ** 2 * len(model.stale)
        if work <= _MAX_WORK and nodes <= genie.MAX_NODES:
            return steps
    return 0


def signalled_problem(model: Model, steps: int) -> genie.GenieProblem:
    """The problem with a grid of this many `steps`."""
    stationary = model.start.reshape(-1, model.channel_modes).sum(axis=1)
    positions, certain = np.linspace(0, 1, steps + 1) ** 2, np.eye(len(stationary))
    grid = np.vstack([*(certain + (stationary - certain) * p for p in positions[:-1]), stationary])
    nodes = paired(grid, np.eye(model.states // len(stationary)))
    # The free reveal tells the mode outright, so it must come later than usual.
    horizon = genie.truncation_horizon(model, len(nodes), stretch=2)
    pmfs = genie.state_pmfs(model, nodes[model.states :], horizon)
    outcomes = genie.command_outcomes(model, pmfs)
    delivered, failed = (
        stacked([sparse_rows(_split(one, stationary, positions), genie.NEGLIGIBLE) for one in each])
        for each in outcomes
    )
    return genie.assembled(model, pmfs, *outcomes)._replace(delivered=delivered, failed=failed)


def _split(outcome: Floats, stationary: Floats, positions: Floats) -> Floats:
    """Turn each row of masses by state into masses by node, which average to it.

    A posterior is a share of the stationary distribution plus certainties. So it is a mixture of
    the points at that share along the spokes, and each lies between two of the grid's `positions`.
    """
    joint = outcome.reshape(len(outcome), len(stationary), -1)
    total = joint.sum(axis=1, keepdims=True)
    common = (joint / np.maximum(stationary, 1e-300)[:, None]).min(axis=1, keepdims=True)
    rest = np.maximum(joint - common * stationary[:, None], 0.0)
    spare = rest.sum(axis=1, keepdims=True)
    by_spoke = np.where(spare > 0, rest / np.maximum(spare, 1e-300), 1 / len(stationary)) * total
    share = common / np.maximum(total, 1e-300)
    points = [by_spoke * np.interp(share, positions, peak) for peak in np.eye(len(positions))]
    points[-1] = points[-1].sum(axis=1, keepdims=True)
    return np.concatenate(points, axis=1).reshape(len(outcome), -1)
