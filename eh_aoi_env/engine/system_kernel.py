"""A system's slot and its Bayes filter, compiled. Both read the tables of `systems.enumeration`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.engine import noise
from eh_aoi_env.engine.compiling import compiled, inlined
from eh_aoi_env.engine.noise import uniform, word
from eh_aoi_env.systems.enumeration import Floats, Ints
from eh_aoi_env.systems.hidden import Split

START = -1  # In place of a state or an observation, before an episode begins.
_NOW = np.uint64(0)


@compiled
def step(
    rows: NDArray[np.uint32],
    actions: Ints,
    num_actions: int,
    keys: NDArray[np.uint64],
    states: Ints,
    roots: NDArray[np.int32],
    nodes: NDArray[np.void],
    firsts: Ints,
    targets: NDArray[np.int32],
    costs: Floats,
    shown: NDArray[np.float32],
    observations: NDArray[np.float32],
    rewards: Floats,
    total_costs: Floats,
    commands: Ints,
) -> None:
    """Play one slot in these `rows`: move their `keys` and `states`, and update the last four."""
    node, first, bases = np.empty(len(keys), np.int32), np.empty_like(states), np.empty_like(keys)
    drawing, count = np.empty_like(rows), np.uint64(0)
    own, draws, uniforms = np.empty_like(keys), np.empty_like(keys), np.empty(len(rows))
    for row in rows:
        state, bases[row] = states[row], word(keys[row], _NOW, noise.CHANNEL)
        listed = np.uint64(len(roots) - 1 if state == START else state * num_actions + actions[row])
        node[row], first[row], drawing[count] = roots[listed], firsts[listed], row
        count += np.uint64(roots[listed] >= 0)
    # All rows go down their trees level by level, so that no branch depends on a draw.
    while count:
        level, count = drawing[:count], np.uint64(0)
        for at in range(len(level)):
            own[at], draws[at] = bases[level[at]], nodes[np.uint32(node[level[at]])].draw
        for at in range(len(level)):  # By itself, this loop vectorises.
            uniforms[at] = uniform(own[at], draws[at])
        for at in range(len(level)):
            row = level[at]
            split = nodes[np.uint32(node[row])]
            is_low = np.int32(uniforms[at] < split.below)
            following = split.high + is_low * (split.low - split.high)
            node[row], drawing[count] = following, row
            count += np.uint64(following >= 0)
    for row in rows:
        outcome = np.uint64(first[row] + ~node[row])
        states[row], rewards[row] = targets[outcome], 0.0 - costs[outcome]
        keys[row] += noise.NEXT_SLOT
        total_costs[row] += costs[outcome]
        commands[row] += actions[row] > 0
    for column in range(shown.shape[1]):
        for row in rows:
            observations[row, column] = shown[np.uint64(states[row]), column]


@inlined
def outcomes_of(split: Any, observation: int, hidden: int, action: int) -> tuple[int, int]:
    """Where the outcomes of `action` in a state begin and end. `START` has one row."""
    rows = len(split.firsts) - 2
    row = rows
    if observation != START:
        row = split.state_at[observation, hidden] * (rows // len(split.hidden_of)) + action
    return split.firsts[row], split.firsts[row + 1]


@compiled
def follow(split: Split, beliefs: Floats, before: Ints, actions: Ints, now: Ints) -> Floats:
    """The posteriors at the observations `now`, given those `before` and the `actions` between.

    An observation that cannot follow, as when a wrapper changed the action, gives a uniform one.
    """
    result = np.zeros((len(beliefs), split.state_at.shape[1]))
    for row in range(len(beliefs)):
        for hidden in range(1 if before[row] == START else result.shape[1]):
            weight = 1.0 if before[row] == START else beliefs[row, hidden]
            if weight > 0:
                first, end = outcomes_of(split, before[row], hidden, actions[row])
                for outcome in range(first, end):
                    target = split.targets[outcome]
                    is_seen = split.observation_of[target] == now[row]
                    mass = is_seen * weight * split.probabilities[outcome]
                    result[row, split.hidden_of[target]] += mass
        if not result[row].any():
            for hidden in range(result.shape[1]):
                result[row, hidden] = split.state_at[now[row], hidden] >= 0
        result[row] /= result[row].sum()
    return result
