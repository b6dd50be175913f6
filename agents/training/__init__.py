"""The training loop, saved runs and recipes."""

from eh_aoi_env.agents.training.loop import resume, train

__all__ = ["resume", "train"]
