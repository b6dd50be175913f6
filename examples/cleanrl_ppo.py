"""PPO in one file, in the style of CleanRL: it trains on one sensor, and is scored against CN.

python examples/cleanrl_ppo.py [--steps 4000000] [--seed 1] [--env-id EHAoI/SingleSensor-v0]
"""

import argparse

import gymnasium as gym
import numpy as np
import torch
from torch import nn
from torch.distributions import Categorical

from eh_aoi_env.agents import Recorder
from eh_aoi_env.wrappers import learnable

NUM_ENVS, ROLLOUT, MINIBATCH, EPOCHS = 512, 32, 4_096, 2
LEARNING_RATE, GAMMA, GAE_LAMBDA, CLIP = 5e-3, 0.997, 0.8, 0.2

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--env-id", default="EHAoI/SingleSensor-v0")
parser.add_argument("--steps", type=int, default=4_000_000)
parser.add_argument("--seed", type=int, default=1)
args = parser.parse_args()
torch.manual_seed(args.seed)
torch.set_num_threads(1)  # More only slow down networks this small.

# Under "SameStep" every step is a real slot, and an episode's last observation is in the info.
envs = learnable(gym.make_vec(args.env_id, NUM_ENVS, autoreset_mode="SameStep"))
(width,) = envs.single_observation_space.shape


def mlp(outputs, last_gain):
    """Two hidden layers of 32, with orthogonal weights."""
    layers = [nn.Linear(width, 32), nn.Linear(32, 32), nn.Linear(32, outputs)]
    for layer, gain in zip(layers, (2**0.5, 2**0.5, last_gain), strict=True):
        nn.init.orthogonal_(layer.weight, gain)
        nn.init.zeros_(layer.bias)
    return nn.Sequential(layers[0], nn.Tanh(), layers[1], nn.Tanh(), layers[2])


actor, critic = mlp(2, last_gain=0.01), nn.Sequential(mlp(1, last_gain=1.0), nn.Flatten(-2))
parameters = [*actor.parameters(), *critic.parameters()]
optimizer = torch.optim.Adam(parameters, LEARNING_RATE, eps=1e-5)

# One rollout. `successors` has the observation that each slot led to, before any reset.
observations, successors = torch.zeros(2, ROLLOUT, NUM_ENVS, width)
actions = torch.zeros(ROLLOUT, NUM_ENVS, dtype=torch.int64)
log_probs, rewards, continues = torch.zeros(3, ROLLOUT, NUM_ENVS)

# Environment i gets the seed `seed + i`, so runs must be further apart than their number.
observation, _ = envs.reset(seed=args.seed * NUM_ENVS)
iterations = max(args.steps // (ROLLOUT * NUM_ENVS), 1)
for iteration in range(iterations):
    optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - iteration / iterations)

    # Play.
    with torch.no_grad():
        for t in range(ROLLOUT):
            observations[t] = torch.from_numpy(observation)
            policy = Categorical(logits=actor(observations[t]))
            actions[t] = policy.sample()
            log_probs[t] = policy.log_prob(actions[t])
            observation, reward, _, truncated, info = envs.step(actions[t].numpy())
            rewards[t], continues[t] = torch.from_numpy(reward), torch.from_numpy(~truncated)
            successors[t] = torch.from_numpy(observation)
            if truncated.any():
                successors[t, truncated] = torch.from_numpy(np.stack(info["final_obs"][truncated]))

        # Estimate advantages. Episodes are only ever truncated, so every slot bootstraps.
        values = critic(observations)
        advantages = rewards + GAMMA * critic(successors) - values
        for t in reversed(range(ROLLOUT - 1)):
            advantages[t] += GAMMA * GAE_LAMBDA * continues[t] * advantages[t + 1]
        rollout = (observations, actions, log_probs, advantages, advantages + values)
        batch = [each.flatten(0, 1) for each in rollout]

    # Learn.
    for _ in range(EPOCHS):
        for rows in torch.randperm(ROLLOUT * NUM_ENVS).split(MINIBATCH):
            seen, action, old_log_prob, advantage, target = (each[rows] for each in batch)
            advantage = (advantage - advantage.mean()) / (advantage.std() + 1e-8)
            ratio = (Categorical(logits=actor(seen)).log_prob(action) - old_log_prob).exp()
            gain = torch.minimum(ratio * advantage, ratio.clamp(1 - CLIP, 1 + CLIP) * advantage)
            loss = 0.5 * (critic(seen) - target).square().mean() - gain.mean()
            optimizer.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(parameters, 0.5)
            optimizer.step()
    if iteration % 25 == 0:
        print(f"iteration {iteration} of {iterations}: mean shaped reward {rewards.mean():+.4f}")

# Score the likeliest actions, on new seeds and long episodes. The recorder sees the true cost.
envs = Recorder(learnable(gym.make_vec(args.env_id, 256), episode_slots=10_000))
observation, _ = envs.reset(seed=2**32)
with torch.no_grad():
    for _ in range(10_000):
        observation, *_ = envs.step(actor(torch.from_numpy(observation)).argmax(-1).numpy())
print(envs.report())
