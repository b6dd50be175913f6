"""MAPPO from TorchRL: ten sensors learn to bid for the channel, and are scored against WUGC-CN.

python examples/torchrl_mappo.py [--steps 500000] [--seed 1]
"""

import argparse

import gymnasium as gym
import numpy as np
import torch
from tensordict import TensorDict
from tensordict.nn import AddStateIndependentNormalScale, TensorDictModule
from torchrl.envs import ExplorationType, set_exploration_type
from torchrl.modules import MLP, IndependentNormal, ProbabilisticActor
from torchrl.objectives import MAPPOLoss

from eh_aoi_env.agents import Recorder
from eh_aoi_env.wrappers import learnable

NUM_ENVS, ROLLOUT, MINIBATCH, EPOCHS, LEARNING_RATE = 16, 32, 128, 2, 5e-3

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=500_000, help="slots of a whole network")
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--scored-slots", type=int, default=10_000)
args = parser.parse_args()
torch.manual_seed(args.seed)
torch.set_num_threads(1)  # More only slow down networks this small.


def make_envs(count, episode_slots=None):
    """Networks whose sensors bid. That is far easier to learn than commands of 0 or 1."""
    options = {"action": "priority", "autoreset_mode": "SameStep"}
    networks = gym.make_vec("EHAoI/Network-Small-v0", count, **options)
    return learnable(networks, episode_slots=episode_slots)


envs = make_envs(NUM_ENVS)
(sensors,) = envs.single_action_space.shape
width = envs.single_observation_space.shape[0] // sensors


def by_sensor(values):
    """An array with a row for each network, as a tensor shaped (networks, sensors, values)."""
    return torch.tensor(values, dtype=torch.float32).reshape(len(values), sensors, -1)


def with_network_mean(observations):
    """What the centralised critic sees: a sensor's own features, and the mean of everyone's."""
    mean = observations.mean(-2, keepdim=True).expand_as(observations)
    return torch.cat([observations, mean], -1)


# The sensors share one actor, which sees only the sensor that it bids for.
bidder = MLP(width, 1, num_cells=[32, 32])
normal = torch.nn.Sequential(bidder, AddStateIndependentNormalScale(1))
actor = ProbabilisticActor(
    TensorDictModule(normal, ["observation"], ["loc", "scale"]),
    in_keys=["loc", "scale"],
    distribution_class=IndependentNormal,
    return_log_prob=True,
)
critic = TensorDictModule(MLP(2 * width, 1, num_cells=[32, 32]), ["state"], ["state_value"])
loss = MAPPOLoss(actor, critic, entropy_bonus=False, loss_critic_type="l2", functional=False)
loss.make_value_estimator(gamma=0.997, lmbda=0.8, deactivate_vmap=True)
optimizer = torch.optim.Adam(loss.parameters(), LEARNING_RATE, eps=1e-5)

observation, _ = envs.reset(seed=args.seed * NUM_ENVS)
iterations = max(args.steps // (ROLLOUT * NUM_ENVS), 1)
for iteration in range(iterations):
    optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - iteration / iterations)

    # Play. Each sensor has a reward of its own, which charges it for the bid that it displaced.
    slots = []
    with torch.no_grad(), set_exploration_type(ExplorationType.RANDOM):
        for _ in range(ROLLOUT):
            slot = actor(TensorDict(observation=by_sensor(observation), batch_size=NUM_ENVS))
            observation, _, _, truncated, info = envs.step(slot["action"][..., 0].clamp(0, 1))
            successor = np.stack(info["final_obs"]) if truncated.all() else observation
            slot["next"] = {
                "observation": by_sensor(successor),
                "reward": by_sensor(envs.sensor_rewards),
                "done": torch.tensor(truncated)[:, None],
                "terminated": torch.zeros(NUM_ENVS, 1, dtype=torch.bool),  # So values bootstrap.
            }
            slots.append(slot)
        rollout = torch.stack(slots, 1)
        for part in (rollout, rollout["next"]):
            part["state"] = with_network_mean(part["observation"])
        batch = loss.value_estimator(rollout).exclude("next").flatten()

    # Learn.
    for _ in range(EPOCHS):
        for rows in torch.randperm(len(batch)).split(MINIBATCH):
            losses = loss(batch[rows])
            optimizer.zero_grad()
            (losses["loss_objective"] + 0.5 * losses["loss_critic"]).backward()
            torch.nn.utils.clip_grad_norm_(loss.parameters(), 0.5)
            optimizer.step()

# Score the mean bids, on new seeds and long episodes. The recorder sees the true cost.
envs = Recorder(make_envs(64, args.scored_slots), warmup=args.scored_slots // 4)
observation, _ = envs.reset(seed=2**32)
with torch.no_grad():
    for _ in range(args.scored_slots):
        observation, *_ = envs.step(bidder(by_sensor(observation))[..., 0].clamp(0, 1))
print(envs.report())
