"""The simulator of systems, under every form of environment."""

import itertools
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.arrays import Flags, Floats, Ints, Observations, Words
from eh_aoi_env.engine import noise, system_kernel
from eh_aoi_env.engine.base_batch import BaseBatch, LimitedStep
from eh_aoi_env.engine.batch import MAX_VALUES
from eh_aoi_env.engine.compiling import without_dispatch
from eh_aoi_env.engine.system_kernel import START, draw, follow
from eh_aoi_env.engine.tiles import Tiles, new_tiles, tile_type
from eh_aoi_env.problem import Problem
from eh_aoi_env.systems.enumeration import tables_of
from eh_aoi_env.systems.system import Rng, System, played, shown_of


class SystemBatch(BaseBatch):
    """Calls each sensor's own `step`."""

    hidden_names = ("state", "cost", "commands", "dropped", "slots")
    info_names = ()

    def __init__(self, problem: Problem, systems: tuple[System, ...], copies: int) -> None:
        rows, width = copies * problem.num_sensors, len(problem.columns)
        checks.size("observation values", rows * width, MAX_VALUES, "use fewer environments")
        super().__init__(copies, problem.num_sensors)
        self._problem, self._systems = problem, systems
        self._key_tiles = new_tiles(rows, tile_type(key="u8"))
        self._costs, self._commands = np.zeros(rows), np.zeros(rows, np.int64)
        self._states: NDArray[Any] = np.empty(rows, object)
        self._observations = np.zeros((rows, width), np.float32)

    def step(self, commands: Ints) -> tuple[Observations, Floats, Flags | None]:
        if (highest := commands.view(np.uint64).max()) >= self._problem.num_actions:
            self._problem.bids(commands, commands.shape)  # This words the refusal.
        keys = self._key_tiles.view(np.uint64)
        costs = self._play(keys, commands, None)
        keys += noise.NEXT_SLOT
        self._costs += costs
        self._commands += np.minimum(commands, 1) if highest > 1 else commands
        self.clock += 1
        return self.observe(), 0.0 - costs, None

    def step_limited(self, bids: Floats, limit: int) -> LimitedStep:
        if self._problem.num_actions == 2:
            return super().step_limited(bids, limit)
        admitted = self._admitted(np.sign(bids), limit)  # Every action is as likely to be dropped.
        return *self.step(admitted * bids.astype(np.int64)), self._just_dropped.copy()

    def observe(self) -> Observations:
        return self._observations.copy()

    def critic_values(self) -> Observations:
        width = self._problem.hidden_state_space().shape[0] // self.size
        pairs = zip(self._systems * self.copies, self._flat("state"), strict=True)
        return np.array([shown_of(*pair, True, width) for pair in pairs if width], np.float32)

    @property
    def _keys(self) -> Tiles:
        return self._key_tiles

    def _flat(self, name: str) -> NDArray[Any]:
        return {"state": self._states, "cost": self._costs, "commands": self._commands}[name].copy()

    def _start(self, copies: Ints, rows: Ints, keys: Words, levels: Ints | None) -> None:
        own = self._key_tiles.view(np.uint64)
        own[rows], self._costs[rows], self._commands[rows] = keys.ravel(), 0, 0
        self._play(own, np.zeros(self.rows, np.int64), rows)
        own[rows] += noise.NEXT_SLOT

    def _play(self, keys: Words, actions: Ints, starting: Ints | None) -> Floats:
        """Move every row on and return its cost, or else start the rows that are `starting`."""
        costs, whole = np.zeros(self.rows), self._problem.is_fully_observed
        for row in range(self.rows) if starting is None else starting.tolist():
            system, seen = self._systems[row % self.size], self._observations[row]
            action = actions.item(row) if starting is None else None
            rng = Rng(map(partial(draw, keys, row), itertools.count()))
            self._states[row], costs[row] = played(system, self._states[row], action, rng)
            seen[:] = shown_of(system, self._states[row], whole, len(seen))
        return costs


class TableBatch(SystemBatch):
    """Looks each slot up in the systems' tables, with the same result. States are their numbers."""

    def __init__(
        self, problem: Problem, systems: tuple[System, ...], copies: int, belief_width: int
    ) -> None:
        super().__init__(problem, systems, copies)
        self._tables = list(map(tables_of, dict.fromkeys(systems)))
        self._kind_of, rows = np.tile(problem.kind_of, copies), np.arange(self.rows, dtype="u4")
        self._rows_of = [rows[self._kind_of == kind] for kind in range(len(self._tables))]
        self._states = np.zeros(self.rows, np.int64)
        self._beliefs = np.zeros((self.rows, belief_width))

    def _flat(self, name: str) -> NDArray[Any]:
        if name != "state":
            return super()._flat(name)
        pairs = zip(self._kind_of.tolist(), self._states.tolist(), strict=True)
        return np.fromiter((self._tables[kind].states[state] for kind, state in pairs), object)

    def _play(self, keys: Words, actions: Ints, starting: Ints | None) -> Floats:
        costs, states, beliefs = np.empty(self.rows), self._states, self._beliefs
        if starting is not None and len(starting) == self.rows:  # A system may have been edited.
            self._tables = list(map(tables_of, dict.fromkeys(self._systems)))
            if self._problem.rebuilt().columns != self._problem.columns:
                raise ValueError("the system has been edited to show other values: make it again")
        for rows, tables in zip(self._rows_of, self._tables, strict=True):
            if starting is not None:
                states[rows := rows[np.isin(rows, starting)]] = START
            before = states[rows] if beliefs.size else states
            model = (tables.outcomes, tables.seen(self._problem.is_fully_observed))
            given = (*model, rows, actions, keys, states, self._observations, costs)
            self._kernel = self._kernel or without_dispatch(system_kernel.step, *given)
            self._kernel(*given)
            if beliefs.size:
                seen = tables.split.observation_of
                last, now = np.where(before == START, START, seen[before]), seen[states[rows]]
                new = follow(tables.outcomes, tables.split, beliefs[rows], last, actions[rows], now)
                beliefs[rows, : new.shape[1]] = new
                self._observations[rows, -beliefs.shape[1] :] = beliefs[rows]
        return costs
