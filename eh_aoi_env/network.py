"""Many sensors that share a limit on commands per slot."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np

from eh_aoi_env import checks
from eh_aoi_env.arrays import Ints
from eh_aoi_env.keywords import DEFAULTS, TABLE
from eh_aoi_env.processes.catalog import is_built_in
from eh_aoi_env.scenario import Scenario

MAX_SENSORS = 100_000
KEYWORDS = (*DEFAULTS, "num_sensors", "max_updates")


@dataclass(frozen=True, repr=False)
class Network:
    """The paper's K sensors, of which at most K₀ are commanded in a slot.

    Args:
        sensors: Each sensor's scenario.
        max_updates: K₀.
    """

    sensors: tuple[Scenario, ...]
    max_updates: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "sensors", tuple(self.sensors))
        count = checks.whole("num_sensors", len(self.sensors), high=MAX_SENSORS)
        limit = checks.whole("max_updates", self.max_updates, high=count)
        object.__setattr__(self, "max_updates", limit)

    @classmethod
    def from_dict(cls, keywords: Mapping[str, Any]) -> Self:
        """Build a network from keywords, each a single value or a list with one per sensor."""
        checks.keywords(keywords, KEYWORDS)
        shared = dict(keywords)
        count = checks.whole("num_sensors", shared.pop("num_sensors", 100), high=MAX_SENSORS)
        max_updates = shared.pop("max_updates", min(12, count))
        listed = [name for name, value in shared.items() if _is_list(name, value)]
        lists = {name: list(shared.pop(name)) for name in listed}
        for name, values in lists.items():
            if len(values) != count:
                raise ValueError(f"{name} lists {len(values)} values, but num_sensors is {count}")
        if "success_prob" not in keywords:
            channels = lists.get("channel", [shared.get("channel", "iid")] * count)
            drawn = lists.get("ranges", [shared.get("ranges")] * count)
            lists["success_prob"] = [
                success if is_built_in(channel) and not _draws(spans) else DEFAULTS["success_prob"]
                for success, channel, spans in zip(
                    _paper_channels(count), channels, drawn, strict=True
                )
            ]

        built: dict[object, Scenario] = {}
        sensors = []
        for index in range(count):
            own = {name: values[index] for name, values in lists.items()}
            identity = tuple(map(_identity, own.values()))
            if identity not in built:
                built[identity] = _sensor(index, shared, own)
            sensors.append(built[identity])
        return cls(tuple(sensors), max_updates)

    @classmethod
    def of(cls, scenario: "Scenario | Network") -> "Network":
        """`scenario` as a network. A single sensor is a network of one."""
        return scenario if isinstance(scenario, Network) else cls((scenario,), 1)

    def to_dict(self) -> dict[str, Any]:
        """The keywords as plain JSON data, with a list only where sensors differ."""
        kinds = [kind.to_dict() for kind in self.kinds]
        keywords: dict[str, Any] = {"num_sensors": len(self), "max_updates": self.max_updates}
        for name in DEFAULTS:
            values = [kind.get(name) for kind in kinds]
            if any(value != values[0] for value in values):
                values = [DEFAULTS[name] if value is None else value for value in values]
                keywords[name] = [values[kind] for kind in self.kind_of]
            elif values[0] is not None:
                keywords[name] = values[0]
        return keywords

    def __len__(self) -> int:
        return len(self.sensors)

    def __repr__(self) -> str:
        return f"Network(num_sensors={len(self)}, max_updates={self.max_updates})"

    @cached_property
    def kinds(self) -> tuple[Scenario, ...]:
        """The distinct sensors, in order of first appearance."""
        return tuple(dict.fromkeys(self.sensors))

    @cached_property
    def kind_of(self) -> Ints:
        """Each sensor's index in `kinds`."""
        index = {kind: position for position, kind in enumerate(self.kinds)}
        return np.array([index[sensor] for sensor in self.sensors], dtype=np.int64)

    @property
    def is_iid(self) -> bool:
        """Whether every sensor's processes are i.i.d."""
        return all(kind.is_iid for kind in self.kinds)

    @cached_property
    def iid(self) -> "Network":
        """The network of each sensor's matching i.i.d. scenario."""
        return self.changed(lambda kind: kind.iid)

    @property
    def is_paper(self) -> bool:
        """Whether every sensor follows the paper's model."""
        return all(kind.is_paper for kind in self.kinds)

    @cached_property
    def paper(self) -> "Network":
        """The network of each sensor's nearest scenario of the paper's model."""
        return self.changed(lambda kind: kind.paper)

    def changed(self, change: Callable[[Scenario], Scenario]) -> "Network":
        """The network with `change` applied to each kind of sensor."""
        kinds = [change(kind) for kind in self.kinds]
        if all(new is old for new, old in zip(kinds, self.kinds, strict=True)):
            return self
        return Network(tuple(kinds[kind] for kind in self.kind_of), self.max_updates)

    def afresh(self) -> "Network":
        """See `Scenario.afresh`."""
        return self.changed(Scenario.afresh)

    def cache_key(self) -> Hashable:
        """See `Scenario.cache_key`."""
        return tuple(kind.cache_key() for kind in self.kinds)


def _paper_channels(count: int) -> list[float]:
    """A third of the sensors at ξ = 1, a third at 0.7 and the rest at 0.4."""
    if count < 3:
        return [0.7, 0.4][:count]
    third = count // 3
    return [1.0] * third + [0.7] * third + [0.4] * (count - 2 * third)


def _draws(ranges: object) -> bool:
    return isinstance(ranges, Mapping) and "success_prob" in ranges


def _is_list(name: str, value: object) -> bool:
    """Whether `value` gives the keyword sensor by sensor."""
    if not checks.is_sequence(value):
        return False
    if TABLE[name].is_list:
        first = next(iter(value), 0)
        if name == "trace_days":  # Its entries may be dates.
            return first is None or checks.is_sequence(first)
        return not isinstance(first, Real | np.bool_)
    return True


def _identity(value: object) -> object:
    """Equal for values that surely give the same sensor."""
    return (type(value), value) if isinstance(value, int | float | str) else id(value)


def _sensor(index: int, shared: dict[str, Any], own: dict[str, Any]) -> Scenario:
    try:
        return Scenario(**shared, **own)
    except ValueError as error:
        if any(name in str(error) for name in own):
            raise ValueError(f"sensor {index}: {error}") from None
        raise
