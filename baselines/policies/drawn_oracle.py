"""`oracle` under `ranges`. No observation shows the draws, so only a comparison can run it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from eh_aoi_env import checks
from eh_aoi_env.arrays import Floats, Ints
from eh_aoi_env.baselines.policies.oracle import fully_observed_table
from eh_aoi_env.baselines.solvers.exact import is_exact
from eh_aoi_env.baselines.table import Columns, Table, extended
from eh_aoi_env.engine.noise import Episode
from eh_aoi_env.network import Network
from eh_aoi_env.scenario import Scenario

MAX_DECISIONS = 20_000_000


def has_drawn_oracle(scenario: Scenario | Network) -> bool:
    """Whether each episode draws a scenario whose optimum is a table."""
    if not isinstance(scenario, Scenario) or not scenario.ranges:
        return False
    return is_exact(scenario.at(*[0.5] * len(scenario.ranges)))


class DrawnOracle:
    """Plays these `episodes`, in order, each with the optimum of the scenario that it draws."""

    observation = "state"
    knows_episodes = True

    def __init__(self, sensor: Scenario, episodes: Sequence[Episode]) -> None:
        keys = [episode.keys(1)[0] for episode in episodes]
        first = fully_observed_table(sensor.drawn(keys[0]), False)
        size = len(keys) * first.command[..., 0].size * sensor.max_age
        checks.size("decisions in its tables", size, MAX_DECISIONS, "score fewer episodes")
        tables = [fully_observed_table(sensor.drawn(key), False) for key in keys]
        if any(table.modes != first.modes for table in tables):
            raise checks.CannotActError("the drawn scenarios have different hidden modes")
        # One table holds them all, with the episode as a further part of the request mode.
        rows = np.concatenate([extended(each.command, ages=sensor.max_age) for each in tables], 1)
        self._request_modes, *others = first.modes
        modes: Any = (len(keys) * self._request_modes, *others)
        self._table, self._begun = Table(rows, first.levels, "true", modes), 0

    def commands(self, seen: Columns, numbers: Ints | None) -> tuple[Floats, Ints]:
        """The commands, and the number of each row's episode, which is the policy's memory."""
        if numbers is None:
            numbers = self._begun + np.arange(len(seen["age"]))
            self._begun += len(numbers)
        modes = seen["request_mode"] + numbers[:, None] * self._request_modes
        return self._table.chances({**seen, "request_mode": modes}), numbers
