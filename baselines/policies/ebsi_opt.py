"""eBSI-Opt: the optimal policy of a node that always sees the true battery."""

import numpy as np

from eh_aoi_env.baselines.solvers.common import cached
from eh_aoi_env.baselines.solvers.relaxation import solve_relaxation
from eh_aoi_env.baselines.table import Table
from eh_aoi_env.scenario import Scenario


@cached
def ebsi_opt(scenario: Scenario, *, request_only: bool = False) -> Table:
    """The optimal table over (request, true battery, age).

    With `request_only` it never commands without a request, as in the paper's problem statement.
    """
    solution = solve_relaxation(scenario, patience=1, request_only=request_only)
    command = (solution.advantage[:, 0] > 0).transpose(2, 1, 0).astype(np.float64)
    command[:, 0] = 0.0  # An empty battery cannot answer, so only rounding could favour a command.
    command[1, -1, -1] = 1.0  # And only a tie could favour waiting for good on a full one.
    return Table(command, scenario.battery_capacity + 1, memory="true")
