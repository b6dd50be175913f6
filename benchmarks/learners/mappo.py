"""MAPPO from TorchRL's parts, through `learnable`: one actor for all sensors, and a central critic.

The actor sees one sensor. The critic sees that sensor and the mean of the whole network, and values
the sensor's own reward. Tensors are shaped (networks, sensors, slots, values).
"""

import torch
from tensordict import TensorDict
from tensordict.nn import AddStateIndependentNormalScale, TensorDictModule
from torchrl.envs import ExplorationType, set_exploration_type
from torchrl.modules import MLP, IndependentNormal, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

from eh_aoi_env.agents import Learned
from eh_aoi_env.wrappers import learnable

SLOTS, EPOCHS, BATCHES, LEARNING_RATE = 32, 2, 4, 5e-3


def learner(make_env, steps, seed):
    sensors, bids = make_env.num_sensors, make_env.task.action == "priority"
    copies = max(128 >> sensors.bit_length() - 1, 1)
    envs = learnable(
        make_env(num_envs=copies, max_episode_steps=steps + 1), episode_slots=steps + 1
    )

    def viewed(observations):
        own = torch.tensor(observations).reshape(copies, sensors, -1)
        state = torch.cat([own, own.mean(1, keepdim=True).expand_as(own)], -1)
        return TensorDict({"observation": own, "state": state}, (copies, sensors))

    seen = viewed(envs.reset(seed=seed)[0])
    width = seen["observation"].shape[-1]
    network = MLP(width, 1 if bids else 2, num_cells=[32, 32])
    actor = _actor(network, bids)
    critic = ValueOperator(MLP(2 * width, 1, num_cells=[32, 32]), in_keys=["state"])
    advantage = GAE(gamma=0.997, lmbda=0.8, value_network=critic, deactivate_vmap=True)
    loss = ClipPPOLoss(actor, critic, entropy_bonus=False, normalize_advantage=True)
    optimizer = torch.optim.Adam(loss.parameters())
    learned = Learned(network, learnable, shared=True, batched=True)

    while make_env.steps_left >= copies * SLOTS:
        optimizer.param_groups[0]["lr"] = LEARNING_RATE * make_env.steps_left / steps
        played = []
        with torch.no_grad(), set_exploration_type(ExplorationType.RANDOM):
            for _ in range(SLOTS):
                slot = actor(seen.copy())
                actions = slot["action"].reshape(copies, sensors).numpy()
                seen = viewed(envs.step(actions.clip(-1, 1))[0])
                slot["next"] = seen.copy()
                slot["next", "reward"] = torch.tensor(envs.sensor_rewards).float()[..., None]
                played.append(slot)
            rollout = torch.stack(played, dim=2)
            rollout["next", "done"] = torch.zeros(*rollout.shape, 1, dtype=torch.bool)
            rollout = advantage(rollout).reshape(-1)
        for _ in range(EPOCHS):
            for rows in torch.randperm(len(rollout)).chunk(BATCHES):
                terms = loss(rollout[rows])
                optimizer.zero_grad()
                (terms["loss_objective"] + terms["loss_critic"]).backward()
                torch.nn.utils.clip_grad_norm_(loss.parameters(), 0.5)
                optimizer.step()
        make_env.checkpoint(learned)
    return learned


def _actor(network, bids):
    """A Gaussian around the network's bid, or a choice by its two logits."""
    keys = ["loc", "scale"] if bids else ["logits"]
    if bids:
        network = torch.nn.Sequential(network, AddStateIndependentNormalScale(1))
    return ProbabilisticActor(
        TensorDictModule(network, ["observation"], keys),
        in_keys=keys,
        distribution_class=IndependentNormal if bids else torch.distributions.Categorical,
        return_log_prob=True,
    )
