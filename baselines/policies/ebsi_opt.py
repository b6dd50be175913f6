"""eBSI-Opt: the optimal policy of a controller that always sees the true battery."""

from eh_aoi_env.baselines.policies.oracle import fully_observed_table
from eh_aoi_env.baselines.solvers.common import require_iid
from eh_aoi_env.baselines.table import Table
from eh_aoi_env.scenario import Scenario


def ebsi_opt(scenario: Scenario, *, request_only: bool = False) -> Table:
    """The optimal table over (requests, true battery, age).

    With `request_only` it never commands without a request, as in the paper's problem statement.
    """
    require_iid(scenario)
    return fully_observed_table(scenario, request_only)
