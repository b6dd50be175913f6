"""What a problem takes from outside its keywords: trace files, systems and plugged-in processes."""

import hashlib
import inspect
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from eh_aoi_env import files
from eh_aoi_env.network import Network
from eh_aoi_env.problem import Problem
from eh_aoi_env.processes.catalog import Processes, is_built_in
from eh_aoi_env.processes.protocol import resolve
from eh_aoi_env.scenario import DEFAULTS, Scenario
from eh_aoi_env.task import Task


def plug_ins(task: Problem) -> Iterator[str]:
    """The module of each system, and the entry point of each plugged-in process."""
    yield from {type(sensor).__module__ for sensor in task.sensors}
    for kind in _built_in(task):
        for value in _plugged(kind).values():
            name = value if isinstance(value, str) else str(value["entry_point"])
            yield name if ":" in name else name.rpartition(".")[0]


def digest_of_inputs(task: Problem, code: dict[str, str]) -> str:
    """Changes when a trace file does, or any of the user's modules in `code`."""
    digests = []
    for kind in _built_in(task):
        paths = [kind.trace_file]
        for process in filter(None, kind.processes):
            if not type(process).__module__.startswith("eh_aoi_env."):
                with suppress(OSError, TypeError):
                    paths.append(inspect.getsourcefile(type(process)))
        digests += [files.digest(Path(path).expanduser()) for path in filter(None, paths)]
    # In this order, a cell that depends on nothing more keeps the key that it was stored under.
    digests += [digest for digest in code.values() if digest not in digests]
    kinds = {kind: index for index, kind in enumerate(dict.fromkeys(task.sensors))}
    places = np.array([kinds[sensor] for sensor in task.sensors], np.int64)
    content = bytes.fromhex("".join(digests)) + places.tobytes()
    return hashlib.sha256(content).hexdigest()


def with_fresh_plug_ins(task: Problem) -> Problem:
    """The task with its plugged-in processes built again, and its traces as they were read.

    A notebook may have built them from a module that it imported before an edit.
    """
    if not isinstance(task, Task) or not any(map(_plugged, task.network.kinds)):
        return task
    network = task.network
    kinds = [_rebuilt(kind) for kind in network.kinds]
    fresh = Network(tuple(kinds[kind] for kind in network.kind_of), network.max_updates)
    return replace(task, scenario=fresh if task.is_network else kinds[0])


def _built_in(task: Problem) -> list[Scenario]:
    return [kind for kind in dict.fromkeys(task.sensors) if isinstance(kind, Scenario)]


def _plugged(sensor: Scenario) -> dict[str, str | dict[str, object]]:
    values = {keyword: getattr(sensor, keyword) for keyword in Processes._fields}
    return {keyword: value for keyword, value in values.items() if not is_built_in(value)}


def _rebuilt(sensor: Scenario) -> Scenario:
    built = {keyword: resolve(keyword, value) for keyword, value in _plugged(sensor).items()}
    fresh = object.__new__(Scenario)  # The constructor would look for the trace's file.
    vars(fresh).update({name: getattr(sensor, name) for name in DEFAULTS})
    vars(fresh)["processes"] = sensor.processes._replace(**built)
    return fresh
