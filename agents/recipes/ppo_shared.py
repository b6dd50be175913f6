"""One PPO policy for every sensor of a network.

It is the `ppo` recipe with each sensor as one of SB3's environments. A step is one sensor's slot.
The features tell the policy each sensor's channel and harvest.
"""

from dataclasses import dataclass

from eh_aoi_env.agents.recipes import ppo
from eh_aoi_env.agents.recipes.ppo import learner

__all__ = ["Settings", "learner"]


@dataclass(frozen=True)
class Settings(ppo.Settings):
    """PPO's settings, with `envs` counting whole networks."""

    steps: int = 1_000_000
    envs: int = 32
    reward: str = "team"  # With "own", sensors crowd the channel, since drops cost them nothing.
