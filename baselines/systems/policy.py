"""The one kind of reference policy for systems: tables over what each sensor is known to be in."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.baselines.solvers.common import Floats
from eh_aoi_env.baselines.state_dict import StateDict
from eh_aoi_env.engine.compiling import compiled
from eh_aoi_env.engine.system_kernel import START, follow
from eh_aoi_env.problem import Observations
from eh_aoi_env.systems.enumeration import Ints
from eh_aoi_env.systems.hidden import Split, split_of
from eh_aoi_env.systems.system import System

# By (episode, sensor): the last observation's number, the last action, and the posterior.
Memory = tuple[Ints, Ints, Floats]


@dataclass(frozen=True, eq=False)
class Reader:
    """Turns one kind of sensor's observations into the rows of its tables.

    Attributes:
        observations: The distinct ones. Without `beliefs`, each is a row, and with none there is
            one row for all.
        beliefs, observation_of: Otherwise a row is the belief here that is nearest to the exact
            posterior, among those of the same observation.
    """

    observations: Observations
    split: Split | None = None
    beliefs: Floats | None = None
    observation_of: Ints | None = None

    @property
    def rows(self) -> int:
        """How many rows its tables have."""
        return max(len(self.observations if self.beliefs is None else self.beliefs), 1)

    def numbers(self, observations: Observations) -> Ints:
        """Each observation's place among the distinct ones."""
        if not len(self.observations):
            return np.zeros(len(observations), np.int64)
        seen = observations[:, : self.observations.shape[1]]
        keys, order = self._sorted
        found = order[np.searchsorted(keys, _keys(seen)).clip(max=len(keys) - 1)]
        if len(wrong := np.flatnonzero((self.observations[found] != seen).any(axis=1))):
            raise ValueError(
                f"the policy was solved for a system that never shows {seen[wrong[0]]}"
            )
        return np.asarray(found)

    def nearest(self, numbers: Ints, posteriors: Floats) -> Ints:
        """The row for each of these observations and posteriors."""
        order, edges, beliefs = self._grouped
        return order[_nearest(beliefs, edges, numbers, posteriors)]

    @cached_property
    def _sorted(self) -> tuple[Ints, Ints]:
        order = np.argsort(keys := _keys(self.observations)).astype(np.int64)
        return keys[order], order

    @cached_property
    def _grouped(self) -> tuple[Ints, Ints, NDArray[np.float32]]:
        assert self.beliefs is not None
        assert self.observation_of is not None
        order = np.argsort(self.observation_of, kind="stable").astype(np.int64)
        edges = np.searchsorted(self.observation_of[order], np.arange(len(self.observations) + 1))
        return order, edges.astype(np.int64), self.beliefs[order].astype(np.float32)


