"""Average-reward tabular Q-learning, on the raw reward. It uses no model and no hidden state.

The update is differential Q-learning: with δ = r − ρ + max Q(s′) − Q(s, a), both Q(s, a) and the
average reward ρ move along δ. The table is over (request, battery level, clipped age). After a
failure at level 0 the slots since that failure replace the level: otherwise a command there would
seem free. A bursty channel adds the time since any failure, and a clock adds the hour.

Exploration holds back commands far more often than it adds them, which keeps the battery charged.
At the maximum age a request must be answered, or rarely met rows could wait for good.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eh_aoi_env import checks
from eh_aoi_env.agents.training.recipes.learner import ArrayLearner, MakeEnvs, training_seed
from eh_aoi_env.arrays import Floats, Ints, Singles
from eh_aoi_env.engine import noise
from eh_aoi_env.engine.compiling import compiled, inlined
from eh_aoi_env.observations import COLUMNS
from eh_aoi_env.problem import Problem
from eh_aoi_env.task import Task

MAX_STATES = 2e7
_FAILURE_BINS = 8  # No failure, then 1, 2, 3–4, 5–8, … slots since the last one.
_HOUR_BINS = 12
_FAILURE_ROWS = 24  # The slots since a failure at level 0 that the table tells apart.
# Any other observation that has a request or a level has them in the same places.
_REQUEST, _LEVEL, _AOFBL, _SINCE_FAILURE = map(
    COLUMNS["pbsi"].index, ("request", "inferred", "aofbl", "since_failure")
)
_MAX_RARITY = 4.0


@dataclass(frozen=True)
class Settings:
    """The Q-learner's settings."""

    steps: int = 1_000_000_000  # Environment steps in all.
    envs: int = 1_024
    episode_slots: int = 1_000
    learning_rate: float = 0.03  # It falls to 0 with the square of the steps left.
    average_rate: float = 1e-5  # The step size of ρ.
    exploration: float = 0.005  # The probability of a command where the table waits.
    hesitation: float = 0.2  # The probability of waiting where the table commands.


class _Grid(NamedTuple):
    """The table's sizes. A quantity that is not observed has a single level or bin."""

    levels: int
    failure_rows: int  # Extra levels, which count the slots since a failure at level 0.
    ages: int
    failures: int  # Bins of the slots since any failure.
    hours: int
    age_column: int


class QLearner(ArrayLearner):
    """Differential Q-learning on a table.

    Attributes:
        values: Q(s, a), shaped (states, 2).
        visits: How often each entry has been updated, in the same shape.
        average: The estimate ρ of the average reward, shaped (1,).
    """

    file_name = "table.npz"

    def __init__(self, task: Task, settings: Settings, seed: int, make_envs: MakeEnvs) -> None:
        self._task, self._settings, self._seed, self._make_envs = task, settings, seed, make_envs
        sensor, layout = task.network.sensors[0], task.layout
        has_pbsi, capacity = layout.kind == "pbsi", sensor.battery_capacity
        self._grid = grid = _Grid(
            levels={"pbsi": capacity, "raw": capacity, "nbsi": 1}.get(layout.kind, capacity + 1),
            failure_rows=_FAILURE_ROWS if has_pbsi else 0,
            ages=sensor.max_age,
            failures=_FAILURE_BINS if has_pbsi and sensor.processes.channel else 1,
            hours=_HOUR_BINS if layout.time_of_day else 1,
            age_column=layout.columns.index("age"),
        )
        states = 2 * (grid.levels + grid.failure_rows) * grid.ages * grid.failures * grid.hours
        checks.size("states of the Q-table", states, MAX_STATES, "use the ppo recipe")
        self.table_failures = grid.failure_rows if grid.failures == grid.hours == 1 else None
        self.values, self.visits = np.zeros((states, 2)), np.zeros((states, 2))
        self.average = np.zeros(1)
        self.arrays = {"values": self.values, "visits": self.visits, "average": self.average}

    def act(self, task: Task, observations: Singles, *_: object) -> tuple[Ints, None]:
        """The greedy action for each observation."""
        seen = np.ascontiguousarray(observations, np.float32)
        return _greedy(self._grid, self.values, seen), None

    def learn(self, logs: Path | None, keep_going: Callable[[], bool]) -> None:
        """Learn from episodes that each start at a random battery level."""
        settings = self._settings
        envs = self._make_envs(self._task, settings.envs, max_episode_steps=None)
        envs.reset(seed=training_seed(self._seed, self.steps))
        key = np.uint64(noise.root_key(training_seed(self._seed, 0)))
        table = (self._grid, self.values, self.visits, self.average)
        while self.steps < settings.steps:
            observations, _ = envs.reset()
            states, actions = np.full(settings.envs, -1), np.zeros(settings.envs)
            rewards = np.zeros(settings.envs)
            for _ in range(settings.episode_slots):
                left = (1 - self.steps / settings.steps) ** 2
                rates = (
                    settings.learning_rate * left,
                    settings.average_rate,
                    settings.exploration,
                    settings.hesitation,
                )
                _learn_and_act(
                    *table, rates, key, self.steps, observations, rewards, states, actions
                )
                observations, rewards, *_ = envs.step(actions)
                self._steps += settings.envs
                if not keep_going() or self.steps >= settings.steps:
                    return


