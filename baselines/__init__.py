"""Policies, solvers, bounds and exact costs. They take scenarios, never environments.

All of them read the one finite model of a sensor, `eh_aoi_env.pomdp`. Only the paper's own policies
and Θ know the paper's formulas.
"""

from eh_aoi_env.baselines.bounds.strongest import lower_bound
from eh_aoi_env.baselines.bounds.theta import additive_gap, multiplicative_gap, theta
from eh_aoi_env.baselines.catalog import solve
from eh_aoi_env.baselines.solvers.exact import exact_cost
from eh_aoi_env.baselines.solvers.problem import all_seen_problem
from eh_aoi_env.baselines.table import Table

__all__ = [
    "Table",
    "additive_gap",
    "all_seen_problem",
    "exact_cost",
    "lower_bound",
    "multiplicative_gap",
    "solve",
    "theta",
]
