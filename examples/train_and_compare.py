"""Train PPO in your own script, and compare it with CN. Needs the sb3 extra."""

import sys

import gymnasium as gym
from stable_baselines3 import PPO

from eh_aoi_env.agents import compare
from eh_aoi_env.agents.callback import GapCallback
from eh_aoi_env.agents.sb3 import NativeVecEnv
from eh_aoi_env.wrappers import VectorEnergyPrice, VectorFeatures

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000

# Short episodes keep full batteries in the data. The wrappers price energy and scale observations.
envs = gym.make_vec("EHAoI/SingleSensor-v0", 256, max_episode_steps=500, autoreset_mode="SameStep")
envs = NativeVecEnv(VectorFeatures(VectorEnergyPrice(envs)))

model = PPO(
    "MlpPolicy",
    envs,
    learning_rate=1e-3,
    n_steps=64,
    batch_size=2048,
    n_epochs=3,
    gae_lambda=0.9,
    seed=0,
)
model.policy.action_net.bias.data[1] = -2.0  # Start by commanding about as often as energy arrives.

callback = GapCallback(every=200_000)
model.learn(steps, callback=callback)
for done, report in callback.history:
    print(f"after {done:>9,} steps: {report.difference:+.3f} from CN")
print(compare(envs, {"my-ppo": model}))