def learner(
    task: Task,
    settings: Settings,
    seed: int,
    saved: Path | None,
    make_envs: MakeEnvs = Problem.make_vec,
) -> QLearner:
    """A new learner, or the saved one."""
    return QLearner(task, settings, seed, make_envs).load(saved)


@inlined
def _state(grid: _Grid, seen: Singles) -> tuple[int, bool]:
    """The row of the table, and whether a command is compulsory there."""
    level = int(min(max(seen[_LEVEL], 0), grid.levels - 1))
    age = int(min(max(seen[grid.age_column], 1), grid.ages)) - 1
    failure, is_lasting = 0, True
    if grid.failure_rows and seen[_AOFBL] > 0:
        level = grid.levels + int(min(max(seen[_SINCE_FAILURE], 1), grid.failure_rows)) - 1
        is_lasting = level == grid.levels + grid.failure_rows - 1
    else:
        for edge in range(grid.failures - 1):
            failure += seen[_SINCE_FAILURE] > (1 << edge) // 2
        is_lasting = failure == 0 or failure == grid.failures - 1
    hour = int(min(max(seen[-1] * grid.hours / 24, 0), grid.hours - 1))
    request = int(seen[_REQUEST] > 0.5)
    row = (
        (hour * grid.failures + failure) * (grid.levels + grid.failure_rows) + level
    ) * grid.ages + age
    return 2 * row + request, (request == 1) & (age == grid.ages - 1) & is_lasting


@compiled
def _greedy(grid: _Grid, values: Floats, observations: Singles) -> Ints:
    actions = np.empty(len(observations), dtype=np.int64)
    for env in range(len(observations)):
        row, must = _state(grid, observations[env])
        actions[env] = must | (values[row, 1] > values[row, 0])
    return actions


@compiled
def _learn_and_act(
    grid: _Grid,
    values: Floats,
    visits: Floats,
    average: Floats,
    rates: tuple[float, float, float, float],
    key: np.uint64,
    steps: int,
    observations: Singles,
    rewards: Floats,
    states: Ints,
    actions: Floats,
) -> None:
    """Learn from the step that `states` and `actions` took, then replace them with the next."""
    learning_rate, average_rate, exploration, hesitation = rates
    for env in range(len(states)):
        row, must = _state(grid, observations[env])
        best = int(must | (values[row, 1] > values[row, 0]))
        if states[env] >= 0:
            last = (states[env], int(actions[env]))
            error = rewards[env] - average[0] + values[row, best] - values[last]
            visits[last] += 1
            # Dividing by an entry's share of the visits makes all entries learn at the same pace.
            rarity = (steps + len(states)) / (visits[last] * values.size)
            values[last] += learning_rate * min(rarity, _MAX_RARITY) * error
            average[0] += average_rate * error
        draw = (noise.word(key, np.uint64(steps + env), noise.LOTTERY) >> noise.HALF) / 2**32
        explores = (draw < (hesitation if best else exploration)) & ~must
        states[env], actions[env] = row, best ^ explores
