"""NO: the optimal pBSI policy for a noiseless channel, used as it is on any channel.

Its problem is the paper's MDP over the inferred pBSI (b̂, δ, d), with δ and d cut at the maximum age
and commands only on request. Without losses a failure means an empty battery, so every command
reveals the battery, and the relaxation's solver finds the optimum.
"""

from dataclasses import replace

import numpy as np

from eh_aoi_env.baselines.solvers.genie import frozen_problem
from eh_aoi_env.baselines.solvers.relaxation import solve_relaxation
from eh_aoi_env.baselines.table import Table
from eh_aoi_env.caching import cached
from eh_aoi_env.pomdp.sensor import model_of
from eh_aoi_env.scenario import Scenario


@cached
def noiseless_opt(scenario: Scenario) -> Table:
    """NO's decisions."""
    if not scenario.is_paper:
        return noiseless_opt(scenario.paper).in_units(scenario.update_energy)
    capacity = scenario.battery_capacity
    model = model_of(replace(scenario, success_prob=1, weight=1))
    command = solve_relaxation(frozen_problem(model), request_only=True).gains() > 0
    # Only a tie could favour waiting for good.
    command[1, :capacity, -1] = command[1, -1, -1] = True
    return Table(command.astype(np.float64), capacity, memory="noiseless")
