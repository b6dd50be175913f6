"""A lower bound for a partially observed system, from a finite graph of exact beliefs.

**Problem.** The POMDP's least long-run average cost, for policies that see only `observe`.

**Method.** The graph starts with one belief for each state, which is certain of it. A successor
that is not in the graph is written as a mixture of beliefs that are, and a genie tells the agent
which of them holds. Each round solves the graph's MDP, and adds the successors that it meets most.

**Guarantee.** The genie's hints are consistent with Bayes' rule, and an agent may ignore them. So
the graph's optimum is a lower bound after every round: an information relaxation. It is the POMDP's
own optimum once the optimal policy needs no hint.
"""

import itertools
import time
from typing import Any, NamedTuple

import numpy as np
import scipy  # It loads each of its parts on first use.

from eh_aoi_env.arrays import Floats, Ints
from eh_aoi_env.baselines.systems.mdp import MDP, Matrix, mdp_of
from eh_aoi_env.baselines.systems.policy import points_of
from eh_aoi_env.engine.compiling import compiled
from eh_aoi_env.systems.enumeration import Split, Tables, tables_of
from eh_aoi_env.systems.system import System

MAX_VALUES = 2e7  # Beliefs times hidden values.
_HINTED = 1e-6  # The share of slots with a hint at which the graph is complete enough.
_SETTLED = 1e-5  # The relative gain of three rounds at which it is, too.
_PER_OBSERVATION = 2_000  # On average. Those of one observation are searched one by one.
_COMPONENTS = 3  # The uncertain beliefs in a mixture.
_SAME = 1e10  # Beliefs that agree to one part in this are one.


class Graph(NamedTuple):
    """Beliefs, and the MDP on them. The first are the certain ones, in the order of the states.

    Attributes:
        points: The `points_of` the beliefs, or `None` if the state is in view.
        lower: The best bound of any round, at the price that the graph was grown for.
    """

    tables: Tables
    points: Floats | None
    mdp: MDP
    lower: float


