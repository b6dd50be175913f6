"""A lower bound for a partially observed system, from a finite graph of exact beliefs.

**Problem.** The POMDP's least long-run average cost, for policies that see only `observe`.

**Method.** The graph starts with one belief for each state, which is certain of it. A successor
that is not in the graph is written as a mixture of beliefs that are, and a genie tells the agent
which of them holds. Each round solves the graph's MDP, and adds the successors that it meets most.

**Guarantee.** The genie's hints are consistent with Bayes' rule, and an agent may ignore them. So
the graph's optimum is a lower bound after every round: an information relaxation. It is the POMDP's
own optimum once the optimal policy needs no hint.
"""

import time
from typing import NamedTuple

import numpy as np

from eh_aoi_env.baselines.systems.mdp import MDP, mdp_of
from eh_aoi_env.baselines.systems.policy import points_of
from eh_aoi_env.engine.compiling import compiled
from eh_aoi_env.systems.enumeration import Floats, Ints, Split, Tables, tables_of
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


class _Successors(NamedTuple):
    """The beliefs that follow. `rows` is belief · actions + action, and `keys` tells equal ones."""

    rows: Ints
    probabilities: Floats
    observation_of: Ints
    beliefs: Floats
    keys: Ints


def graph_of(system: System, price: float, most: int, seconds: float | None = None) -> Graph:
    """The graph for commands at `price`, of at `most` so many uncertain beliefs.

    With none, the state is in view. With `seconds` it grows for about that long instead, so the
    result depends on the machine.
    """
    deadline, full = time.monotonic() + (seconds or np.inf), mdp_of(system)
    tables, solution = tables_of(system), full.solve(price)
    if not most:
        return Graph(tables, None, full, solution.lower)
    split = tables.split
    (states, actions), hidden = full.costs.shape, split.state_at.shape[1]
    observation_of, beliefs = split.observation_of, np.eye(hidden)[split.hidden_of]
    wanted = np.inf if seconds else min(most, _PER_OBSERVATION * len(split.observations))
    most = states + int(min(wanted, MAX_VALUES / hidden))
    known, values, bounds = solution.action_values, full.guess, [solution.lower]
    numbers = dict(zip(_keys(observation_of, beliefs).tolist(), range(states), strict=True))
    after = _successors(split, full, observation_of, beliefs, 0)
    spare_rounds = 2  # After the graph is full, as a new belief is no hint in its first round.

    while True:
        targets = np.array([numbers.get(key, -1) for key in after.keys.tolist()], np.int64)
        mdp, hinted = _relaxation(split, full, observation_of, beliefs, values, after, targets)
        solution = mdp.solve(price)
        bounds.append(max(bounds[-1], solution.lower))
        weights = solution.frequencies.ravel()[after.rows] * after.probabilities * hinted
        is_settled = len(bounds) > 4 and bounds[-1] - bounds[-4] < _SETTLED * abs(bounds[-1])
        if weights.sum() < _HINTED or is_settled or not spare_rounds or time.monotonic() > deadline:
            return Graph(tables, points_of(observation_of, beliefs), mdp, bounds[-1])
        values = mdp.guess
        spare_rounds -= most - len(beliefs) <= 0.1 * (most - states)

        # Add the likeliest successors, then theirs, and so on, until the round's room is used.
        room = min(max((len(beliefs) - states) // 2, 1_500), most - len(beliefs))
        least = np.sort(weights[weights > 0])[::-1][: max(room // 5, 1)][-1] / 4
        frontier, chosen = after, np.flatnonzero(weights >= 4 * least)
        while room > 0 and len(chosen):
            first, new = len(beliefs), list[int]()
            for each in chosen[np.argsort(-weights[chosen], kind="stable")].tolist():
                if len(new) < room and (key := frontier.keys.item(each)) not in numbers:
                    numbers[key] = first + len(new)
                    new.append(each)
            room, added = room - len(new), (frontier.observation_of[new], frontier.beliefs[new])
            observation_of = np.append(observation_of, added[0])
            beliefs = np.vstack([beliefs, added[1]])
            values = np.append(values, _means(split, *added, values[:states, None]))
            frontier = _successors(split, full, *added, first)
            after = _Successors._make(map(np.concatenate, zip(after, frontier, strict=True)))
            # What would be done with the state in view is a guess at what will be done.
            guesses = _means(split, *added, known)
            is_likely = (guesses == guesses.min(axis=1, keepdims=True)) | (np.arange(actions) == 0)
            by_row = (weights[new, None] * np.where(is_likely, 1.0, 0.05)).ravel()
            weights = by_row[frontier.rows - first * actions] * frontier.probabilities
            chosen = np.flatnonzero(weights >= least)


def _means(split: Split, observation_of: Ints, beliefs: Floats, by_state: Floats) -> Floats:
    """Each belief's mean of the rows `by_state`."""
    return np.asarray(np.einsum("bh,bha->ba", beliefs, by_state[split.state_at[observation_of]]))


def _keys(observation_of: Ints, beliefs: Floats) -> Ints:
    """Equal for equal beliefs."""
    rng = np.random.Generator(np.random.PCG64(0))
    odd = rng.integers(2**62, size=beliefs.shape[1] + 1, dtype=np.int64) * 2 + 1
    return np.asarray(np.rint(beliefs * _SAME).astype(np.int64) @ odd[1:] + observation_of * odd[0])


def _successors(
    split: Split, full: MDP, observation_of: Ints, beliefs: Floats, first: int
) -> _Successors:
    """What follows each action at these beliefs, which are numbered from `first`."""
    from scipy import sparse

    (states, actions), (belief, value) = full.costs.shape, np.nonzero(beliefs)
    entries = beliefs[belief, value], (belief, split.state_at[observation_of[belief], value])
    priors = sparse.csr_array(entries, shape=(len(beliefs), states))
    joint = (sparse.kron(priors, sparse.eye_array(actions), format="csr") @ full.moves).tocoo()
    pairs = np.ravel_multi_index((joint.row, split.observation_of[joint.col]), joint.shape)
    pairs, successor = np.unique(pairs, return_inverse=True)
    (rows, seen), probabilities = np.divmod(pairs, states), np.bincount(successor, joint.data)
    following = np.zeros((len(pairs), beliefs.shape[1]))
    following[successor, split.hidden_of[joint.col]] = joint.data / probabilities[successor]
    keys = _keys(seen, following)
    return _Successors(rows + first * actions, probabilities, seen, following, keys)


def _relaxation(
    split: Split,
    full: MDP,
    observation_of: Ints,
    beliefs: Floats,
    values: Floats,
    after: _Successors,
    targets: Ints,
) -> tuple[MDP, Floats]:
    """The graph's MDP, and for each successor the share of it that a hint replaces."""
    from scipy import sparse

    states, outside = len(full.costs), np.flatnonzero(targets < 0)
    # What not knowing the state costs at each belief. A mixture should keep as much as it can.
    ignorance = values - _means(split, observation_of, beliefs, values[:states, None])[:, 0]
    useful = np.flatnonzero(ignorance > 0)
    useful = useful[np.lexsort((-ignorance[useful], observation_of[useful]))]
    edges = np.searchsorted(observation_of[useful], np.arange(len(split.observations) + 1))
    rest, seen = after.beliefs[outside], after.observation_of[outside]
    shares = _take_components(rest, seen, beliefs[useful], ignorance[useful], edges)
    components, weights = np.append(useful, 0)[shares[0].astype(np.int64)], shares[1]

    inside, (which, value) = np.flatnonzero(targets >= 0), np.nonzero(rest)
    successor = np.concatenate([inside, outside[which], outside.repeat(_COMPONENTS)])
    target = np.concatenate(
        [targets[inside], split.state_at[seen[which], value], components.ravel()]
    )
    share = np.concatenate([np.ones(len(inside)), rest[which, value], weights.ravel()])
    entries = (share * after.probabilities[successor], (after.rows[successor], target))
    moves = sparse.csr_array(entries, shape=(len(beliefs) * full.costs.shape[1], len(beliefs)))
    moves.eliminate_zeros()

    start = np.append(full.start, np.zeros(len(beliefs) - states))
    costs, hinted = _means(split, observation_of, beliefs, full.costs), np.zeros(len(targets))
    hinted[outside] = 1 - weights.max(axis=1, initial=0)
    return MDP(moves, costs, start, values, is_strict=False), hinted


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
