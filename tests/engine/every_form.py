"""Plays a little of everything that is compiled. As a script, it pickles that to a file."""

import pickle
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np

import eh_aoi_env
from eh_aoi_env import Network, Scenario

SINGLE, NETWORK = "EHAoI/SingleSensor-v0", "EHAoI/Network-v0"
SENSORS = {
    "i.i.d.": {"energy": "poisson", "energy_rate": 0.6, "num_users": 3, "observation": "raw"},
    "bursty": {"energy": "markov", "channel": "gilbert-elliott", "observation": "state"},
    "solar": {"energy": "solar", "time_of_day": True, "age_cost": "power:2"},
    "belief": {"observation": "belief"},
    "hidden modes": {"requests": "bursty", "observation": "belief"},
}
SMALL = {"battery_capacity": 3, "max_age": 8}
THREE = {"num_sensors": 3, "max_updates": 1}


def trajectory(env, slots=12):
    played = [env.reset(seed=1)[0]]
    env.action_space.seed(2)
    return played + [env.step(env.action_space.sample())[:4] for _ in range(slots)]


def parallel_trajectory(env, slots=12):
    played, rng = [env.reset(seed=1)[0]], np.random.default_rng(2)
    for _ in range(slots):
        played.append(env.step({agent: rng.integers(2) for agent in env.agents})[:4])
    return played


def results():
    from eh_aoi_env.baselines import solve
    from eh_aoi_env.baselines.solvers.simulation import simulate_sensors

    found = {}
    for name, keywords in SENSORS.items():
        found[name] = [
            trajectory(gym.make(SINGLE, **SMALL, **keywords)),
            trajectory(gym.make_vec(SINGLE, 2, **SMALL, **keywords)),
            trajectory(gym.make(NETWORK, **SMALL, **THREE, **keywords)),
            parallel_trajectory(eh_aoi_env.parallel_env(**SMALL, **THREE, **keywords)),
        ]
    network = Network([Scenario(**SMALL)] * 300, 20)  # More rows than a byte can number.
    policy = solve("wugc-cn", network)
    totals, ages = simulate_sensors(network, policy, episodes=1, slots=12)
    found["solved and simulated"] = [policy.table, totals, ages.runs]
    return found


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(pickle.dumps(results()))
