"""Time and peak memory at the usual sizes and at ten times them. Each row has its own process."""

import argparse
import multiprocessing
import resource
import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from choosing import chosen

from eh_aoi_env import Network, Scenario
from eh_aoi_env.agents import evaluate, reference_agent
from eh_aoi_env.baselines import exact_cost, solve
from eh_aoi_env.baselines.bounds.strongest import find_bound
from eh_aoi_env.baselines.interface import Span
from eh_aoi_env.baselines.solvers.simulation import simulate
from eh_aoi_env.caching import clear_caches
from eh_aoi_env.checks import TooLargeError
from eh_aoi_env.engine.noise import Episode

WORLDS = {
    "default": {},
    "Bursty": {"energy": "markov", "requests": "bursty", "channel": "gilbert-elliott"},
    "Solar": {"energy": "solar"},
    "Unknown": {"ranges": {"energy_rate": [0.05, 0.3, "log"], "success_prob": [0.4, 0.9]}},
    "trace": {
        "trace": np.sin((np.arange(720) - 5.5) * np.pi / 12).clip(0)
        * np.random.default_rng(0).uniform(200, 900, 720),
        "trace_step_seconds": 3600,
    },
}
SIZES = {
    "usual size": {},
    "maximum age 480": {"max_age": 480},
    "capacity 150": {"battery_capacity": 150},
}


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The median of the processor's time, on all cores together, with no solution cached."""
    times = []
    for _ in range(repeats):
        clear_caches()
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    return float(np.median(times))


def stepping(env: Any, sensors: int) -> str:
    env.reset(seed=0)
    actions, steps = [env.action_space.sample() for _ in range(4)], 8_000_000 // (sensors + 2_000)
    steps += -steps % 32  # Noise is drawn this far ahead.

    def work() -> None:
        for step in range(steps):
            env.step(actions[step % 4])

    return f"{seconds(work, 3) / (steps * sensors) * 1e9:.1f} ns per sensor"


def vector_step(count: int, variant: str, **keywords: Any) -> str:
    env_id = "EHAoI/SingleSensor-v0" if variant == "default" else f"EHAoI/SingleSensor-{variant}-v0"
    gym.make_vec(env_id, 2, **keywords).reset()  # Loads the compiled code.
    tracemalloc.start()
    envs = gym.make_vec(env_id, count, **keywords)
    envs.reset()
    held = tracemalloc.get_traced_memory()[0] / count
    tracemalloc.stop()
    return f"{stepping(envs, count)}, {held:.0f} bytes each"


