"""Costs that no policy can beat. docs/bounds.md has the arguments."""

from eh_aoi_env.baselines.bounds.strongest import lower_bound

__all__ = ["lower_bound"]
