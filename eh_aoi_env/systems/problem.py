"""A system, or a network of systems, as a `Problem`."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from gymnasium.spaces import Box

from eh_aoi_env import checks
from eh_aoi_env.network import MAX_SENSORS
from eh_aoi_env.observations import UNBOUNDED
from eh_aoi_env.problem import ACTIONS, Problem
from eh_aoi_env.shaper import Shaper
from eh_aoi_env.systems.enumeration import first_state, tables_of
from eh_aoi_env.systems.system import System, flattened, resolve, shown_of, stored_form

if TYPE_CHECKING:
    from eh_aoi_env.engine.base_batch import BaseBatch

OBSERVATIONS = ("observed", "state", "belief")
_OWN = ("system", "observation", "budget", "num_sensors", "max_updates", "action")


@dataclass(frozen=True)
class SystemProblem(Problem):
    """Systems, with what the agent sees of them and how it acts.

    Attributes:
        scenario: One system, or a tuple of them for a network.
        observation: "observed" is what `observe` returns, "state" is the whole state, and "belief"
            appends to the first the posterior of the hidden fields.
    """

    scenario: System | tuple[System, ...]
    observation: str = "observed"
    max_updates: int = 1
    action: str = "binary"
    budget: float | None = None
    measured = ("slots", "cost", "commands", "dropped")
    scalar_form = "eh_aoi_env.envs.system:SystemEnv"

    def __post_init__(self) -> None:
        shapes = {(each.num_actions, len(self.shown_by(each))) for each in self.kinds}
        if len(shapes) > 1:
            raise ValueError("a network's systems must have as many actions and observed values")
        if self.num_actions > 2 and self.is_network and self.action != "discrete":
            raise ValueError(f'a system with {self.num_actions} actions needs action="discrete"')

    @classmethod
    def from_dict(
        cls, keywords: Mapping[str, Any], *, network: bool, also: tuple[str, ...] = ()
    ) -> "SystemProblem":
        """Read an environment's keywords. Those that are not its own are the system's fields."""
        given, fields = keywords["system"], {k: v for k, v in keywords.items() if k not in _OWN}
        kind = checks.choice("observation", keywords.get("observation", "observed"), OBSERVATIONS)
        budget = checks.budget(keywords.get("budget"), network)
        if not network:
            if misplaced := {"num_sensors", "max_updates", "action"} & keywords.keys():
                raise ValueError(f"{min(misplaced)} is a keyword of networks: give num_sensors too")
            return cls(resolve(given, fields, (*_OWN, *also)), kind, budget=budget)

        count = keywords.get("num_sensors", len(given) if checks.is_sequence(given) else None)
        count = checks.whole("num_sensors", count, high=MAX_SENSORS)
        lists = {"system": given} if checks.is_sequence(given) else {}
        first, _ = checks.entry_point("system", given[0] if lists and len(given) else given)
        for name, value in fields.items():  # A field that is a tuple takes a list of lists.
            is_tuple = isinstance(getattr(first, name, None), tuple)
            if checks.is_sequence(value) and (not is_tuple or all(map(checks.is_sequence, value))):
                lists[name] = value
        for name, values in lists.items():
            if len(values) != count:
                raise ValueError(f"{name} lists {len(values)} values, but num_sensors is {count}")

        def sensor(index: int) -> System:
            own = {"system": given, **fields} | {name: each[index] for name, each in lists.items()}
            return resolve(own.pop("system"), own, (*_OWN, *also))

        systems = tuple(map(sensor, range(count))) if lists else (sensor(0),) * count
        limit = checks.whole("max_updates", keywords.get("max_updates", 1), high=count)
        action = keywords.get("action", "binary" if systems[0].num_actions == 2 else "discrete")
        return cls(systems, kind, limit, checks.choice("action", action, ACTIONS))

    def cache_key(self) -> Hashable:
        """See `System.cache_key`."""
        return tuple(each.cache_key() for each in self.kinds)

    def to_dict(self) -> dict[str, Any]:
        kinds = [stored_form(each) for each in self.kinds]
        system = kinds[0] if len(kinds) == 1 else [kinds[k] for k in self.kind_of]
        shared = ("num_sensors", "max_updates", "action") * self.is_network
        names = ("observation", *shared, *["budget"] * bool(self.budget))
        return {"system": system} | {name: getattr(self, name) for name in names}

    @cached_property
    def kinds(self) -> tuple[System, ...]:
        """The distinct systems, in order of first appearance."""
        return tuple(dict.fromkeys(self.sensors))

    @property
    def is_network(self) -> bool:
        return isinstance(self.scenario, tuple)

    @property
    def sensors(self) -> tuple[System, ...]:
        return self.scenario if isinstance(self.scenario, tuple) else (self.scenario,)

    @property
    def num_actions(self) -> int:
        return int(self.sensors[0].num_actions)

    @property
    def has_observe(self) -> bool:
        """Whether some system has an `observe` of its own."""
        return any(type(each).observe is not System.observe for each in self.kinds)

    @cached_property
    def belief_width(self) -> int:
        """The values of a sensor's belief, or 0 if the observation has none."""
        splits = [tables_of(each).split for each in self.kinds if self.observation == "belief"]
        return max((each.state_at.shape[1] for each in splits), default=0)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return (*self.shown_by(self.kinds[0]), *(f"belief_{n}" for n in range(self.belief_width)))

    @property
    def settling_slots(self) -> int:
        """2,000, or as for the built-in sensor if the fields name a battery that takes longer."""
        slots = [2_000.0, 10 * self.num_sensors / self.max_updates]
        for kind in self.kinds:
            if rate := getattr(kind, "energy_rate", 0):
                slots.append(getattr(kind, "battery_capacity", 0) ** 2 / min(rate, 1))
        return round(max(slots))

    def sensor_observation_space(self) -> Box:
        return Box(-UNBOUNDED, UNBOUNDED, (len(self.columns),), np.float32)

    @cached_property
    def state_width(self) -> int:
        """The numbers in a sensor's whole state, or 0 unless every state is so many numbers."""
        with suppress(ValueError):
            (width,) = {tables_of(each).seen(True).shape[1] for each in self.kinds}
            return int(width)
        return 0

    def hidden_state_space(self) -> Box:
        return Box(-UNBOUNDED, UNBOUNDED, (self.num_sensors * self.state_width,), np.float32)

    def alone(self) -> "SystemProblem":
        return replace(self, scenario=self.sensors[0], max_updates=1, action="binary")

    def rebuilt(self) -> Self:
        return replace(self)

    def make_batch(self, copies: int) -> "BaseBatch":
        from eh_aoi_env.engine.system_batch import SystemBatch, TableBatch  # They load Numba.

        if copies > 1 or self.is_network or self.belief_width:  # Else tables would not pay.
            with suppress(checks.TooLargeError):
                return TableBatch(self, self.sensors, copies, self.belief_width)
        return SystemBatch(self, self.sensors, copies)

    def make_shaper(self, copies: int) -> Shaper:
        from eh_aoi_env.systems.shaping import SystemShaper

        return SystemShaper(self, self.kinds, self.has_observe, copies)

    def shown_by(self, system: System) -> list[str]:
        """The names of the values that are observed of `system`, apart from any belief."""
        state, whole = first_state(system), self.observation == "state"
        shown_of(system, state, whole)
        return list(flattened(state if whole else system.observe(state)))