def network_of(size: int) -> dict[str, int]:
    return {"num_sensors": size, "max_updates": size * 12 // 100}


def network_step(size: int) -> str:
    return stepping(gym.make("EHAoI/Network-v0", **network_of(size), max_episode_steps=-1), size)


def simulation(size: int, slots: int) -> str:
    network = Network.from_dict(network_of(size))
    policy, episodes = solve("wugc-cn", network), max(2, 10**8 // (size * slots))
    simulate(network, policy, episodes=1, slots=1)
    elapsed = seconds(lambda: simulate(network, policy, episodes=episodes, slots=slots))
    return f"{elapsed / (episodes * slots * size) * 1e9:.1f} ns per sensor-slot"


def once(work: Callable[[Any], Any], keywords: dict[str, Any]) -> str:
    """The time of `work` on a scenario, after a tiny one has loaded the compiled code."""
    is_network = "num_sensors" in keywords
    build = Network.from_dict if is_network else Scenario.from_dict
    tiny = {"battery_capacity": 2, "max_age": 6}
    work(build(keywords | tiny | ({"num_sensors": 9, "max_updates": 1} if is_network else {})))
    try:
        return f"{seconds(lambda: work(build(keywords))):.2f} s"
    except TooLargeError:
        return "refused"


def solve_and_score(name: str, scenario: Scenario) -> None:
    exact_cost(scenario, solve(name, scenario))


def bound(scenario: Scenario | Network, slots: int = 10_000) -> None:
    """The bound of a report on 16 episodes."""
    found = find_bound(scenario, "pbsi", [Span(Episode.of(n), 0, slots) for n in range(16)])
    if found.value is None:
        raise TooLargeError(found.note)


def planning(episodes: int) -> str:
    env = gym.make("EHAoI/SingleSensor-Bursty-v0")
    score = partial(evaluate, reference_agent("planner", env), env, warmup=0, bound=False)
    score(episodes=2, slots=10)
    elapsed = seconds(lambda: score(episodes=episodes, slots=2_000))
    return f"{elapsed / (episodes * 2_000) * 1e6:.2f} µs per slot"


def rows() -> dict[str, list[tuple[str, Callable[[], str]]]]:
    """Titles and measurements, in named groups."""
    counts, sizes = (4_096, 40_960), (100, 1_000)
    both = {"capacity 150, maximum age 480": {"battery_capacity": 150, "max_age": 480}}

    def sized(title: str, work: Any, world: str = "default", more: bool = False) -> list[Any]:
        own = SIZES | (both if more else {})
        return [
            (f"{title}, {size}", partial(once, work, WORLDS[world] | own[size])) for size in own
        ]

    groups = {
        f"step-{variant.lower()}": [
            (f"Step, {count:,} {variant} environments", partial(vector_step, count, variant))
            for count in (*counts, 409_600)[: 3 if variant == "default" else 2]
        ]
        for variant in ("default", "Bursty", "Solar", "Unknown")
    }
    groups["step-belief"] = [
        (f"Step, {n:,} with a belief", partial(vector_step, n, "default", observation="belief"))
        for n in counts
    ]
    groups["step-network"] = [
        (f"Step, a network of {size:,}", partial(network_step, size)) for size in (*sizes, 10_000)
    ]
    groups["simulate"] = [
        (f"WUGC-CN, {size:,} sensors, {slots:,} slots", partial(simulation, size, slots))
        for size, slots in ((100, 10_000), (100, 1_000_000), (1_000, 10_000), (10_000, 10_000))
    ]
    for name in ("cn", "ebsi-opt", "no", "oft", "pbsi-opt"):
        title = f"Solve and score `{name}`"
        groups[f"solve-{name}"] = sized(title, partial(solve_and_score, name), more=True)
    for world in WORLDS:
        groups[f"bound-{world.lower()}"] = sized(f"Bound, {world}", bound, world)
        if world != "default":
            title = f"Solve `planner`, {world}"
            groups[f"planner-{world.lower()}"] = sized(title, partial(solve, "planner"), world)
    longer = partial(once, partial(bound, slots=100_000), WORLDS["trace"])
    groups["bound-trace"].append(("Bound, trace, ten times the slots", longer))
    groups["planner-play"] = [
        (f"Play `planner`, Bursty, {n} episodes", partial(planning, n)) for n in (64, 640)
    ]
    for title, work in (("Bound", bound), ("Solve `index`", partial(solve, "index"))):
        groups.setdefault("network", []).extend(
            (f"{title}, {size:,} sensors", partial(once, work, network_of(size))) for size in sizes
        )
    return dict(sorted(groups.items(), key=lambda group: not group[0].startswith("s")))


def with_memory(measure: Callable[[], str]) -> str:
    result, peak = measure(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return f"{result} | {peak / (2**20 if sys.platform == 'darwin' else 2**10):.0f} MB"


def main() -> None:
    groups = rows()
    _, names = chosen(argparse.ArgumentParser(description=__doc__), groups)
    print("| Work | Processor time | Peak memory |\n|---|--:|--:|")
    for title, measure in (row for name in names for row in groups[name]):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print(f"| {title} | {pool.apply(with_memory, (measure,))} |", flush=True)


if __name__ == "__main__":
    main()
