"""Ever higher bounds, from problems in which a failure gives only a noisy signal of the battery.

After a failure the controller has a posterior. Any way to write it as a mixture of fixed beliefs
and of certainties is the effect of some signal, so the optimum stays a bound (docs/bounds.md). Each
round adds, as fixed beliefs, the posteriors that hide most where the last policy fails most.
"""

import math
from collections.abc import Iterator

import numpy as np

from eh_aoi_env.arrays import Floats
from eh_aoi_env.baselines.solvers.common import ConvergenceError
from eh_aoi_env.baselines.solvers.genie import assembled, command_outcomes, state_pmfs
from eh_aoi_env.baselines.solvers.relaxation import Relaxed, solve_relaxation
from eh_aoi_env.pomdp.sensor import Model

_MAX_WORK = 3e8  # A round takes a second or two.
_NEW_BELIEFS = (16, 16, 16, 16, 32, 32, 32, 32)
_CANDIDATES = 400
_PIECES = 3
_FAINT = 0.003  # A belief drops such tails, or it would fit into few posteriors.


def signalled_bounds(model: Model, plain: Relaxed) -> Iterator[float]:
    """A bound for each round, until the rounds grow slow. `plain` has the full genie."""
    (ages, horizon), states = plain.advantage.shape[:2], model.states
    solution, beliefs = plain, np.zeros((0, states))
    most_nodes = math.sqrt(_MAX_WORK / (ages * horizon))
    if states + _NEW_BELIEFS[0] > most_nodes:
        return
    failures = command_outcomes(model, state_pmfs(model, beliefs, horizon))[1].reshape(-1, states)
    shares = np.zeros((len(failures), 0))
    for count in _NEW_BELIEFS:
        if states + len(beliefs) + count > most_nodes:
            return
        new = _most_hiding(failures, shares @ _impurity(beliefs), solution.uses(), count)
        if not len(new):
            return
        beliefs = np.vstack([beliefs, new])
        pmfs = state_pmfs(model, beliefs, horizon)
        delivered, failed = command_outcomes(model, pmfs)
        certain, shares = _split(failures := failed.reshape(-1, states), beliefs)
        problem = assembled(model, pmfs, delivered, np.hstack([certain, shares]))
        try:
            solution = solve_relaxation(problem, start=solution)
        except ConvergenceError:
            return
        yield solution.lower


def _impurity(beliefs: Floats) -> Floats:
    """Gini's measure of uncertainty: the probability that two draws from a belief differ."""
    return np.asarray(1 - (beliefs**2).sum(axis=1))


def _fitting(masses: Floats, beliefs: Floats) -> Floats:
    """Roughly the most of each belief that fits under each row of `masses`."""
    most = np.full((len(beliefs), len(masses)), np.inf, np.float32)
    for mass, probs in zip(masses.T.astype(np.float32), beliefs.T, strict=True):
        held = np.flatnonzero(probs)
        most[held] = np.minimum(most[held], mass / probs[held, None].astype(np.float32))
    return np.asarray(most.T, np.float64)


def _split(masses: Floats, beliefs: Floats) -> tuple[Floats, Floats]:
    """Weights of the certainties and of `beliefs` that add up to each row, and hide the most."""
    certain, shares = masses.copy(), np.zeros((len(masses), len(beliefs)))
    for _ in range(_PIECES):
        best = (_fitting(certain, beliefs) * _impurity(beliefs)).argmax(axis=1)
        taken = beliefs[best]
        ratios = np.divide(certain, taken, out=np.full_like(taken, np.inf), where=taken > 0)
        most = ratios.min(axis=1)
        shares[np.arange(len(masses)), best] += most
        certain = np.maximum(certain - most[:, None] * taken, 0.0)
    return certain, shares


def _most_hiding(failures: Floats, hidden: Floats, uses: Floats, count: int) -> Floats:
    """Up to `count` posteriors that would add most to the uncertainty that failures leave."""
    probs = np.maximum(failures.sum(axis=1), 1e-300)
    posteriors, weights, left = failures / probs[:, None], uses * probs, hidden / probs
    lost = weights * (_impurity(posteriors) - left) * posteriors.any(axis=1)
    rows = np.argsort(-lost, kind="stable")[: min(_CANDIDATES, np.sum(lost > 0))]
    posteriors, weights, left = posteriors[rows], weights[rows], left[rows]
    candidates = posteriors * (posteriors > _FAINT * posteriors.max(axis=1, keepdims=True))
    candidates /= candidates.sum(axis=1, keepdims=True)
    leaves, chosen = _fitting(posteriors, candidates) * _impurity(candidates), []
    for _ in range(count):
        gains = weights @ np.maximum(leaves - left[:, None] - 1e-6, 0.0)
        if not gains.any():
            break
        chosen.append(gains.argmax())
        left = np.maximum(left, leaves[:, chosen[-1]])
    return np.asarray(candidates[chosen])
