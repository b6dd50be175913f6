"""Your own system model, as one step function. Each other model here is an example to copy."""

from eh_aoi_env.systems.system import Rng, System, check_fields

__all__ = ["Rng", "System", "check_fields"]
