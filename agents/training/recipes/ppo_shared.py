"""One PPO policy for every sensor of a network.

It is `ppo` with each sensor as one of SB3's environments. A step is one sensor's slot.
The features tell the policy each sensor's channel and harvest.

The critic sees one sensor, so it cannot value the harm that a command does to the others. If the
advantages rely on it, sensors learn to crowd the channel. So they are Monte Carlo returns
(`gae_lambda=1`) over long rollouts.
"""

from dataclasses import dataclass

from eh_aoi_env.agents.training.recipes import ppo
from eh_aoi_env.agents.training.recipes.ppo import learner

__all__ = ["Settings", "learner"]


@dataclass(frozen=True)
class Settings(ppo.Settings):
    """The settings that differ from one sensor's."""

    steps: int = 12_000_000
    envs: int = 640  # Sensors, rounded up to whole networks.
    episode_slots: int = 500
    rollout_slots: int = 256
    batch_size: int = 8_192
    epochs: int = 3
    learning_rate: float = 1e-3
    gamma: float = 0.98
    gae_lambda: float = 1.0
    entropy: float = 0.0
    width: int = 64
    reward: str = "team"  # With "own", sensors crowd the channel, since drops cost them nothing.
