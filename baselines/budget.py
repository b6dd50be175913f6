"""A policy that meets a budget: at most this long-run share of slots has a command.

A price on commands is a Lagrange multiplier for the budget, and the rate of commands falls as it
rises. Where the rate jumps across the budget, both policies at the jump are optimal for that price.
So is any mixture of them, and the one that meets the budget exactly is the constrained optimum.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np

from eh_aoi_env.arrays import Flags, Observations
from eh_aoi_env.baselines.intervals import half_width
from eh_aoi_env.problem import Problem
from eh_aoi_env.processes.protocol import generator

Solved = TypeVar("Solved")
# From observations, a memory, the episodes that start and a generator, to actions and a memory.
Act = Callable[[Observations, Any, Flags, np.random.Generator], tuple[Any, Any]]
_EPISODES, _SLOTS, _SEED = 256, 1_500, 2**100  # Of a simulated rate. No score has this seed.


def meeting(
    problem: Problem,
    solve: Callable[[float], Solved],
    mix: Callable[[Solved, Solved, float], Solved] | None,
    rate_of: Callable[[Solved], float] | None,
    act: Callable[[Solved], Act],
    price: float,
) -> Solved:
    """The policy that commands most often within the problem's budget.

    Args:
        solve: The policy for a price.
        mix: The policy that follows the first of two with a given probability, if there is one.
        rate_of: A policy's exact rate. Without it, the policy is simulated through `act`.
        price: A first guess.
    """
    limit, is_exact = problem.budget or 1.0, rate_of is not None
    rate_of = rate_of or (lambda policy: _simulated_rate(problem, act(policy)))
    policy_at = cache(solve)  # Solving again could break a tie the other way.

    def is_over(policy: Solved) -> bool:
        return rate_of(policy) > limit + 1e-12

    is_enough = cache(lambda price: not is_over(policy_at(price)))
    if (is_exact or not price) and is_enough(0.0):
        return policy_at(0.0)
    low = high = price or 1.0
    step = 1.03
    while not is_enough(high):
        low, high, step = high, high * step, min(step**2, 100)
    while is_enough(low):
        if low < 1e-9 * (price or 1.0):
            return policy_at(low)
        high, low, step = low, low / step, min(step**2, 100)
    low, high = _bisected(is_enough, low, high, high * (1e-7 if is_exact else 0.03))
    if mix is None:
        return policy_at(high)
    mixed = partial(mix, policy_at(low), policy_at(high))
    return mixed(_bisected(lambda s: is_over(mixed(s)), 0, 1, 1e-9 if is_exact else 0.07)[0])


def _bisected(
    is_above: Callable[[float], bool], low: float, high: float, width: float
) -> tuple[float, float]:
    while high - low > width:
        middle = (low + high) / 2
        low, high = (low, middle) if is_above(middle) else (middle, high)
    return low, high


def _simulated_rate(problem: Problem, act: Act) -> float:
    """The upper end of the 95% interval of a policy's rate of commands."""
    batch, rng = problem.make_batch(_EPISODES), generator(0)
    batch.reset(np.arange(_EPISODES, dtype=np.int64), range(_SEED, _SEED + _EPISODES))
    observations, memory, commands = batch.observe(), None, np.zeros(_EPISODES)
    warmup = min(problem.settling_slots, 2 * _SLOTS)
    for slot in range(warmup + _SLOTS):
        actions, memory = act(observations, memory, np.full(_EPISODES, slot == 0), rng)
        observations = batch.step(np.ravel(actions).astype(np.int64))[0]
        commands += (np.ravel(actions) > 0) * (slot >= warmup) / _SLOTS
    return float(commands.mean()) + half_width(commands)
