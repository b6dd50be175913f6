"""`oracle` under `ranges`. No observation shows the draws, so only a comparison can run it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.agents.scoring.fitting import CannotActError
from eh_aoi_env.agents.task_agent import TaskAgent
from eh_aoi_env.baselines.policies.oracle import fully_observed_table
from eh_aoi_env.baselines.solvers.exact import is_exact
from eh_aoi_env.baselines.table import Table
from eh_aoi_env.engine import noise
from eh_aoi_env.network import Network
from eh_aoi_env.scenario import Scenario
from eh_aoi_env.task import Task

MAX_DECISIONS = 20_000_000


def has_drawn_oracle(scenario: Scenario | Network) -> bool:
    """Whether each episode draws a scenario whose optimum is a table."""
    if not isinstance(scenario, Scenario) or not scenario.ranges:
        return False
    return is_exact(scenario.at(*[0.5] * len(scenario.ranges)))


class DrawnOracle(TaskAgent):
    """Plays the episodes of `seeds`, in order, each with its drawn scenario's optimum."""

    notes = ("told each episode's drawn keywords",)

    def __init__(self, task: Task, seeds: Sequence[int]) -> None:
        super().__init__(task)
        (sensor,) = task.network.sensors
        keys = [noise.Episode.of(seed).keys(1)[0] for seed in seeds]
        first = fully_observed_table(sensor.drawn(keys[0]), False)
        size = len(seeds) * first.command[..., 0].size * sensor.max_age
        checks.size("decisions in its tables", size, MAX_DECISIONS, "score fewer episodes")
        tables = [fully_observed_table(sensor.drawn(key), False) for key in keys]
        if any(table.modes != first.modes for table in tables):
            raise CannotActError("the drawn scenarios have different hidden modes")
        # One table holds them all, with the episode as a further part of the request mode.
        ages = np.arange(sensor.max_age)
        rows = np.concatenate([each.command.take(ages, 2, mode="clip") for each in tables], axis=1)
        self._request_modes, *others = first.modes
        modes: Any = (len(seeds) * self._request_modes, *others)
        self._table, self._begun = Table(rows, first.levels, "true", modes), 0

    def for_task(self, task: Task) -> "DrawnOracle":
        """It is made for one task."""
        return self

    def as_policy(self) -> None:
        """No single table is behind it."""

    def _recall(
        self,
        observations: NDArray[np.float32],
        state: Any,
        starts: NDArray[np.bool_],
        deterministic: bool,
    ) -> tuple[NDArray[Any], Any]:
        if state is None:
            state = self._begun + np.arange(len(observations))
            self._begun += len(observations)
        seen = dict(zip(self.task.layout.columns, observations.T, strict=True))
        seen["request_mode"] = seen["request_mode"] + state * self._request_modes
        return self._table.chances(seen), state

    def _act(self, observations: NDArray[np.float32], deterministic: bool) -> NDArray[Any]:
        return self._recall(observations, None, np.ones(len(observations), bool), True)[0]
