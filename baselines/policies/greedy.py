"""greedy: a command on every request."""

import math

from eh_aoi_env.baselines.table import Table, age_thresholds
from eh_aoi_env.scenario import Scenario


def greedy(scenario: Scenario) -> Table:
    """Command on every request."""
    return age_thresholds(1, math.inf)
