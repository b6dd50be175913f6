"""Ever higher bounds, from relaxations in which a failure gives only a hint of the battery.

After a failure the node has a posterior. Any way to write it as a mixture of fixed beliefs and of
certainties is the effect of some signal, so the optimum stays a bound (docs/bounds.md). Each round
adds, as fixed beliefs, the posteriors that hide most where the last round's policy fails most.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from eh_aoi_env.baselines.solvers.common import ConvergenceError, Floats
from eh_aoi_env.baselines.solvers.relaxation import Relaxed, solve_relaxation
from eh_aoi_env.baselines.solvers.reveals import failures_of, laws_among, reveals_among
from eh_aoi_env.pomdp.sensor import Model

_MAX_WORK = 3e8  # A round takes a second or two.
_NEW_BELIEFS = (16, 16, 16, 16, 32, 32, 32, 32)
_CANDIDATES = 400
_PIECES = 3
_FAINT = 0.003  # A belief drops such tails, or it would fit into few posteriors.


def hinted_bounds(model: Model, plain: Relaxed) -> Iterator[float]:
    """A bound for each round, until the rounds grow slow. `plain` reveals the battery."""
    (ages, patience), states = plain.advantage.shape[:2], model.states
    solution, beliefs = plain, np.zeros((0, states))
    most_nodes = math.sqrt(_MAX_WORK / (ages * patience))
    if states + _NEW_BELIEFS[0] > most_nodes:
        return
    failures = failures_of(model, laws_among(model, beliefs, patience))
    shares = np.zeros((len(failures), 0))
    for count in _NEW_BELIEFS:
        if states + len(beliefs) + count > most_nodes:
            return
        new = _most_hiding(failures, shares @ _doubt(beliefs), solution.uses(), count)
        if not len(new):
            return
        beliefs = np.vstack([beliefs, new])
        laws = laws_among(model, beliefs, patience)
        failures = failures_of(model, laws)
        certain, shares = _split(failures, beliefs)
        problem = reveals_among(model, laws, np.hstack([certain, shares]))
        guess = solution.advantage[..., :states].clip(-1e300) @ new.T
        start = replace(solution, advantage=np.concatenate([solution.advantage, guess], axis=3))
        try:
            solution = solve_relaxation(problem, start=start)
        except ConvergenceError:
            return
        yield solution.lower


def _doubt(beliefs: Floats) -> Floats:
    """The chance that two draws from a belief differ."""
    return np.asarray(1 - (beliefs**2).sum(axis=1))


def _fitting(masses: Floats, beliefs: Floats) -> Floats:
    """Roughly the most of each belief that fits under each row of `masses`."""
    most = np.full((len(beliefs), len(masses)), np.inf, np.float32)
    for mass, chances in zip(masses.T.astype(np.float32), beliefs.T, strict=True):
        held = np.flatnonzero(chances)
        most[held] = np.minimum(most[held], mass / chances[held, None].astype(np.float32))
    return np.asarray(most.T, np.float64)


def _split(masses: Floats, beliefs: Floats) -> tuple[Floats, Floats]:
    """Weights of the certainties and of `beliefs` that add up to each row, with much doubt left."""
    certain, shares = masses.copy(), np.zeros((len(masses), len(beliefs)))
    for _ in range(_PIECES):
        best = (_fitting(certain, beliefs) * _doubt(beliefs)).argmax(axis=1)
        taken = beliefs[best]
        most = np.divide(certain, taken, out=np.full_like(taken, np.inf), where=taken > 0).min(
            axis=1
        )
        shares[np.arange(len(masses)), best] += most
        certain = np.maximum(certain - most[:, None] * taken, 0.0)
    return certain, shares


def _most_hiding(failures: Floats, hidden: Floats, uses: Floats, count: int) -> Floats:
    """Up to `count` posteriors that would add most to the doubt that failures leave."""
    chances = np.maximum(failures.sum(axis=1), 1e-300)
    posteriors, weights, left = failures / chances[:, None], uses * chances, hidden / chances
    lost = weights * (_doubt(posteriors) - left) * posteriors.any(axis=1)
    rows = np.argsort(-lost, kind="stable")[: min(_CANDIDATES, np.sum(lost > 0))]
    posteriors, weights, left = posteriors[rows], weights[rows], left[rows]
    candidates = posteriors * (posteriors > _FAINT * posteriors.max(axis=1, keepdims=True))
    candidates /= candidates.sum(axis=1, keepdims=True)
    leaves, chosen = _fitting(posteriors, candidates) * _doubt(candidates), []
    for _ in range(count):
        gains = weights @ np.maximum(leaves - left[:, None] - 1e-6, 0.0)
        if not gains.any():
            break
        chosen.append(gains.argmax())
        left = np.maximum(left, leaves[:, chosen[-1]])
    return np.asarray(candidates[chosen])