def graph_of(system: System, price: float, most: int, seconds: float | None = None) -> Graph:
    """The graph for commands at `price`, of at `most` so many uncertain beliefs.

    With none, the state is in view. With `seconds` it grows for about that long instead, so the
    result depends on the machine.
    """
    deadline, full = time.monotonic() + (seconds or np.inf), mdp_of(system)
    tables, solution = tables_of(system), full.solve(price)
    if not most:
        return Graph(tables, None, full, solution.lower)
    split, (states, actions) = tables.split, full.costs.shape
    wanted = np.inf if seconds else min(most, _PER_OBSERVATION * len(split.observations))
    most = states + int(min(wanted, MAX_VALUES / split.state_at.shape[1]))
    known, values, bounds = solution.action_values, full.guess, [solution.lower]
    beliefs: Any = scipy.sparse.eye_array(states, format="csr")  # Rows are pmfs of the state.
    numbers = dict(zip(_keys(beliefs), itertools.count()))
    spare_rounds = 2  # After the graph is full, as a new belief is no hint in its first round.

    while True:
        reach, after = _successors(split, full, beliefs)
        keys, start = _keys(after), np.pad(full.start, (0, len(numbers) - states))
        targets = np.array([numbers.get(key, -1) for key in keys], np.int64)
        mixtures, hinted = _mixtures(split, beliefs, values, after, targets)
        mdp = MDP(reach @ mixtures, beliefs @ full.costs, start, is_strict=False)
        mdp.guess = values
        solution = mdp.solve(price)
        bounds.append(max(bounds[-1], solution.lower))
        weights = solution.frequencies.ravel() @ reach * hinted
        is_settled = len(bounds) > 4 and bounds[-1] - bounds[-4] < _SETTLED * abs(bounds[-1])
        if weights.sum() < _HINTED or is_settled or not spare_rounds or time.monotonic() > deadline:
            return Graph(tables, points_of(*_by_observation(split, beliefs)), mdp, bounds[-1])
        spare_rounds -= most - len(numbers) <= 0.1 * (most - states)

        # Add the likeliest successors, then theirs, and so on, until the round's room is used.
        room = min(max((len(numbers) - states) // 2, 1_500), most - len(numbers))
        least = np.sort(weights[weights > 0])[::-1][: max(room // 5, 1)][-1] / 4
        values, chosen = mdp.guess, np.flatnonzero(weights >= 4 * least)
        while room > 0 and len(chosen):
            new: list[int] = []
            for each in chosen[np.argsort(-weights[chosen], kind="stable")].tolist():
                if len(new) < room and keys[each] not in numbers:
                    numbers[keys[each]] = len(numbers)
                    new.append(each)
            room, added = room - len(new), after[new]
            beliefs = scipy.sparse.vstack([beliefs, added])
            values = np.append(values, added @ values[:states])
            reach, after = _successors(split, full, added)
            # What would be done with the state in view is a guess at what will be done.
            guesses = added @ known
            is_likely = (guesses == guesses.min(axis=1, keepdims=True)) | (np.arange(actions) == 0)
            weights = (weights[new, None] * np.where(is_likely, 1.0, 0.05)).ravel() @ reach
            keys, chosen = _keys(after), np.flatnonzero(weights >= least)


def _keys(beliefs: Matrix) -> list[int]:
    """Equal for equal beliefs."""
    odd = np.random.default_rng(0).integers(2**62, size=beliefs.shape[1], dtype=np.uint64) * 2 + 1
    return list(((beliefs * _SAME).rint().astype(np.uint64) @ odd).tolist())


def _by_observation(split: Split, beliefs: Matrix) -> tuple[Ints, Floats]:
    """Each belief as its observation's number, and a pmf of the hidden values."""
    entries, pmfs = beliefs.tocoo(), np.zeros((beliefs.shape[0], split.state_at.shape[1]))
    pmfs[entries.row, split.hidden_of[entries.col]] = entries.data
    return split.observation_of[beliefs.indices[beliefs.indptr[:-1]]], pmfs


def _successors(split: Split, full: MDP, beliefs: Matrix) -> tuple[Matrix, Matrix]:
    """The probability of each belief that follows, by belief · actions + action, and those."""
    joint = (scipy.sparse.kron(beliefs, np.eye(full.costs.shape[1]), "csr") @ full.moves).tocoo()
    pairs = np.ravel_multi_index((joint.row, split.observation_of[joint.col]), joint.shape)
    pairs, successor = np.unique(pairs, return_inverse=True)
    shape = joint.shape[0], len(pairs)
    reach = scipy.sparse.csr_array((joint.data, (joint.row, successor)), shape)
    posteriors = (joint.data / reach.data[successor], (successor, joint.col))
    return reach, scipy.sparse.csr_array(posteriors, (len(pairs), joint.shape[1]))


def _mixtures(
    split: Split, beliefs: Matrix, values: Floats, after: Matrix, targets: Ints
) -> tuple[Matrix, Floats]:
    """Each successor as a mixture of the graph's beliefs, and the share that a hint replaces."""
    inside, outside = np.flatnonzero(targets >= 0), np.flatnonzero(targets < 0)
    observation_of, pmfs = _by_observation(split, beliefs)
    seen, rest = _by_observation(split, after[outside])
    # What not knowing the state costs at each belief. A mixture should keep as much as it can.
    ignorance = values - beliefs @ values[: beliefs.shape[1]]
    useful = np.flatnonzero(ignorance > 0)
    useful = useful[np.lexsort((-ignorance[useful], observation_of[useful]))]
    edges = np.searchsorted(observation_of[useful], np.arange(len(split.observations) + 1))
    taken, weights = _take_components(rest, seen, pmfs[useful], ignorance[useful], edges)
    components, (which, value) = np.append(useful, 0)[taken.astype(np.int64)], np.nonzero(rest)

    rows = np.concatenate([inside, outside[which], outside.repeat(_COMPONENTS)])
    ends = np.concatenate([targets[inside], split.state_at[seen[which], value], components.ravel()])
    shares = np.concatenate([np.ones(len(inside)), rest[which, value], weights.ravel()])
    hinted: Any = np.bincount(outside, 1 - weights.max(axis=1, initial=0), len(targets))
    return scipy.sparse.csr_array((shares, (rows, ends)), (len(targets), len(values))), hinted


@compiled
def _take_components(
    rest: Floats, seen: Ints, beliefs: Floats, ignorance: Floats, edges: Ints
) -> Floats:
    """Take from each row of `rest` the multiples of `beliefs` that keep the most `ignorance`.

    The beliefs of observation o lie from `edges[o]` on, the most ignorant first. Returns which were
    taken and their weights, shaped (2, rows, components).
    """
    taken = np.zeros((2, len(rest), _COMPONENTS))
    for row in range(len(rest)):
        left = 1.0
        for component in range(_COMPONENTS):
            best, best_weight, kept = -1, 0.0, 0.0
            for belief in range(edges[seen[row]], edges[seen[row] + 1]):
                weight, needed = left, kept / ignorance[belief]
                if weight <= needed:
                    break
                for value in range(rest.shape[1]):
                    if weight * beliefs[belief, value] > rest[row, value]:
                        weight = rest[row, value] / beliefs[belief, value]
                        if weight <= needed:
                            break
                if weight > needed:
                    best, best_weight, kept = belief, weight, weight * ignorance[belief]
            if best < 0:
                break
            taken[0, row, component], taken[1, row, component] = best, best_weight
            left -= best_weight
            for value in range(rest.shape[1]):
                rest[row, value] = max(rest[row, value] - best_weight * beliefs[best, value], 0.0)
    return taken
