"""Systems that are given by dense arrays, so that other solvers can read the same problem."""

from dataclasses import dataclass

import numpy as np
import pytest

from eh_aoi_env.systems import System


@dataclass(frozen=True)
class Dense(System):
    moves: tuple  # By (state, action, next state).
    costs: tuple  # By (state, action).
    first: tuple
    shown: tuple  # What is observed of each state.

    @property
    def num_actions(self):
        return len(self.costs[0])

    def start(self, rng):
        return rng.choice(self.first)

    def step(self, state, action, rng):
        return rng.choice(self.moves[state][action]), self.costs[state][action]

    def observe(self, state):
        return (self.shown[state],)


def frozen(values):
    return tuple(map(frozen, values)) if np.ndim(values) else np.asarray(values).item()


@pytest.fixture(scope="session")
def dense():
    def make(moves, costs, first=None, shown=None):
        first = np.eye(len(costs))[0] if first is None else first
        return Dense(*map(frozen, (moves, costs, first, shown or range(len(costs)))))

    return make


@pytest.fixture(scope="session")
def random_arrays():
    """Moves and costs in which every policy comes back to state 0, and action 0 reaches all."""

    def make(seed, states, actions):
        rng = np.random.default_rng(seed)
        shape = (states, actions, states)
        moves = rng.random(shape) ** 3 * (rng.random(shape) < 0.6)
        moves[:, :, 0] += 0.05
        moves[range(states), 0, np.roll(range(states), -1)] += 0.05
        return moves / moves.sum(axis=2, keepdims=True), 1 + 9 * rng.random(shape[:2])

    return make


@pytest.fixture(scope="session")
def linear_programme():
    """The least cost over state-action frequencies, of arms that share a limit on commands."""
    from scipy.linalg import block_diag
    from scipy.optimize import linprog

    def solve(arms, limit):
        blocks, totals, commands = [], [], []
        for moves, costs in arms:
            states, actions = costs.shape
            balance = np.eye(states).repeat(actions, axis=0) - moves.reshape(-1, states)
            blocks.append(np.vstack([balance.T, np.ones(costs.size)]))
            totals += [0] * states + [1]
            commands += [0, *[1] * (actions - 1)] * states
        costs = np.concatenate([costs.ravel() for _, costs in arms])
        return linprog(costs, [commands], [limit], block_diag(*blocks), totals).fun

    return solve
