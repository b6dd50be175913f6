"""The work that the speed benchmark times. Each function returns a `Timer`, ready to run."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from peers import BareLoop, EbsiModel, own_loop

import eh_aoi_env
from eh_aoi_env.agents import evaluate, reference_agent
from eh_aoi_env.baselines import exact_cost, solve
from eh_aoi_env.baselines.solvers import relaxation
from eh_aoi_env.caching import clear_caches
from eh_aoi_env.wrappers import EnergyPrice, Features, VectorEnergyPrice, VectorFeatures

SINGLE, CARTPOLE = "EHAoI/SingleSensor-v0", "CartPole-v1"
RNG = np.random.default_rng(0)
# A year of hourly sunlight, dimmed at random.
YEAR = np.sin((np.arange(8_760) - 5.5) * np.pi / 12).clip(0) * RNG.uniform(200, 900, 8_760)

Clock = Callable[[], float]
Timer = Callable[[Clock], float]  # Does the work, and returns the seconds for each unit of it.
Wrap = Callable[[Any], Any]


def cpu_time() -> float:
    """The processor's seconds for this process and its finished children."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def timed(work: Callable[[], Any], units: float = 1) -> Timer:
    def measure(clock: Clock) -> float:
        started = clock()
        work()
        return (clock() - started) / units

    return measure


def scalar_steps(env_id: str, wrap: Wrap = lambda env: env, steps: int = 20_000) -> Timer:
    env, actions = wrap(gym.make(env_id)), RNG.integers(2, size=steps).tolist()
    env.reset(seed=0)

    def measure(clock: Clock) -> float:
        resetting, began, started = 0.0, time.perf_counter(), clock()
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:  # CartPole resets often, which is not held against it.
                paused = time.perf_counter()
                env.reset()
                resetting += time.perf_counter() - paused
        return (clock() - started) * (1 - resetting / (time.perf_counter() - began)) / steps

    return measure


def stepping(envs: Any, count: int, steps: int) -> Timer:
    actions = list(RNG.integers(2, size=(min(steps, 500), count)))
    envs.reset()

    def work() -> None:
        for step in range(steps):
            envs.step(actions[step % len(actions)])

    return timed(work, steps * count)


def vector_steps(env_id: str, count: int = 4_096, steps: int = 500, **keywords: Any) -> Timer:
    return stepping(gym.make_vec(env_id, count, **keywords), count, steps)


def whole_episodes(env_id: str, **keywords: Any) -> Timer:
    """2,000 steps of 4,096 environments, and the reset of them all."""
    options = {"max_episode_steps": 2_000, "autoreset_mode": "SameStep"}
    return vector_steps(env_id, steps=2_000, **options, **keywords)


def features_and_price(env: Any) -> Any:
    """The privileged wrappers, around a scalar or a vector environment."""
    if isinstance(env, gym.Env):
        return Features(EnergyPrice(env))
    return VectorFeatures(VectorEnergyPrice(env))


def wrapped_steps(wrap: Wrap, count: int = 4_096) -> Timer:
    """A training episode of 500 slots, and the reset of them all."""
    return stepping(wrap(gym.make_vec(SINGLE, count, max_episode_steps=500)), count, 500)


def sb3_steps(wrap: Wrap, count: int = 256) -> Timer:
    """The same through the adapter for Stable-Baselines3."""
    from eh_aoi_env.agents.sb3 import NativeVecEnv

    envs = gym.make_vec(SINGLE, count, max_episode_steps=500, autoreset_mode="SameStep")
    return stepping(NativeVecEnv(wrap(envs)), count, 500)


def bare_steps(count: int = 4_096) -> Timer:
    return stepping(BareLoop(), count, 500)


def envpool_steps(count: int, steps: int) -> Timer:
    import envpool

    return stepping(envpool.make_gymnasium(CARTPOLE, num_envs=count), count, steps)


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


def plain_function(*, by_hand: bool, episodes: int = 16, slots: int = 10_000) -> Timer:
    env = gym.make(SINGLE)

    def policy(observation: np.ndarray) -> int:
        return 1 if observation[0] > 0 and observation[2] >= 10 else 0

    def work() -> None:
        if by_hand:
            own_loop(policy, env, episodes, slots)
        else:
            clear_caches()
            evaluate(policy, env, episodes=episodes, slots=slots, warmup=0)

    return timed(work, episodes * slots)


def solves(name: str, *, scored: bool = True, count: int = 1, **keywords: Any) -> Timer:
    def work() -> None:
        for _ in range(count):
            clear_caches()
            scenario = eh_aoi_env.Scenario(**keywords)
            policy = solve(name, scenario)
            if scored:
                exact_cost(scenario, policy)

    return timed(work, count)


def mdpsolver_solves() -> Timer:
    model = EbsiModel(eh_aoi_env.Scenario())

    def measure(clock: Clock) -> float:
        model.solve(relaxation.TOLERANCE * 4.458, clock)  # Ours is relative to the cost.
        return model.seconds

    return measure


def new_process(*arguments: str, is_cold: bool = False) -> Timer:
    """A Python command, with nothing compiled yet if `is_cold`."""

    def work() -> None:
        with tempfile.TemporaryDirectory() as empty:
            variables = os.environ | ({"NUMBA_CACHE_DIR": empty} if is_cold else {})
            command = [sys.executable, *arguments]
            subprocess.run(command, check=True, capture_output=True, env=variables, cwd=empty)

    return timed(work)


def first_step(env_id: str) -> Timer:
    made = f"import gymnasium; env = gymnasium.make('{env_id}')"
    return new_process("-c", f"{made}; env.reset(); env.step(env.action_space.sample())")
