"""The reference policies as agents with Stable-Baselines3's `predict`."""

import warnings
from typing import Any

from numpy.typing import NDArray

from eh_aoi_env.agents import policy_file
from eh_aoi_env.agents.scoring.compat.layers import take_apart
from eh_aoi_env.agents.task_agent import TaskAgent
from eh_aoi_env.arrays import Flags, Observations
from eh_aoi_env.baselines import solver_calls
from eh_aoi_env.baselines.belief_policy import Planner
from eh_aoi_env.baselines.catalog import IID_NOTE as IID_NOTE
from eh_aoi_env.baselines.interface import Lottery, Policy
from eh_aoi_env.baselines.kinds import baselines_of
from eh_aoi_env.engine import noise
from eh_aoi_env.files import PathLike
from eh_aoi_env.network import Network
from eh_aoi_env.problem import Problem
from eh_aoi_env.processes.protocol import generator


class ReferenceAgent(TaskAgent):
    """A solved policy that acts on a problem's observations, and on nothing else.

    Random policies draw from a generator of their own, whatever `deterministic` says.
    `planner` has memory, so pass `predict` the `state` that it returned.

    Args:
        name: The policy's name, for messages.
        policy: What `solve` or `tabulate` returned.
        task: The problem whose observations it reads: an environment's `task`.
        notes: What its reports should say.
    """

    def __init__(
        self, name: str, policy: Policy, task: Problem, notes: tuple[str, ...] = ()
    ) -> None:
        baselines_of(task).check(name, policy)
        super().__init__(task)
        self.name, self.policy, self.notes = name, policy, notes
        self.seed(0)

    def __repr__(self) -> str:
        return f"ReferenceAgent({self.name!r}, {self.task.scenario!r})"

    @property
    def has_stand_in(self) -> bool:
        """Whether `task` is only the i.i.d. match of the one that it plans for, as in its file."""
        return isinstance(self.policy, Planner) and Network.of(self.task.scenario).is_iid

    def seed(self, seed: int) -> None:
        """Restart the policy's own randomness."""
        self._key, self._calls = noise.root_key(seed), 0
        self._rng = generator(self._key, 1)

    def as_policy(self) -> Policy:
        """The solved policy behind the agent."""
        return self.policy

    def for_task(self, task: Problem) -> "ReferenceAgent":
        """The same policy, reading another problem's observations."""
        adopted = baselines_of(task).adopt(self.name, self.policy, self.notes, self.task)
        return ReferenceAgent(self.name, *adopted)

    def notes_for(self, task: Problem) -> list[str]:
        """What a report should say if the policy was solved for another problem than `task`."""
        own, here = self.task.scenario, task.scenario
        if self.has_stand_in or IID_NOTE in self.notes:
            # A file holds only the matching i.i.d. scenario of a trace or a live process.
            is_here = Network.of(own).kinds == Network.of(here).iid.kinds
            if self.has_stand_in:
                is_here &= not Network.of(here).is_iid
                return [] if is_here else ["solved for another trace or process"]
            if is_here:
                return []
        return [] if own == here or set(task.sensors) == {own} else [f"solved for {own}"]

    def save(self, path: PathLike) -> None:
        """Write the agent to one file at `path`, which holds no pickle."""
        policy_file.write(path, policy_file.Stored(self.name, self.policy, self.task, self.notes))

    @classmethod
    def load(cls, path: PathLike) -> "ReferenceAgent":
        """Read an agent that `save` wrote."""
        return cls(*policy_file.read(path))

    def _act(
        self,
        observations: Observations,
        state: object,
        starts: Flags,
        deterministic: bool,
    ) -> tuple[NDArray[Any], object]:
        lottery = Lottery(self._rng, self._key, self._calls)
        self._calls += 1
        return baselines_of(self.task).act(self.policy, observations, state, starts, lottery)


def reference_agent(name: str, env: object, **options: object) -> ReferenceAgent:
    """The named policy, solved for the problem of `env`.

    Args:
        name: One of the policies that `eh-aoi list` gives, such as "cn" or "planner".
        env: Any form of an environment, its ID, a scenario or a system.
        options: `request_only` for `ebsi-opt` and `oracle`, `fit_span` for `planner`,
            `printed_omega` for `wugc-cn`, `price` for `index`, and `seconds` to plan for longer
            in a system's `planner`.

    Returns:
        An agent that reads the environment's own observations, without any wrappers.
    """
    solver_calls.note()
    setup = take_apart(env)
    policy, notes = baselines_of(setup.task).solve(name, **options)
    if setup.is_wrapped:
        warnings.warn(
            f"{name} reads unwrapped observations, so do not feed it this environment's wrapped "
            "ones. evaluate and compare take care of that",
            stacklevel=2,
        )
    return ReferenceAgent(name, policy, setup.task, notes).for_task(setup.task)
