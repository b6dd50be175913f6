"""A problem that marks a run as privileged when its rates are read."""

from dataclasses import replace
from typing import Any, SupportsIndex

from eh_aoi_env.agents.training.step_counter import RATES, StepCounter
from eh_aoi_env.keywords import TABLE
from eh_aoi_env.network import Network
from eh_aoi_env.problem import Problem
from eh_aoi_env.scenario import Scenario
from eh_aoi_env.systems.problem import SystemProblem
from eh_aoi_env.task import Task


class _StandIn:
    """Forwards to the real object, whoever holds it and however it is copied."""

    _public: frozenset[str]  # What a node's designer chooses, and so knows.

    def __init__(self, real: object, counter: StepCounter) -> None:
        object.__setattr__(self, "_held", (real, counter))

    def __getattribute__(self, name: str) -> Any:
        if name in ("_held", "_public", "__reduce_ex__"):
            return object.__getattribute__(self, name)
        real, counter = self._held
        value = getattr(real, name)
        if name not in self._public and (name == "__dict__" or not name.startswith("__")):
            counter.mark(RATES)
        return value

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[type, tuple[object, StepCounter]]:
        return type(self), self._held

    def __eq__(self, other: object) -> bool:
        return bool(self._held[0] == other)

    def __hash__(self) -> int:
        self._held[1].mark(RATES)  # A solver's cache would answer without reading a rate.
        return hash(self._held[0])


class _WatchedSensor(_StandIn, Scenario):
    _public = frozenset(["is_iid", "age_costs", *(name for name in TABLE if TABLE[name].is_known)])


class _WatchedSystems(_StandIn, SystemProblem):
    """A system's step function holds its rates, so only the problem's outline is public."""

    _public = frozenset(
        (
            *("is_network", "num_sensors", "max_updates", "num_actions", "action", "budget"),
            *("observation", "is_fully_observed", "view", "columns", "agents", "measured"),
            *("observation_space", "action_space", "sensor_observation_space"),
            *("sensor_action_space", "split", "bids", "make_shaper"),
        )
    )


def watched(problem: Problem, counter: StepCounter) -> Problem:
    """`problem`, with a stand-in for all that holds its rates."""
    if not isinstance(problem, Task):
        return _WatchedSystems(problem, counter)
    real = problem.network
    kinds = tuple(_WatchedSensor(kind, counter) for kind in real.kinds)
    network = Network(tuple(kinds[kind] for kind in real.kind_of), real.max_updates)
    vars(network).update(kinds=kinds, kind_of=real.kind_of)
    result = replace(problem, scenario=network if problem.is_network else kinds[0])
    spaces = ("observation_space", "sensor_observation_space")
    vars(result).update({name: getattr(problem, name) for name in spaces}, network=network)
    return result
