"""The reference policies as agents with Stable-Baselines3's `predict`."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.agents import policy_file
from eh_aoi_env.agents.scoring.setups import take_apart
from eh_aoi_env.agents.task_agent import TaskAgent
from eh_aoi_env.baselines import catalog, scheduler
from eh_aoi_env.baselines.catalog import Policy
from eh_aoi_env.baselines.table import Table
from eh_aoi_env.engine import luck
from eh_aoi_env.files import PathLike
from eh_aoi_env.observations import Layout
from eh_aoi_env.task import Task

IID_NOTE = "solved for the matching i.i.d. scenario"


class ReferenceAgent(TaskAgent):
    """A solved policy that acts on a task's observations, and on nothing else.

    `random` and `random-cn` draw from a generator of their own, whatever `deterministic` says.
    """

    def __init__(self, name: str, policy: Policy, task: Task, notes: tuple[str, ...] = ()) -> None:
        check_observation(policy.observation, task.layout, name)
        super().__init__(task)
        self.name, self.policy, self.notes = name, policy, notes
        self._columns = task.layout.columns
        self._size = len(task.network)
        self.seed(0)

    def __repr__(self) -> str:
        return f"ReferenceAgent({self.name!r}, {self.task.scenario!r})"

    def seed(self, seed: int) -> None:
        """Restart the policy's own randomness."""
        self._key, self._calls = luck.root_key(seed), 0
        self._rng = np.random.default_rng([self._key, 1])

    def as_policy(self) -> Policy:
        """The table or scheduler behind the agent."""
        return self.policy

    def for_task(self, task: Task) -> "ReferenceAgent":
        """The same policy, reading another task's observations."""
        if isinstance(self.policy, Table):
            sensor = task.network.sensors[0]
            return ReferenceAgent(self.name, self.policy, Task(sensor, task.layout), self.notes)
        if not task.is_network or len(task.network) != self._size:
            raise ValueError(f"{self.name} was solved for a network of {self._size} sensors")
        policy = self.policy._replace(max_updates=task.network.max_updates)
        return ReferenceAgent(self.name, policy, task, self.notes)

    def save(self, path: PathLike) -> None:
        """Write the agent to one file, which holds no pickle."""
        policy_file.write(path, policy_file.Stored(self.name, self.policy, self.task, self.notes))

    @classmethod
    def load(cls, path: PathLike) -> "ReferenceAgent":
        """Read an agent that `save` wrote."""
        return cls(*policy_file.read(path))

    def _act(self, observations: NDArray[np.float32], deterministic: bool) -> NDArray[Any]:
        by_column = observations.reshape(-1, self._size, len(self._columns)).transpose(2, 0, 1)
        seen = dict(zip(self._columns, by_column, strict=True))
        if isinstance(self.policy, Table):
            chances = self.policy.chances(seen)
            return np.asarray(self._rng.random(chances.shape) < chances)
        self._calls += 1
        return scheduler.commands(self.policy, seen, self._key, self._calls - 1)


def reference_agent(name: str, env: Any, **options: Any) -> ReferenceAgent:
    """The named policy, solved for `env`'s scenario.

    The names are `cn`, `no`, `oft`, `oft-tuned`, `ebsi-opt`, `pbsi-opt`, `greedy` and `random` for
    one sensor, and `wugc-cn`, `random-cn`, `maf` and `index` for networks. The options are
    `request_only` for `ebsi-opt`, `printed_omega` for `wugc-cn`, and `price` for `index`.
    """
    setup = take_apart(env)
    task = setup.task
    entry = catalog.lookup(name, task.scenario)
    check_observation(entry.observation, task.layout, name)
    if setup.is_wrapped:
        warnings.warn(
            f"{name} reads unwrapped observations, so do not feed it this environment's wrapped "
            "ones. evaluate and compare take care of that",
            stacklevel=2,
        )
    notes = (IID_NOTE,) if entry.assumes_iid and not task.scenario.is_iid else ()
    return ReferenceAgent(name, catalog.solve(name, task.scenario, **options), task, notes)


def check_observation(needed: str, layout: Layout, name: str) -> None:
    """Refuse an observation that does not hold what a policy reads."""
    if needed not in ("nbsi", layout.kind):
        raise ValueError(
            f"{name} needs an environment made with observation={needed!r}, not {layout.kind!r}"
        )
