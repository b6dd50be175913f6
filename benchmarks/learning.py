"""How well a standard learner does through `learnable`, with no privilege.

    python benchmarks/learning.py [readme] [random] [network] [harder] [defaults]

Each line is one training run. It is scored exactly, or else on common random numbers with the
baseline (CN or WUGC-CN) and the best reference. It all takes an hour on one core.
"""

import sys
import time

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO

from eh_aoi_env.agents import Learned, compare, tabulate
from eh_aoi_env.agents.sb3 import NativeVecEnv, SharedPolicyVecEnv
from eh_aoi_env.wrappers import learnable

SEEDS = range(5)
SENSOR, NETWORK = "EHAoI/SingleSensor-v0", "EHAoI/Network-Small-v0"


def tuned(envs: NativeVecEnv, steps: int, seed: int, **changes: int) -> PPO:
    """PPO with the README's settings."""
    settings = {"n_steps": 32, "batch_size": 4096, "n_epochs": 2, "gamma": 0.997, "gae_lambda": 0.8}
    network = {"policy_kwargs": {"net_arch": [32, 32]}, "seed": seed}
    model = PPO("MlpPolicy", envs, lambda left: 5e-3 * left, **settings | network | changes)
    return model.learn(steps)


def one_sensor(env_id: str, steps: int, seed: int, best: str, **keywords: float) -> None:
    started = time.process_time()
    envs = gym.make_vec(env_id, 512, autoreset_mode="SameStep", **keywords)
    model = tuned(NativeVecEnv(learnable(envs)), steps, seed)
    show(model, started, best, env_id, **keywords)


def show(model: PPO, started: float, best: str, env_id: str, **keywords: object) -> None:
    seconds, env = time.process_time() - started, gym.make(env_id, **keywords)
    is_table = best == "pbsi-opt"  # Then `learnable` has no memory, and the cost is exact.
    agent = tabulate(model, learnable(env)) if is_table else Learned(model, learnable)
    table = compare(gym.make(env_id, **keywords), {"ppo": agent}, policies=[best])
    own, base, reference = table["ppo"], table[table.yardstick], table[best]
    assert not own.privileged
    paired = base.cost + own.difference  # The baseline is a control variate.
    print(
        f"{env_id} {keywords or ''} seed {model.seed}, {model.num_timesteps:,} steps, "
        f"{seconds:.0f} s: cost {paired:.5g} ±{own.difference_ci95:.2g}, "
        f"{paired / base.cost - 1:+.2%} on {table.yardstick}, "
        f"{paired / reference.cost - 1:+.2%} on {best}, "
        f"{paired / (own.bound or np.nan) - 1:+.2%} on the bound",
        *own.notes,
        flush=True,
    )


def readme() -> None:
    for seed in SEEDS:
        one_sensor(SENSOR, 4_000_000, seed, "pbsi-opt")


def random() -> None:
    rng = np.random.default_rng(0)
    for seed in range(10):
        rates = rng.uniform((0.05, 0.2, 0.3), (0.4, 1.0, 1.0)).round(2).tolist()
        keywords = dict(zip(("energy_rate", "request_prob", "success_prob"), rates, strict=True))
        keywords["battery_capacity"] = int(rng.integers(3, 21))
        one_sensor(SENSOR, 4_000_000, seed, "pbsi-opt", **keywords)


def network() -> None:
    for seed in SEEDS:
        started = time.process_time()
        native = gym.make_vec(NETWORK, 8, autoreset_mode="SameStep", action="priority")
        envs = SharedPolicyVecEnv(learnable(native))
        model = tuned(envs, 5_000_000, seed, n_steps=64, batch_size=1280)
        show(model, started, "planner", NETWORK, action="priority")


def harder() -> None:
    for seed in SEEDS:
        for name, best in (("Deadline", "pbsi-opt"), ("Bursty", "planner"), ("Solar", "planner")):
            one_sensor(f"EHAoI/SingleSensor-{name}-v0", 16_000_000, seed, best)


def defaults() -> None:
    for seed in SEEDS:
        started = time.process_time()
        model = PPO("MlpPolicy", "EHAoI/SingleSensor-Learnable-v0", seed=seed).learn(300_000)
        show(model, started, "pbsi-opt", SENSOR)


if __name__ == "__main__":
    torch.set_num_threads(1)
    parts = {part.__name__: part for part in (readme, random, network, harder, defaults)}
    for name in sys.argv[1:] or parts:
        parts[name]()
