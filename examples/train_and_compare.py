"""Train PPO in your own script, and compare it with CN. Needs the sb3 extra."""

import sys

import gymnasium as gym
from stable_baselines3 import PPO

from eh_aoi_env.agents import Learned, compare
from eh_aoi_env.agents.callback import GapCallback
from eh_aoi_env.agents.sb3 import NativeVecEnv
from eh_aoi_env.wrappers import learnable

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 4_000_000

envs = gym.make_vec("EHAoI/SingleSensor-v0", 512, autoreset_mode="SameStep")
model = PPO(
    "MlpPolicy",
    NativeVecEnv(learnable(envs)),
    learning_rate=lambda left: 5e-3 * left,
    n_steps=32,
    batch_size=4096,
    n_epochs=2,
    gamma=0.997,
    gae_lambda=0.8,
    policy_kwargs={"net_arch": [32, 32]},
    seed=0,
)
callback = GapCallback(every=1_000_000)
model.learn(steps, callback=callback)
for done, report in callback.history:
    print(f"after {done:>9,} steps: {report.difference:+.3f} from CN")

# `Learned` pairs the model with its wrapper, so it is scored on the bare environment.
print(compare("EHAoI/SingleSensor-v0", {"my-ppo": Learned(model, learnable)}))