@dataclass(frozen=True, eq=False)
class SystemPolicy:
    """Each sensor looks up its row. In a network, the highest positive scores take the places.

    Attributes:
        observation: "observed", or "state" if it reads the whole state.
        readers, kind_of: A reader for each kind of sensor, and each sensor's kind.
        choices: Tables of each action's probability, shaped (rows, actions).
        scores: For a network, as many tables of one score for each row.
        table_of: Which of those tables each sensor follows.
        by_lottery: Whether a lottery ranks the sensors that have a positive score.
        joint: If it is set, row j holds all the actions for the sensors' j-th joint state.
    """

    observation: str
    readers: tuple[Reader, ...]
    kind_of: Ints
    choices: tuple[Floats, ...]
    scores: tuple[Floats, ...] = ()
    table_of: Ints | None = None
    max_updates: int = 1
    by_lottery: bool = False
    joint: Ints | None = None

    def act(
        self,
        observations: Observations,
        memory: Memory | None,
        starts: NDArray[np.bool_],
        rng: np.random.Generator,
    ) -> tuple[Ints, Memory | None]:
        """The actions for observations shaped (episodes, sensors, values), and the next memory."""
        shape = observations.shape[:2]
        hidden = max(0 if r.beliefs is None else r.beliefs.shape[1] for r in self.readers)
        numbers, rows = np.zeros((2, *shape), np.int64)
        posteriors = np.zeros((*shape, hidden))
        if hidden and not starts.all() and (memory is None or memory[2].shape != posteriors.shape):
            raise ValueError("state must be what predict returned for this batch")
        last, acted, before = memory or (numbers, numbers, posteriors)
        last = np.where(starts[:, None], START, last)
        for kind, reader in enumerate(self.readers):
            own = np.flatnonzero(self.kind_of == kind)
            found = seen = reader.numbers(observations[:, own].reshape(-1, observations.shape[2]))
            if reader.split:
                prior = before[:, own].reshape(len(seen), -1)
                now = follow(reader.split, prior, last[:, own].ravel(), acted[:, own].ravel(), seen)
                posteriors[:, own, : now.shape[1]] = now.reshape(shape[0], len(own), -1)
                found = reader.nearest(seen, now)
            numbers[:, own], rows[:, own] = (each.reshape(shape[0], -1) for each in (seen, found))
        actions = self._actions(rows, rng)
        return actions, (numbers, actions.copy(), posteriors) if hidden else None

    def _actions(self, rows: Ints, rng: np.random.Generator) -> Ints:
        if self.joint is not None:
            sizes = [len(self.readers[kind].observations) for kind in self.kind_of]
            return np.asarray(self.joint[np.ravel_multi_index(tuple(rows.T), sizes)])
        firsts, cuts, scores = self._joined
        rows = rows + firsts[self.kind_of if self.table_of is None else self.table_of]
        actions = (rng.random((*rows.shape, 1)) >= cuts[rows]).sum(axis=2, dtype=np.int64)
        if self.scores:
            actions *= scores[rows] > 0
            order = 1 + rng.random(rows.shape) if self.by_lottery else scores[rows]
            ranks = (actions > 0) * order
            losers = np.argsort(-ranks, axis=1, kind="stable")[:, self.max_updates :]
            np.put_along_axis(actions, losers, 0, axis=1)
        return np.asarray(actions)

    @cached_property
    def _joined(self) -> tuple[Ints, Floats, Floats]:
        """The tables end to end: where each begins, the running sums of `choices`, and `scores`."""
        firsts = np.cumsum([0, *map(len, self.choices)], dtype=np.int64)
        return firsts, np.vstack(self.choices).cumsum(axis=1)[:, :-1], np.hstack([[], *self.scores])

    def state_dict(self) -> dict[str, Any]:
        """What a file stores. The systems' own tables are made again when it is opened."""
        stored = {
            name: getattr(self, name) for name in ("observation", "by_lottery", "table_of", "joint")
        }
        for name in ("choices", "scores"):
            stored |= {f"{name}_{at}": table for at, table in enumerate(getattr(self, name))}
        for name in ("observations", "beliefs", "observation_of"):
            stored |= {f"{name}_{at}": getattr(each, name) for at, each in enumerate(self.readers)}
        return stored

    @classmethod
    def from_state_dict(cls, stored: StateDict, problem: Any) -> Self:
        """The policy that a file stored for this `SystemProblem`."""
        readers = tuple(_stored_reader(stored, *each) for each in enumerate(problem.kinds))
        actions, sensors = problem.num_actions, problem.num_sensors
        table_of, joint, sizes = stored["table_of"], stored["joint"], [r.rows for r in readers]
        if joint is not None:
            states = math.prod(sizes[kind] for kind in problem.kind_of)
            joint, sizes = stored.indices("joint", states, sensors, below=actions), []
        if table_of is not None:
            table_of, sizes = stored.indices("table_of", sensors, below=2 * len(sizes)), 2 * sizes
        choices = tuple(stored.floats(f"choices_{at}", n, actions) for at, n in enumerate(sizes))
        if any(each.min() < 0 or not np.allclose(each.sum(axis=1), 1) for each in choices):
            raise ValueError("its choices are not probabilities")
        scored = enumerate(sizes if "scores_0" in stored else [])
        scores = tuple(stored.floats(f"scores_{at}", rows) for at, rows in scored)
        observation = checks.choice("observation", stored["observation"], ("observed", "state"))
        ranking = (scores, table_of, problem.max_updates, bool(stored["by_lottery"]))
        return cls(observation, readers, problem.kind_of, choices, *ranking, joint)


def _stored_reader(stored: StateDict, kind: int, system: System) -> Reader:
    observations = np.asarray(stored[f"observations_{kind}"], np.float32)
    if stored[f"beliefs_{kind}"] is None:
        return Reader(observations)
    if not np.array_equal((split := split_of(system)).observations, observations):
        raise ValueError(f"{type(system).__name__} has been edited since it was saved")
    beliefs = stored.floats(f"beliefs_{kind}", None, split.state_at.shape[1])
    seen = stored.indices(f"observation_of_{kind}", len(beliefs), below=len(observations))
    return Reader(observations, split, beliefs, seen)


def _keys(observations: Observations) -> Ints:
    """Equal for equal observations, and almost surely unequal for others."""
    keys = np.zeros(len(observations), np.int64)
    for column in (observations.astype(np.float32) + np.float32(0)).view(np.int32).T:
        keys = (keys + column) * np.int64(0x2545F4914F6CDD1D)
        keys ^= keys >> 29
    return keys


@compiled
def _nearest(beliefs: NDArray[np.float32], edges: Ints, numbers: Ints, posteriors: Floats) -> Ints:
    """For each posterior, the nearest belief from `edges[n]` to `edges[n + 1]`, at number n."""
    found = np.zeros(len(numbers), np.int64)
    for row in range(len(numbers)):
        least = np.inf
        for belief in range(edges[numbers[row] + 1] - 1, edges[numbers[row]] - 1, -1):
            distance = 0.0
            for value in range(beliefs.shape[1]):
                distance += abs(beliefs[belief, value] - posteriors[row, value])
                if distance >= least:
                    break
            if distance < least:
                found[row], least = belief, distance
    return found
