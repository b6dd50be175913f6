"""A system's slot and its Bayes filter, compiled. Both read the tables of `systems.enumeration`."""

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.arrays import Floats, Ints, Singles, Words
from eh_aoi_env.engine import noise
from eh_aoi_env.engine.compiling import compiled
from eh_aoi_env.engine.noise import uniform, word
from eh_aoi_env.systems.enumeration import Outcomes, Split

START = -1  # In place of a state or an observation, before an episode begins.
_NOW = np.uint64(0)


@compiled
def draw(keys: Words, row: int, number: int) -> float:
    """The numbered draw of a row's present slot, from 0 to 1, as `step` makes it."""
    return float(uniform(word(keys[row], _NOW, noise.CHANNEL), np.uint64(number)))


@compiled
def step(
    outcomes: Outcomes,
    shown: Singles,
    rows: NDArray[np.uint32],
    actions: Ints,
    keys: Words,
    states: Ints,
    observations: Singles,
    costs: Floats,
) -> None:
    """Play one slot in these `rows`, and set the last three. `shown` is what each state shows."""
    node, first, bases = np.empty(len(keys), np.int32), np.empty_like(states), np.empty_like(keys)
    drawing, count = np.empty_like(rows), np.uint64(0)
    num_actions, firsts, targets, cost_of, _, roots, nodes = outcomes
    for row in rows:
        state, bases[row] = states[row], word(keys[row], _NOW, noise.CHANNEL)
        listed = np.uint64(0 if state == START else 1 + state * num_actions + actions[row])
        node[row], first[row], drawing[count] = roots[listed], firsts[listed], row
        count += np.uint64(roots[listed] >= 0)
    # All rows go down their trees level by level, so that no branch depends on a draw.
    while count:
        level, count = drawing[:count], np.uint64(0)
        for row in level:
            split = nodes[np.uint32(node[row])]
            is_low = np.int32(uniform(bases[row], split.draw) < split.below)
            following = split.high + is_low * (split.low - split.high)
            node[row], drawing[count] = following, row
            count += np.uint64(following >= 0)
    for row in rows:
        outcome = np.uint64(first[row] + ~node[row])
        states[row], costs[row] = targets[outcome], cost_of[outcome]
    for column in range(shown.shape[1]):
        for row in rows:
            observations[row, column] = shown[np.uint64(states[row]), column]


@compiled
def follow(
    outcomes: Outcomes, split: Split, beliefs: Floats, before: Ints, actions: Ints, now: Ints
) -> Floats:
    """The posteriors at the observations `now`, given those `before` and the `actions` between.

    An observation that cannot follow, as when a wrapper changed the action, gives a uniform one.
    """
    result = np.zeros((len(beliefs), split.state_at.shape[1]))
    for row in range(len(beliefs)):
        for hidden in range(result.shape[1]):
            weight, listed = 1.0 * (hidden == 0), 0
            if before[row] != START:
                weight, state = beliefs[row, hidden], split.state_at[before[row], hidden]
                listed = 1 + state * outcomes.actions + actions[row]
            if weight > 0:
                for outcome in range(outcomes.firsts[listed], outcomes.firsts[listed + 1]):
                    target, mass = outcomes.targets[outcome], outcomes.probabilities[outcome]
                    is_seen = split.observation_of[target] == now[row]
                    result[row, split.hidden_of[target]] += is_seen * weight * mass
        if not result[row].any():
            result[row] = split.state_at[now[row]] >= 0
        result[row] /= result[row].sum()
    return result
