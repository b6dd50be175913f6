"""network-opt: the joint optimum of a small network, fully observed."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.arrays import Ints
from eh_aoi_env.baselines.solvers import joint
from eh_aoi_env.baselines.solvers.joint_states import JointStates
from eh_aoi_env.baselines.state_dict import StateDict
from eh_aoi_env.baselines.table import Columns
from eh_aoi_env.network import Network
from eh_aoi_env.scenario import MAX_AGE, MAX_CAPACITY, MAX_USERS, Scenario


@dataclass(frozen=True, eq=False)
class JointPolicy:
    """A table over the whole network's state. `joint.Joint` describes its fields."""

    states: JointStates
    actions: NDArray[np.int8]
    requests: Ints
    choice: NDArray[np.int16]
    kind_of: Ints
    max_updates: int

    @property
    def observation(self) -> str:
        """The least that the policy must see."""
        return "ebsi" if max(self.states.levels) > 1 else "nbsi"

    def commands(self, seen: Columns) -> NDArray[np.int8]:
        """The commands, given the observation's columns, each shaped (networks, sensors)."""
        levels, ages = np.array([self.states.levels, self.states.ages])[:, self.kind_of]
        fewest, most = self.requests[self.kind_of].T
        battery = np.clip(seen.get("battery", 0), 0, levels - 1).astype(np.int64)
        codes = battery * ages + np.clip(seen["age"], 1, ages).astype(np.int64) - 1
        asked = np.clip(seen["request"], fewest, most).astype(np.int64) - fewest

        order = np.argsort(self.kind_of * (levels * ages).max() + codes, axis=1, kind="stable")
        ranks = [
            self.states.rank(kind, codes[:, self.kind_of == kind].T)
            for kind in range(len(self.requests))
        ]
        sizes = (most - fewest + 1)[np.argsort(self.kind_of)]
        pattern = np.ravel_multi_index(tuple(np.take_along_axis(asked, order, 1).T), sizes)
        chosen = self.actions[self.choice[pattern, np.ravel_multi_index(ranks, self.states.shape)]]
        commands = np.empty(chosen.shape, np.int8)
        np.put_along_axis(commands, order, chosen, axis=1)
        return commands

    def state_dict(self) -> dict[str, Any]:
        """What a file stores."""
        arrays = ("actions", "requests", "choice", "kind_of")
        stored = {"levels": self.states.levels, "ages": self.states.ages}
        return stored | {name: getattr(self, name) for name in arrays}

    @classmethod
    def from_state_dict(cls, stored: StateDict, scenario: Scenario | Network) -> Self:
        """The policy that a file stored."""
        if not isinstance(scenario, Network):
            raise ValueError("a joint policy is for a network")
        size = checks.whole("num_sensors", len(scenario), high=joint.MAX_SENSORS)
        requests = stored.indices("requests", None, 2, below=MAX_USERS + 1)
        kind_of = stored.indices("kind_of", size, below=len(requests))
        counts = np.bincount(kind_of, minlength=len(requests))
        levels = stored.indices("levels", len(requests), below=MAX_CAPACITY + 2)
        ages = stored.indices("ages", len(requests), below=MAX_AGE + 1)
        patterns = (np.diff(requests)[kind_of, 0] + 1).tolist()
        if min(*counts, *levels, *ages, *patterns) < 1:
            raise ValueError("its arrays do not fit together: a kind has no sensor or no state")
        states = JointStates(*(tuple(each.tolist()) for each in (counts, levels, ages)))
        actions = stored.indices("actions", None, size, below=2).astype(np.int8)
        rows = min(len(actions), 2**size)
        choice = stored.indices("choice", math.prod(patterns), states.size, below=rows)
        return cls(
            states, actions, requests, choice.astype(np.int16), kind_of, scenario.max_updates
        )


def network_opt(network: Network) -> JointPolicy:
    """The policy of `solution`."""
    _, _, states, actions, requests, choice = solution(network)
    return JointPolicy(states, actions, requests, choice, network.kind_of, network.max_updates)


def solution(network: Network) -> joint.Joint:
    """The joint problem's solution. One that is quick to find is shared with the bound."""
    work = joint.QUICK_WORK if joint.is_quick(network) else joint.MAX_WORK
    return joint.solve_joint(network, work)


def shortfall(network: Network) -> tuple[str, ...]:
    """A note, if the work allowed did not suffice to prove the policy optimal."""
    solved = solution(network)
    note = f"cut short: its cost and the optimum lie within {solved.lower:.5g} … {solved.upper:.5g}"
    return () if solved.is_closed else (note,)
