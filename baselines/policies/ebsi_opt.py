"""eBSI-Opt: the optimal policy of a node that always sees the true battery."""

from eh_aoi_env.baselines.policies.oracle import all_seen_table
from eh_aoi_env.baselines.solvers.common import require_iid
from eh_aoi_env.baselines.table import Table
from eh_aoi_env.scenario import Scenario


def ebsi_opt(scenario: Scenario, *, request_only: bool = False) -> Table:
    """The optimal table over (requests, true battery, age).

    With `request_only` it never commands without a request, as in the paper's problem statement.
    """
    require_iid(scenario)
    return all_seen_table(scenario, request_only)
