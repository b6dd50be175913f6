"""The two policies that need no solving."""

import math

import numpy as np

from eh_aoi_env.baselines.table import Table, age_thresholds
from eh_aoi_env.scenario import Scenario


def greedy(scenario: Scenario) -> Table:
    """Command on every request."""
    return age_thresholds(1, math.inf)


def coin_flip(scenario: Scenario) -> Table:
    """Command with probability ½ in every slot, like `action_space.sample()`."""
    return Table(np.full((2, 1, 1), 0.5), levels=1)
