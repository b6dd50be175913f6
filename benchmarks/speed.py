"""Speed beside the usual peers: warm, through the public interface, with all checks on.

Each repeat times our work and its peer one after the other, and the table gives the medians.
Actions are drawn beforehand, 0 or 1 with equal chance. The exit status is 1 if a "must" is missed.
"""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import gymnasium as gym
import numpy as np
from peers import EbsiModel

import eh_aoi_env
from eh_aoi_env.agents import evaluate, reference_agent
from eh_aoi_env.baselines import exact_cost, solve
from eh_aoi_env.baselines.solvers import relaxation
from eh_aoi_env.baselines.solvers.common import clear_caches

SINGLE, CARTPOLE = "EHAoI/SingleSensor-v0", "CartPole-v1"
REPEATS = 9
Timer = Callable[[], float]  # Returns units of work per second.
RNG = np.random.default_rng(0)


def timed(work: Callable[[], Any], units: float) -> Timer:
    def measure() -> float:
        started = time.perf_counter()
        work()
        return units / (time.perf_counter() - started)

    return measure


def scalar_steps(env_id: str, steps: int = 20_000) -> Timer:
    env, actions = gym.make(env_id), RNG.integers(2, size=steps).tolist()
    env.reset(seed=0)

    def measure() -> float:
        resetting, started = 0.0, time.perf_counter()
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:  # CartPole resets often, which is not held against it.
                paused = time.perf_counter()
                env.reset()
                resetting += time.perf_counter() - paused
        return steps / (time.perf_counter() - started - resetting)

    return measure


def vector_steps(envs: Any, count: int, steps: int) -> Timer:
    actions = list(RNG.integers(2, size=(steps, count)))
    envs.reset()

    def work() -> None:
        for action in actions:
            envs.step(action)

    return timed(work, steps * count)


def agent_steps(steps: int = 1_000) -> Timer:
    env = eh_aoi_env.parallel_env(max_cycles=10**9)
    env.reset(seed=0)
    drawn = RNG.integers(2, size=(steps, 100)).tolist()
    actions = [dict(zip(env.agents, row, strict=True)) for row in drawn]

    def work() -> None:
        for action in actions:
            env.step(action)

    return timed(work, steps * 100)


def sensor_slots() -> Timer:
    env = gym.make("EHAoI/Network-v0")

    def work() -> None:
        clear_caches()
        evaluate(reference_agent("wugc-cn", env), env, episodes=200, slots=10_000, warmup=0)

    return timed(work, 200 * 10_000 * 100)


def solves(name: str, *, scored: bool, count: int = 20) -> Timer:
    def work() -> None:
        for _ in range(count):
            clear_caches()
            scenario = eh_aoi_env.Scenario()
            policy = solve(name, scenario)
            if scored:
                exact_cost(scenario, policy)

    return timed(work, count)


def mdpsolver_solves() -> Timer:
    model = EbsiModel(eh_aoi_env.Scenario())

    def measure() -> float:
        model.solve(relaxation.TOLERANCE * 4.458)  # Ours is relative to the cost.
        return 1 / model.seconds

    return measure


def row(name: str, ours: Timer, peer: Timer, must: int | None, aim: int | None) -> bool:
    ours(), peer()
    pairs = [(ours(), peer()) for _ in range(REPEATS)]
    speed, peer_speed = (statistics.median(column) for column in zip(*pairs, strict=True))
    ratio = statistics.median(mine / theirs for mine, theirs in pairs)
    targets = f"{must:,}× | {aim:,}×" if must else " | "
    print(f"| {name} | {speed:,.0f} | {peer_speed:,.1f} | {ratio:,.1f}× | {targets} |", flush=True)
    return ratio >= (must or 0)


def start_up(name: str, arguments: list[str], limit: float | None) -> bool:
    run = timed(
        lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True), 1
    )
    seconds = statistics.median([1 / run() for _ in range(6)][1:])
    print(f"| {name} | {seconds:.2f} s | {f'under {limit:g} s' if limit else ''} |", flush=True)
    return limit is None or seconds < limit


def main() -> None:
    print("| Work | Ours per second | Peer per second | Ratio | Must | Aim |")
    print("|---|--:|--:|--:|--:|--:|")
    cartpole, mdpsolver = scalar_steps(CARTPOLE), mdpsolver_solves()
    met = [row("`gym.make(…).step`", scalar_steps(SINGLE), cartpole, 3, 5)]
    for count, steps, must, aim in ((16, 4_000, 8, 20), (4_096, 500, 4, 10)):
        ours, peer = (
            vector_steps(gym.make_vec(name, count), count, steps) for name in (SINGLE, CARTPOLE)
        )
        met.append(row(f"Vector step, {count:,} environments", ours, peer, must, aim))
        if find_spec("envpool"):
            import envpool

            pool = envpool.make_gymnasium(CARTPOLE, num_envs=count)
            row(
                "The same, against EnvPool", ours, vector_steps(pool, count, steps // 5), None, None
            )
    met += [
        row("PettingZoo step, 100 sensors", agent_steps(), cartpole, 10, 30),
        row("Simulating WUGC-CN, 100 sensors", sensor_slots(), cartpole, 1_000, 3_000),
        row("Solving eBSI-Opt", solves("ebsi-opt", scored=False), mdpsolver, 10, 100),
        row("Solving and exactly scoring CN", solves("cn", scored=True), mdpsolver, 30, 300),
    ]
    print("\n| In a new process | Time | Must |\n|---|--:|--:|")
    first_step = (
        "import gymnasium; env = gymnasium.make('eh_aoi_env:{}'); env.reset(); "
        "env.step(env.action_space.sample())"
    )
    met += [
        start_up("`gym.make` and one step", ["-c", first_step.format(SINGLE)], 1),
        start_up("The same for a network", ["-c", first_step.format("EHAoI/Network-v0")], None),
        start_up("`eh-aoi compare`", ["-m", "eh_aoi_env", "compare"], 3),
    ]
    sys.exit(0 if all(met) else "A required speed was missed.")


if __name__ == "__main__":
    main()
