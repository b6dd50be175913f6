"""An environment's definition: the world, what the agent sees, and how it acts."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, MultiBinary, MultiDiscrete, Space
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.network import KEYWORDS, Network
from eh_aoi_env.observations import Layout
from eh_aoi_env.scenario import DEFAULTS, Scenario

EPISODE_SLOTS = 10_000
ACTIONS = ("binary", "discrete", "priority")


@dataclass(frozen=True)
class Task:
    """An environment's definition: the world, what the agent sees, and how it acts."""

    scenario: Scenario | Network
    layout: Layout
    action: str = "binary"  # Or another of `ACTIONS`, in networks.

    @classmethod
    def from_dict(
        cls, keywords: Mapping[str, Any], *, network: bool, also: tuple[str, ...] = ()
    ) -> "Task":
        """Read an environment's keywords. `also` names the ones that its class has taken out."""
        own = ("observation", "time_of_day", *(["action"] if network else []))
        for name in ("num_sensors", "max_updates", "action"):
            if not network and name in keywords:
                raise ValueError(f"{name} is a keyword of networks, such as EHAoI/Network-v0")
        if "frameskip" in keywords:  # TorchRL's.
            raise checks.ProbedKeywordError("unexpected keyword argument 'frameskip'")
        checks.keywords(keywords, (*(KEYWORDS if network else DEFAULTS), *own, *also))
        world = {name: value for name, value in keywords.items() if name not in own}
        scenario = Network.from_dict(world) if network else Scenario.from_dict(world)
        layout = Layout.for_network(
            Network.of(scenario),
            keywords.get("observation", "pbsi"),
            keywords.get("time_of_day", False),
        )
        action = checks.choice("action", keywords.get("action", "binary"), ACTIONS)
        return cls(scenario, layout, action)

    def to_dict(self) -> dict[str, Any]:
        """The keywords as plain JSON data. Only a network's have `num_sensors`."""
        keywords = self.scenario.to_dict()
        keywords |= {"observation": self.layout.kind, "time_of_day": self.layout.time_of_day}
        return keywords | ({"action": self.action} if self.is_network else {})

    @property
    def is_network(self) -> bool:
        """Whether actions have one entry per sensor."""
        return isinstance(self.scenario, Network)

    @cached_property
    def network(self) -> Network:
        """The scenario as a network."""
        return Network.of(self.scenario)

    @cached_property
    def agents(self) -> tuple[str, ...]:
        """PettingZoo's name for each sensor."""
        return tuple(f"sensor_{index}" for index in range(len(self.network)))

    def observation_space(self) -> Space[Any]:
        """The space of the Gymnasium form's observations."""
        return self.layout.space(self.network, len(self.network))

    def action_space(self) -> Space[Any]:
        """The space of the Gymnasium form's actions."""
        if not self.is_network:
            return Discrete(2)
        if self.action == "priority":
            return Box(-1.0, 1.0, shape=(len(self.network),), dtype=np.float32)
        if self.action == "discrete":
            return MultiDiscrete([2] * len(self.network))
        return MultiBinary(len(self.network))

    def bids(self, actions: Any, shape: tuple[int, ...]) -> NDArray[np.float64]:
        """Actions, checked, as a fresh flat array."""
        bids = as_floats(actions, shape).ravel()
        binary = self.action != "priority"
        valid = (bids == 0) | (bids == 1) if binary else np.isfinite(bids)
        if not valid.all():
            wanted = "0 or 1" if binary else "a finite bid"
            raise ValueError(f"an action must be {wanted}, got {bids[~valid][0]:g}")
        return bids


def as_floats(actions: Any, shape: tuple[int, ...]) -> NDArray[np.float64]:
    """`actions` as a fresh float array, if they are real numbers of this shape."""
    try:
        array = np.asarray(actions)
    except ValueError:
        raise ValueError(f"the action must have shape {shape}, got a ragged list") from None
    if array.shape != shape:
        raise ValueError(f"the action must have shape {shape}, got {array.shape}")
    if array.dtype.kind not in "biuf":
        raise ValueError(f"an action must be a number, got {checks.shown(actions)}")
    return array.astype(np.float64, "C")
