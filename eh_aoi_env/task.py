"""The built-in sensor, or a network of them, as a `Problem`."""

import inspect
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from gymnasium.spaces import Box

from eh_aoi_env import checks
from eh_aoi_env.keywords import DEFAULTS
from eh_aoi_env.network import KEYWORDS, Network
from eh_aoi_env.observations import Layout, box
from eh_aoi_env.problem import ACTIONS, Problem
from eh_aoi_env.problem import EPISODE_SLOTS as EPISODE_SLOTS
from eh_aoi_env.scenario import Scenario
from eh_aoi_env.shaper import Shaper

if TYPE_CHECKING:
    from eh_aoi_env.engine.batch import Batch

# The keywords of an environment that are not its scenario's, with their defaults.
OWN_KEYWORDS = {"observation": "pbsi", "time_of_day": False, "action": "binary", "budget": None}


@dataclass(frozen=True)
class Task(Problem):
    """A scenario, with what the agent sees of it and how it acts.

    Attributes:
        scenario: One sensor's keywords, or a network of them.
        layout: The columns of each sensor's observation.
    """

    scenario: Scenario | Network
    layout: Layout
    action: str = "binary"
    budget: float | None = None
    measured = ("slots", "cost", "commands", "wasted", "overflow", "dropped", "age")
    scalar_form = "eh_aoi_env.envs.single:SingleSensorEnv"

    @classmethod
    def from_dict(
        cls, keywords: Mapping[str, Any], *, network: bool, also: tuple[str, ...] = ()
    ) -> "Task":
        """Read an environment's keywords. `also` names the ones that its class has taken out."""
        for name in ("num_sensors", "max_updates", "action"):
            if not network and name in keywords:
                raise ValueError(f"{name} is a keyword of networks, such as EHAoI/Network-v0")
        checks.keywords(keywords, (*(KEYWORDS if network else DEFAULTS), *OWN_KEYWORDS, *also))
        own: dict[str, Any] = {**OWN_KEYWORDS, **keywords}
        world = {name: value for name, value in keywords.items() if name not in OWN_KEYWORDS}
        scenario = Network.from_dict(world) if network else Scenario.from_dict(world)
        layout = Layout.for_network(Network.of(scenario), own["observation"], own["time_of_day"])
        action = checks.choice("action", own["action"], ACTIONS)
        return cls(scenario, layout, action, checks.budget(own["budget"], network))

    def to_dict(self) -> dict[str, Any]:
        """The keywords as plain JSON data. Only a network's have `num_sensors`."""
        keywords = self.scenario.to_dict()
        keywords |= {"observation": self.layout.kind, "time_of_day": self.layout.time_of_day}
        keywords |= {} if self.budget is None else {"budget": self.budget}
        return keywords | ({"action": self.action} if self.is_network else {})

    @cached_property
    def network(self) -> Network:
        """The scenario as a network, of one sensor if need be."""
        return Network.of(self.scenario)

    @property
    def is_network(self) -> bool:
        return isinstance(self.scenario, Network)

    @property
    def sensors(self) -> tuple[Scenario, ...]:
        return self.network.sensors

    @property
    def max_updates(self) -> int:
        return self.network.max_updates

    @property
    def observation(self) -> str:
        return self.layout.kind

    @property
    def view(self) -> str:
        return str(self.layout)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return self.layout.columns

    @property
    def settling_slots(self) -> int:
        """A battery that is spent as fast as it fills walks at random.

        Capacity²/λ slots are about four of its relaxation times.
        """
        slots = [1_000.0, 10 * self.num_sensors / self.max_updates]
        for kind in self.network.kinds:
            slots.append(4 * kind.max_age)
            if kind.mean_harvest > 0:
                slots.append(kind.battery_capacity**2 / min(kind.mean_harvest, 1.0))
        return math.ceil(max(slots) - 1e-6)

    def sensor_observation_space(self) -> Box:
        return box(self.layout.highs(self.network))

    def hidden_state_space(self) -> Box:
        return box(np.array([each.battery_capacity for each in self.network.sensors], np.float32))

    def alone(self) -> "Task":
        return Task(self.network.sensors[0], self.layout, budget=self.budget)

    def input_files(self) -> list[str]:
        paths = []
        for kind in self.network.kinds:
            paths.append(kind.trace_file)
            for process in filter(None, kind.processes):
                if not type(process).__module__.startswith("eh_aoi_env."):
                    with suppress(OSError, TypeError):
                        paths.append(inspect.getsourcefile(type(process)))
        return list(filter(None, paths))

    def rebuilt(self) -> Self:
        network = self.network.changed(Scenario.rebuilt)
        return replace(self, scenario=network if self.is_network else network.sensors[0])

    def make_batch(self, copies: int) -> "Batch":
        from eh_aoi_env.engine.batch import Batch  # Numba loads only when it is needed.

        return Batch(self.network, copies, self.layout)

    def make_shaper(self, copies: int) -> Shaper:
        from eh_aoi_env.shaping import SensorShaper

        return SensorShaper(self, self.network, self.layout, copies)
