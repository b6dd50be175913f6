"""The reference policies as agents with Stable-Baselines3's `predict`."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.agents import policy_file
from eh_aoi_env.agents.scoring.setups import take_apart
from eh_aoi_env.agents.task_agent import TaskAgent
from eh_aoi_env.baselines import catalog, scheduler
from eh_aoi_env.baselines.belief_policy import Planner
from eh_aoi_env.baselines.catalog import IID_NOTE as IID_NOTE
from eh_aoi_env.baselines.catalog import Policy
from eh_aoi_env.baselines.policies.network_opt import JointPolicy
from eh_aoi_env.baselines.policies.planner import SAME_SPAN_NOTE, has_seen
from eh_aoi_env.baselines.table import Table
from eh_aoi_env.engine import noise
from eh_aoi_env.files import PathLike
from eh_aoi_env.observations import Layout
from eh_aoi_env.task import Task

# The observations that hold all of another's columns, or enough to work them out.
_SERVED_BY = {"pbsi": ("pbsi", "raw"), "ebsi": ("ebsi", "state"), "state": ("state",)}


class ReferenceAgent(TaskAgent):
    """A solved policy that acts on a task's observations, and on nothing else.

    Random policies draw from a generator of their own, whatever `deterministic` says.
    `planner` has memory, so pass `predict` the `state` that it returned.
    """

    def __init__(self, name: str, policy: Policy, task: Task, notes: tuple[str, ...] = ()) -> None:
        check_observation(policy.observation, task.layout, name)
        if task.layout.kind == "raw" and isinstance(policy, scheduler.Scheduler):
            check_observation(policy.observation, task.layout, name, exactly=True)
        if isinstance(policy, Planner) and policy.needs_clock and not task.layout.time_of_day:
            raise ValueError(f"{name} needs an environment made with time_of_day=True")
        super().__init__(task)
        self.name, self.policy, self.notes = name, policy, notes
        self._columns = task.layout.columns
        self._size = len(task.network)
        self.seed(0)

    def __repr__(self) -> str:
        return f"ReferenceAgent({self.name!r}, {self.task.scenario!r})"

    @property
    def has_stand_in(self) -> bool:
        """Whether `task` is only the i.i.d. match of the one that it plans for, as in its file."""
        return isinstance(self.policy, Planner) and self.task.scenario.is_iid

    def seed(self, seed: int) -> None:
        """Restart the policy's own randomness."""
        self._key, self._calls = noise.root_key(seed), 0
        self._rng = np.random.default_rng([self._key, 1])

    def as_policy(self) -> Policy:
        """The solved policy behind the agent."""
        return self.policy

    def for_task(self, task: Task) -> "ReferenceAgent":
        """The same policy, reading another task's observations."""
        policy, notes = self.policy, tuple(n for n in self.notes if n != SAME_SPAN_NOTE)
        if isinstance(policy, Planner) and has_seen(policy, task.scenario):
            notes += (SAME_SPAN_NOTE,)
        if isinstance(policy, Table) or not self.task.is_network:
            task = Task(task.network.sensors[0], task.layout)
        elif not task.is_network or len(task.network) != self._size:
            raise ValueError(f"{self.name} was solved for a network of {self._size} sensors")
        elif isinstance(policy, JointPolicy):
            if task.network.max_updates < (limit := policy.max_updates):
                raise ValueError(f"{self.name} was solved for max_updates={limit}")
        elif isinstance(policy, Planner):
            policy = replace(policy, max_updates=task.network.max_updates)
        else:
            policy = policy._replace(max_updates=task.network.max_updates)
        return ReferenceAgent(self.name, policy, task, notes)

    def save(self, path: PathLike) -> None:
        """Write the agent to one file, which holds no pickle."""
        policy_file.write(path, policy_file.Stored(self.name, self.policy, self.task, self.notes))

    @classmethod
    def load(cls, path: PathLike) -> "ReferenceAgent":
        """Read an agent that `save` wrote."""
        return cls(*policy_file.read(path))

    def _seen(self, observations: NDArray[np.float32]) -> dict[str, NDArray[Any]]:
        by_column = observations.reshape(-1, self._size, len(self._columns)).transpose(2, 0, 1)
        return dict(zip(self._columns, by_column, strict=True))

    def _recall(
        self,
        observations: NDArray[np.float32],
        state: Any,
        starts: NDArray[np.bool_],
        deterministic: bool,
    ) -> tuple[NDArray[Any], Any]:
        if not isinstance(self.policy, Planner):
            return self._act(observations, deterministic), None
        seen = self._seen(observations)
        if state is None and self.policy.observation != "state" and (seen["age"] > 1).any():
            warnings.warn(
                f"{self.name} has memory, but got no state in mid-episode: call "
                "`action, state = agent.predict(observation, state)`",
                stacklevel=3,
            )
        return self.policy.commands(seen, state, starts)

    def _act(self, observations: NDArray[np.float32], deterministic: bool) -> NDArray[Any]:
        if isinstance(self.policy, Planner):
            return self._recall(observations, None, np.ones(len(observations), bool), True)[0]
        seen = self._seen(observations)
        if isinstance(self.policy, Table):
            if "reported" in seen:  # A table reads only whether the AoFBL is above 0.
                left = (
                    seen["reported"] - seen["failures"] * self.task.network.sensors[0].update_energy
                )
                seen |= {"inferred": left, "aofbl": left < 0}
            chances = self.policy.chances(seen)
            return np.asarray(self._rng.random(chances.shape) < chances)
        if isinstance(self.policy, JointPolicy):
            return self.policy.commands(seen)
        self._calls += 1
        return scheduler.commands(self.policy, seen, self._key, self._calls - 1)


def reference_agent(name: str, env: Any, **options: Any) -> ReferenceAgent:
    """The named policy, solved for `env`'s scenario.

    `eh-aoi list` gives the names. The options are `request_only` for `ebsi-opt` and `oracle`,
    `fit_span` for `planner`, `printed_omega` for `wugc-cn`, and `price` for `index`.
    """
    setup = take_apart(env)
    task = setup.task
    needed = catalog.lookup(name, task.scenario).observation
    if name != "oracle":  # What it needs depends on the scenario.
        check_observation(needed, task.layout, name)
    if name == "planner":
        options = {"clock": task.layout.time_of_day} | options
    if setup.is_wrapped:
        warnings.warn(
            f"{name} reads unwrapped observations, so do not feed it this environment's wrapped "
            "ones. evaluate and compare take care of that",
            stacklevel=2,
        )
    policy = catalog.solve(name, task.scenario, **options)
    return ReferenceAgent(name, policy, task, catalog.notes_on(name, task)).for_task(task)


def check_observation(needed: str, layout: Layout, name: str, exactly: bool = False) -> None:
    """Refuse an observation that does not hold what a policy reads."""
    if needed != "nbsi" and layout.kind not in ((needed,) if exactly else _SERVED_BY[needed]):
        raise ValueError(
            f"{name} needs an environment made with observation={needed!r}, not {layout.kind!r}"
        )
