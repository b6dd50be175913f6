"""The speed, size and optimality gaps of systems: the figures of docs/systems.md.

Times are CPU seconds, with the kernels compiled. The exit status is 1 if a "must" is missed.
"""

import argparse
import resource
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from choosing import chosen

from eh_aoi_env.agents import evaluate, reference_agent
from eh_aoi_env.baselines import lower_bound
from eh_aoi_env.systems import Rng, System
from eh_aoi_env.systems.arrivals import Arrivals
from eh_aoi_env.systems.enumeration import tables_of
from eh_aoi_env.systems.partial_battery import PartialBattery


class Fading(NamedTuple):
    request: int
    age: int
    battery: int
    reported: int
    channel_up: int


@dataclass(frozen=True)
class HiddenChannel(System):
    """The paper's sensor with `channel="gilbert-elliott"`: up 70% of the time, in long spells."""

    def start(self, rng: Rng) -> Fading:
        return Fading(request=1, age=1, battery=5, reported=5, channel_up=1)

    def step(self, state: Fading, action: int, rng: Rng) -> tuple[Fading, float]:
        harvest, request = rng.bernoulli(0.12), int(rng.bernoulli(0.7))
        is_up = int(rng.bernoulli(1 - 0.05 * 0.3 / 0.7 if state.channel_up else 0.05))
        sent = action == 1 and state.battery > 0
        delivered, left = sent and state.channel_up, state.battery - sent
        age = 1 if delivered else min(state.age + 1, 48)
        following = Fading(request, age, min(left + harvest, 15), left * delivered, is_up)
        return following, state.request * age

    def observe(self, state: Fading) -> tuple[int, int, int]:
        return state.request, state.age, state.reported


def seconds_of(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def gap(system: System, must: float) -> bool:
    """The planner against the bound. The must holds at the upper end of the 95% interval."""
    env = gym.make("EHAoI/System-v0", system=system)
    solving = seconds_of(partial(reference_agent, "planner", env))
    report = evaluate(reference_agent("planner", env), env, episodes=256)
    print(f"{system}, solved in {solving:.1f} s: {report} (± {report.gap_ci95:.2%})")
    return report.gap + report.gap_ci95 < must and solving < 60


def size() -> bool:
    """Enumerating and solving about 10,000 states, and then 100,000."""
    totals = []
    for capacity, max_age in ((31, 160), (99, 500)):
        system = PartialBattery(battery_capacity=capacity, max_age=max_age)
        listing = seconds_of(partial(tables_of, system))
        solving = seconds_of(partial(lower_bound, system, "state"))
        totals.append(listing + solving)
        count = len(tables_of(system).states)
        print(f"{count:,} states: enumerated in {listing:.1f} s, and solved in {solving:.1f} s")
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # As Linux counts.
    print(f"  {totals[1] / totals[0]:.1f} times as long, in at most {gigabytes:.2f} GB")
    return totals[1] < min(60, 20 * totals[0]) and gigabytes < 2


def speed() -> bool:
    """4,096 environments beside vector CartPole, by the median of nine turns each."""
    actions = np.random.default_rng(0).integers(2, size=(200, 4_096))

    def play(envs: gym.vector.VectorEnv) -> None:
        for each in actions:
            envs.step(each)

    pair = [gym.make_vec(name, 4_096) for name in ("CartPole-v1", "EHAoI/PartialBattery-v0")]
    for envs in pair:
        envs.reset(seed=0)
    turns = np.array([[seconds_of(partial(play, envs)) for envs in pair] for _ in range(9)])
    ratio = float(np.median(turns[:, 0] / turns[:, 1]))
    print(f"4,096 environments: {ratio:.1f}× vector CartPole")
    return ratio >= 3


ROWS = {
    "size": size,
    "speed": speed,
    "battery": partial(gap, PartialBattery(), 0.01),
    "arrivals": partial(gap, Arrivals(hide_buffer=True), 0.01),
    "channel": partial(gap, HiddenChannel(), 0.05),
}

if __name__ == "__main__":
    _, names = chosen(argparse.ArgumentParser(description=__doc__), ROWS)
    lower_bound(PartialBattery(battery_capacity=2, max_age=4))  # This loads the kernels.
    missed = [name for name in names if not ROWS[name]()]
    sys.exit(f"missed: {', '.join(missed)}" if missed else 0)
