"""Time and peak memory at ten times the usual sizes and more. Each row runs in its own process."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from eh_aoi_env import Network, Scenario
from eh_aoi_env.baselines import exact_cost, solve
from eh_aoi_env.baselines.solvers.block_mdp import post_update_values
from eh_aoi_env.baselines.solvers.common import clear_caches
from eh_aoi_env.baselines.solvers.simulation import simulate
from eh_aoi_env.checks import TooLargeError


def seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        clear_caches()
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def stepping(env: Any, sensors: int) -> str:
    env.reset(seed=0)
    actions, steps = [env.action_space.sample() for _ in range(20)], 8_000_000 // (sensors + 2_000)

    def work() -> None:
        for step in range(steps):
            env.step(actions[step % 20])

    return f"{seconds(work) / (steps * sensors) * 1e9:.1f} ns per sensor"


def vector_step(count: int, variant: str = "") -> str:
    return stepping(gym.make_vec(f"EHAoI/SingleSensor{variant}-v0", count), count)


def network_step(size: int) -> str:
    return stepping(
        gym.make(
            "EHAoI/Network-v0", num_sensors=size, max_updates=size * 12 // 100, max_episode_steps=-1
        ),
        size,
    )


def simulation(size: int, slots: int) -> str:
    network = Network.from_dict({"num_sensors": size, "max_updates": size * 12 // 100})
    policy, episodes = solve("wugc-cn", network), max(2, 10**8 // (size * slots))
    elapsed = seconds(lambda: simulate(network, policy, episodes=episodes, slots=slots))
    return f"{elapsed / (episodes * slots * size) * 1e9:.1f} ns per sensor-slot"


def value_iteration(capacity: int, max_age: int) -> str:
    scenario = Scenario(battery_capacity=capacity, max_age=max_age)
    elapsed = seconds(lambda: post_update_values(scenario), repeats=9)
    return f"{elapsed * 1e3:.2f} ms, {post_update_values(scenario).iterations} iterations"


def solving(name: str, capacity: int, max_age: int) -> str:
    def work(scenario: Scenario) -> Any:
        return exact_cost(scenario, solve(name, scenario))

    work(Scenario(battery_capacity=2, max_age=3))  # Loads the compiled code.
    scenario = Scenario(battery_capacity=capacity, max_age=max_age)
    try:
        return f"{seconds(lambda: work(scenario), repeats=1):.2f} s"
    except TooLargeError:
        return "refused"


def measure(function: Callable[..., str], arguments: tuple[Any, ...]) -> str:
    result, peak = function(*arguments), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return f"{result} | {peak / (2**20 if sys.platform == 'darwin' else 2**10):.0f} MB"


def main() -> None:
    sizes = [(15, 48), (15, 480), (150, 48), (150, 480)]
    rows = [
        *[
            (f"Vector step, {n:,} environments", vector_step, (n,))
            for n in (4_096, 40_960, 409_600)
        ],
        *[
            (f"Vector step, 4,096 {name} environments", vector_step, (4_096, f"-{name}"))
            for name in ("Bursty", "Solar")
        ],
        *[(f"Network step, {n:,} sensors", network_step, (n,)) for n in (100, 1_000, 10_000)],
        *[
            (f"WUGC-CN, {size:,} sensors, {slots:,} slots", simulation, (size, slots))
            for size, slots in ((100, 10_000), (100, 1_000_000), (1_000, 10_000), (10_000, 10_000))
        ],
        *[
            (f"CN's value iteration, capacity {c}, max age {a}", value_iteration, (c, a))
            for c, a in sizes
        ],
        *[
            (f"Solve and score {name}, capacity {c}, max age {a}", solving, (name, c, a))
            for c, a in sizes[1::2]
            for name in ("cn", "ebsi-opt", "no", "oft", "pbsi-opt")
        ],
    ]
    print("| Work | Time | Peak memory |\n|---|--:|--:|")
    for name, function, arguments in rows:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print(f"| {name} | {pool.apply(measure, (function, arguments))} |", flush=True)


if __name__ == "__main__":
    main()
