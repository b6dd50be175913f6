"""The simulator of systems, under the vector, network and PettingZoo forms."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.engine import noise, system_kernel
from eh_aoi_env.engine.base_batch import BaseBatch, Flags, Ints, LimitedStep, Observations, Rewards
from eh_aoi_env.engine.batch import MAX_VALUES
from eh_aoi_env.engine.compiling import without_dispatch
from eh_aoi_env.engine.system_kernel import START
from eh_aoi_env.engine.tiles import Tiles, new_tiles, tile_type
from eh_aoi_env.systems.enumeration import tables_of
from eh_aoi_env.systems.hidden import split_of
from eh_aoi_env.systems.problem import SystemProblem
from eh_aoi_env.systems.system import shown_of
from eh_aoi_env.systems.trajectory import Trajectory

Rows = NDArray[np.uint32]


def system_batch(problem: SystemProblem, copies: int) -> "SystemBatch":
    """A batch that runs on tables. A lone system, or one too large for them, runs its own code."""
    if copies > 1 or problem.is_network or problem.kind == "belief":
        with suppress(checks.TooLargeError):
            return TableBatch(problem, copies)
    return SystemBatch(problem, copies)


class SystemBatch(BaseBatch):
    """Calls each sensor's own `step`."""

    hidden_names = ("state", "cost", "commands", "dropped", "slots")
    info_names = ()

    def __init__(self, problem: SystemProblem, copies: int) -> None:
        rows, self._width = copies * problem.num_sensors, len(problem.columns)
        checks.size("observation values", rows * self._width, MAX_VALUES, "use fewer environments")
        super().__init__(copies, problem.num_sensors)
        self._problem, self._key_tiles = problem, new_tiles(rows, tile_type(key="u8"))
        self._costs, self._commands = np.zeros(rows), np.zeros(rows, np.int64)
        self._trajectories: dict[int, Trajectory] = {}

    def step(self, commands: Ints) -> tuple[Observations, Rewards, Flags | None]:
        if commands.view(np.uint64).max() >= self._problem.num_actions:
            self._problem.bids(commands, commands.shape)  # This words the refusal.
        observations, rewards = self._play(commands)
        self.clock += 1
        return observations, rewards, None

    def step_limited(self, bids: Rewards, limit: int) -> LimitedStep:
        if self._problem.num_actions == 2:
            return super().step_limited(bids, limit)
        admitted = self._admitted(np.sign(bids), limit)  # Every action is as likely to be dropped.
        return *self.step(admitted * bids.astype(np.int64)), self._just_dropped.copy()

    def observe(self) -> Observations:
        return self._shown(self._problem.is_fully_observed, self._width)

    def critic_values(self) -> Observations:
        width = self._problem.state_width
        return self._shown(True, width) if width else np.empty(0, np.float32)

    def states(self) -> list[Hashable]:
        """Each row's state."""
        return [each.state for each in self._trajectories.values()]

    @property
    def _keys(self) -> Tiles:
        return self._key_tiles

    def _start(
        self, copies: Ints, rows: Ints, keys: NDArray[np.uint64], levels: Ints | None
    ) -> None:
        self._key_tiles.view(np.uint64)[rows] = keys.ravel()
        self._costs[rows] = self._commands[rows] = 0
        self._begin(rows)

    def _begin(self, rows: Ints) -> None:
        keys = self._key_tiles.view(np.uint64)
        for row in rows.tolist():
            system = self._problem.sensors[row % self.size]
            self._trajectories[row] = Trajectory(system, int(keys[row]))
        keys[rows] += noise.NEXT_SLOT

    def _play(self, commands: Ints) -> tuple[Observations, Rewards]:
        pairs = zip(self._trajectories.values(), commands.tolist(), strict=True)
        rewards = 0.0 - np.array([trajectory.step(action) for trajectory, action in pairs])
        self._costs -= rewards
        self._commands += commands > 0
        self._key_tiles.view(np.uint64)[:] += noise.NEXT_SLOT
        return self.observe(), rewards

    def _shown(self, whole: bool, width: int) -> Observations:
        pairs = zip(self._problem.sensors * self.copies, self.states(), strict=True)
        return np.array([shown_of(*pair, whole, width) for pair in pairs], np.float32)

    def _flat(self, name: str) -> NDArray[Any]:
        if name == "state":
            return np.fromiter(self.states(), object)
        return (self._costs if name == "cost" else self._commands).copy()


class TableBatch(SystemBatch):
    """Looks each slot up in the systems' tables, with the same result."""

    def __init__(self, problem: SystemProblem, copies: int) -> None:
        super().__init__(problem, copies)
        self._load()
        self._kind_of = np.tile(problem.kind_of, copies)
        self._rows_of = self._by_kind(np.arange(self.rows, dtype=np.int64))
        self._states = np.zeros(self.rows, np.int64)
        self._beliefs = np.zeros((self.rows, self._width - self._shown_of[0].shape[1]))

    def observe(self) -> Observations:
        observations = np.empty((self.rows, self._width), np.float32)
        for rows, shown in zip(self._rows_of, self._shown_of, strict=True):
            observations[rows, : shown.shape[1]] = shown[self._states[rows]]
        observations[:, self._width - self._beliefs.shape[1] :] = self._beliefs
        return observations

    def states(self) -> list[Hashable]:
        pairs = zip(self._kind_of.tolist(), self._states.tolist(), strict=True)
        return [self._tables[kind].states[state] for kind, state in pairs]

    def _load(self) -> None:
        """Fetch the tables. They are new ones if a system's code has been edited."""
        problem = self._problem
        self._tables = [tables_of(kind) for kind in problem.kinds]
        if replace(problem).columns != problem.columns:
            raise ValueError("the system has been edited to show other values: make it again")
        self._shown_of = [each.seen(problem.is_fully_observed) for each in self._tables]
        self._splits = [split_of(kind) for kind in problem.kinds if problem.kind == "belief"]

    def _begin(self, rows: Ints) -> None:
        if len(rows) == self.rows:
            self._load()
        self._states[rows] = START
        self._advance(self._by_kind(rows), np.zeros(self.rows, np.int64))

    def _play(self, commands: Ints) -> tuple[Observations, Rewards]:
        return self._advance(self._rows_of, commands)

    def _by_kind(self, rows: Ints) -> list[Rows]:
        rows = rows.astype(np.uint32)
        return [rows[self._kind_of[rows] == kind] for kind in range(len(self._tables))]

    def _advance(self, rows_of: list[Rows], actions: Ints) -> tuple[Observations, Rewards]:
        observations, rewards = np.empty((self.rows, self._width), np.float32), np.empty(self.rows)
        keys, before = self._key_tiles.view(np.uint64), self._states.copy()
        for rows, tables, shown in zip(rows_of, self._tables, self._shown_of, strict=True):
            model = (tables.roots, tables.nodes, tables.firsts, tables.targets, tables.costs, shown)
            given = (rows, actions, self._problem.num_actions, keys, self._states, *model)
            results = (observations, rewards, self._costs, self._commands)
            if self._kernel is None:
                self._kernel = without_dispatch(system_kernel.step, *given, *results)
            self._kernel(*given, *results)
        for rows, split in zip(rows_of, self._splits, strict=False):
            last = np.where(before[rows] == START, START, split.observation_of[before[rows]])
            now, count = split.observation_of[self._states[rows]], split.state_at.shape[1]
            beliefs = system_kernel.follow(split, self._beliefs[rows], last, actions[rows], now)
            self._beliefs[rows, :count] = beliefs
            observations[rows, -self._beliefs.shape[1] :] = self._beliefs[rows]
        return observations, rewards
