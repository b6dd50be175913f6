"""The one kind of reference policy for systems: a table over what each sensor is known to be in."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy  # It loads each of its parts on first use.

from eh_aoi_env import checks
from eh_aoi_env.arrays import Flags, Floats, Ints, Observations
from eh_aoi_env.baselines.state_dict import StateDict
from eh_aoi_env.engine.system_kernel import START, follow
from eh_aoi_env.systems.enumeration import Tables, tables_of
from eh_aoi_env.systems.system import System

# For each sensor of each episode: the last observation's number, the action, and the posterior.
Memory = tuple[Ints, Ints, Floats]


def points_of(numbers: Ints, beliefs: Floats) -> Floats:
    """Beliefs as points, of which any two of one observation are nearer than any others."""
    return np.column_stack([3.0 * numbers, beliefs])


@dataclass(frozen=True, eq=False)
class Reader:
    """Turns one kind of sensor's observations into rows of a policy's table.

    Attributes:
        observations: Each is a row. If they have no values, the first serves for all.
        points, tables: If they are set, the rows are these `points_of` beliefs instead. The one
            that is nearest to the exact posterior under `tables` is taken.
    """

    observations: Observations
    points: Floats | None = None
    tables: Tables | None = None

    @property
    def size(self) -> int:
        """How many rows it has."""
        return len(self.observations if self.points is None else self.points)

    def numbers(self, seen: Observations) -> Ints:
        """Each observation's place among `observations`."""
        if not self.observations.size:
            return np.zeros(len(seen), np.int64)
        distances, numbers = self.trees[0].query(seen[:, : self.observations.shape[1]])
        if distances.any():
            wrong = seen[distances.argmax()]
            raise ValueError(f"the policy was solved for a system that never shows {wrong}")
        return np.asarray(numbers, np.int64)

    @cached_property
    def trees(self) -> list[Any]:
        """They find the nearest of `observations`, and of any `points`."""
        return [scipy.spatial.KDTree(x) for x in (self.observations, self.points) if x is not None]


@dataclass(frozen=True, eq=False)
class SystemPolicy:
    """Each sensor looks up its row. In a network, the highest positive scores take the places.

    Attributes:
        observation: "observed", or "state" if it reads the whole state.
        readers, kind_of: Sensor i has `readers[kind_of[i]]`. The readers' rows lie end to end.
        choices: Each action's probability, shaped (rows, actions).
        scores: For a network, one for each row.
        by_lottery: Whether a lottery ranks the sensors that have a positive score.
        joint: In place of those three, row j holds the actions for the sensors' j-th joint state.
    """

    observation: str
    readers: tuple[Reader, ...]
    kind_of: Ints
    max_updates: int
    choices: Floats
    scores: Floats | None = None
    by_lottery: bool = False
    joint: Ints | None = None

    @property
    def hidden(self) -> int:
        """The most hidden values in a posterior, or 0 if the policy has no memory."""
        return max(0 if each.points is None else each.points.shape[1] - 1 for each in self.readers)

    def act(
        self, seen: Observations, memory: Memory | None, starts: Flags, rng: np.random.Generator
    ) -> tuple[Ints, Memory | None]:
        """The actions by (episode, sensor) for a batch of observations, and the next memory."""
        kind_of = np.tile(self.kind_of, len(seen))
        seen, posteriors = seen.reshape(len(kind_of), -1), np.zeros((len(kind_of), self.hidden))
        numbers, rows = np.zeros((2, len(kind_of)), np.int64)
        if starts.all() or not self.hidden:
            memory = numbers, numbers, posteriors
        if memory is None or memory[2].shape != posteriors.shape:
            raise ValueError("state must be what predict returned for this batch")
        last = np.where(starts.repeat(len(self.kind_of)), START, memory[0])
        for kind, reader in enumerate(self.readers):
            own = np.flatnonzero(kind_of == kind)
            rows[own] = numbers[own] = reader.numbers(seen[own])
            if tables := reader.tables:
                known = (memory[2][own], last[own], memory[1][own], numbers[own])
                now = follow(tables.outcomes, tables.split, *known)
                posteriors[own, : now.shape[1]] = now
                rows[own] = reader.trees[1].query(points_of(numbers[own], now), p=1)[1]
        actions = self._actions(rows.reshape(len(starts), -1), rng)
        return actions, (numbers, actions.flatten(), posteriors) if self.hidden else None

    def _actions(self, rows: Ints, rng: np.random.Generator) -> Ints:
        sizes = np.array([each.size for each in self.readers])
        if self.joint is not None:
            return np.asarray(self.joint[np.ravel_multi_index(tuple(rows.T), sizes[self.kind_of])])
        rows = rows + (sizes.cumsum() - sizes)[self.kind_of]
        cuts = self.choices[rows, :-1].cumsum(axis=2)
        actions = (rng.random((*rows.shape, 1)) >= cuts).sum(axis=2, dtype=np.int64)
        if self.scores is not None:
            actions *= self.scores[rows] > 0
            order = 1 + rng.random(rows.shape) if self.by_lottery else self.scores[rows]
            ranked = np.argsort(-order * (actions > 0), axis=1, kind="stable")
            np.put_along_axis(actions, ranked[:, self.max_updates :], 0, axis=1)
        return np.asarray(actions)

    def state_dict(self) -> dict[str, Any]:
        """What a file stores. The systems' own tables are made again when it is opened."""
        stored = vars(self) | {"readers": len(self.readers)}
        for at, reader in enumerate(self.readers):
            stored |= {f"observations_{at}": reader.observations, f"points_{at}": reader.points}
        return stored

    @classmethod
    def from_state_dict(cls, stored: StateDict, problem: Any) -> Self:
        """The policy that a file stored for this `SystemProblem`."""
        systems = (2 * problem.kinds)[: stored.whole("readers", 1, 2 * len(problem.kinds))]
        readers = tuple(_stored_reader(stored, *each) for each in enumerate(systems))
        kind_of = stored.indices("kind_of", problem.num_sensors, below=len(readers))
        observation = checks.choice("observation", stored["observation"], ("observed", "state"))
        common, actions = (observation, readers, kind_of, problem.max_updates), problem.num_actions
        if stored["joint"] is not None:
            states = math.prod(readers[kind].size for kind in kind_of)
            joint = stored.indices("joint", states, len(kind_of), below=actions)
            return cls(*common, np.empty((0, actions)), joint=joint)
        choices = stored.floats("choices", sum(each.size for each in readers), actions)
        if choices.min() < 0 or not np.allclose(choices.sum(axis=1), 1):
            raise ValueError("its choices are not probabilities")
        scores = None if stored["scores"] is None else stored.floats("scores", len(choices))
        return cls(*common, choices, scores, bool(stored["by_lottery"]))


def _stored_reader(stored: StateDict, kind: int, system: System) -> Reader:
    observations = np.asarray(stored[f"observations_{kind}"], np.float32)
    if stored[f"points_{kind}"] is None:
        return Reader(observations)
    if not np.array_equal((tables := tables_of(system)).split.observations, observations):
        raise ValueError(f"{type(system).__name__} has been edited since it was saved")
    points = stored.floats(f"points_{kind}", None, 1 + tables.split.state_at.shape[1])
    return Reader(observations, points, tables)
