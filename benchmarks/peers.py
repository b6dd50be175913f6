"""What our speed is set beside: a third-party solver, a user's own loop, and a bare loop."""

import time

import mdpsolver
import numba
import numpy as np

from eh_aoi_env import Scenario
from eh_aoi_env.baselines import all_seen_problem


class EbsiModel:
    """The problem with the true battery in view, as mdpsolver takes it."""

    def __init__(self, scenario: Scenario) -> None:
        problem = all_seen_problem(scenario)
        rows = [matrix.tolil() for matrix in problem.transitions]
        self.rewards = (-problem.costs).tolist()
        self.columns = [list(pair) for pair in zip(*(each.rows for each in rows), strict=True)]
        self.probs = [list(pair) for pair in zip(*(each.data for each in rows), strict=True)]
        self.shape = (-1, scenario.battery_capacity + 1, scenario.max_age)
        self.seconds = 0.0

    def solve(self, tolerance: float, clock=time.perf_counter) -> list[int]:
        """mdpsolver's policy. `seconds` is the time of its solve alone, without the set-up."""
        model = mdpsolver.model()
        model.mdp(rewards=self.rewards, tranMatProbs=self.probs, tranMatColumns=self.columns)
        started = clock()
        model.solve(criterion="average", tolerance=tolerance)
        self.seconds = clock() - started
        return model.getPolicy()

    def decisions(self, policy: list[int]) -> np.ndarray:
        """The policy at [request, battery, age − 1]."""
        return np.reshape(policy, self.shape)


def own_loop(policy, env, episodes: int, slots: int) -> float:
    """The cost of `policy`, as a user would work it out."""
    total = 0.0
    for seed in range(episodes):
        observation, _ = env.reset(seed=seed)
        for _ in range(slots):
            observation, reward, _, _, _ = env.step(policy(observation))
            total -= reward
    return total / (episodes * slots)


class BareLoop:
    """The limit of a vector step: it reads the actions and fills the same fresh arrays."""

    def reset(self) -> None:
        """There is no state."""

    def step(self, actions: np.ndarray) -> tuple:
        """Results that are only copies of the actions."""
        count = len(actions)
        seen, rewards = np.empty((count, 5), np.float32), np.empty(count)
        info = {"delivered": np.empty(count, bool), "_delivered": np.ones(count, bool)}
        _write(actions, seen.ravel(), rewards, info["delivered"])
        return seen, rewards, np.zeros(count, bool), np.zeros(count, bool), info


@numba.njit
def _write(actions, seen, rewards, delivered):
    for row in range(len(actions)):
        rewards[row] = np.int32(actions[row])
    for row in range(len(actions)):
        delivered[row] = actions[row]
    for index in range(len(seen)):
        seen[index] = np.int32(index)
