"""A task that tells the meter when its rates are read."""

from dataclasses import replace
from typing import Any

from eh_aoi_env.experiments.benchmark.meter import RATES, Meter
from eh_aoi_env.network import Network
from eh_aoi_env.scenario import Scenario
from eh_aoi_env.task import Task

# What a node's designer chooses, and so knows.
PUBLIC = frozenset(
    (
        *("battery_capacity", "max_age", "update_energy", "num_users", "is_iid"),
        *("weight", "age_cost", "age_costs", "command_cost"),
    )
)


class _Watched(Scenario):
    """Stands in for a scenario, whoever holds it and however it is copied."""

    def __init__(self, real: Scenario, meter: Meter) -> None:
        object.__setattr__(self, "_parts", (real, meter))

    def __getattribute__(self, name: str) -> Any:
        if name in ("_parts", "__reduce_ex__"):
            return object.__getattribute__(self, name)
        real, meter = self._parts
        value = getattr(real, name)
        if name not in PUBLIC and (name == "__dict__" or not name.startswith("__")):
            meter.mark(RATES)
        return value

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _Watched, self._parts

    def __eq__(self, other: object) -> bool:
        return bool(self._parts[0] == other)

    def __hash__(self) -> int:
        self._parts[1].mark(RATES)  # A solver's cache would answer without reading a rate.
        return hash(self._parts[0])


def watched(task: Task, meter: Meter) -> Task:
    """`task`, with a stand-in for each scenario."""
    real = task.network
    kinds = tuple(_Watched(kind, meter) for kind in real.kinds)
    network = Network(tuple(kinds[kind] for kind in real.kind_of), real.max_updates)
    vars(network).update(kinds=kinds, kind_of=real.kind_of)
    result = replace(task, scenario=network if task.is_network else kinds[0])
    vars(result).update(network=network, observation_space=task.observation_space)
    return result
