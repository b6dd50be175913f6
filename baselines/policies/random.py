"""random: a coin flip in every slot."""

import numpy as np

from eh_aoi_env.baselines.table import Table
from eh_aoi_env.scenario import Scenario


def coin_flip(scenario: Scenario) -> Table:
    """Command with probability ½ in every slot, like `action_space.sample()`."""
    return Table(np.full((2, 1, 1), 0.5), levels=1)
