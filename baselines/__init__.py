"""Policies, solvers, bounds and exact costs. They take problems, never environments.

The built-in sensor's solvers all read its one finite model, `eh_aoi_env.pomdp`, and only the
paper's own policies and Θ know the paper's formulas. Systems have solvers in `systems`.
"""

from eh_aoi_env.baselines.bounds.theta import additive_gap, multiplicative_gap, theta
from eh_aoi_env.baselines.kinds import all_seen_problem, exact_cost, lower_bound, solve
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
