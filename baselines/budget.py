"""A budget for the built-in sensor: at most this long-run share of slots has a command.

A price on commands is a Lagrange multiplier for the budget, and `command_cost` is such a price.
So the solvers serve as they are, on the scenario with a higher `command_cost`. Where the optimal
rate of commands jumps across the budget, mixing the tables on either side meets it exactly.
"""

from typing import Any

from eh_aoi_env.baselines import catalog
from eh_aoi_env.task import Task

POLICIES = ("pbsi-opt", "ebsi-opt", "oracle", "planner")  # The references that meet a budget.


def solve(name: str, task: Task, **options: Any) -> catalog.Policy:
    raise NotImplementedError
