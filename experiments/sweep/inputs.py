"""What a task takes from outside its keywords: trace files and plugged-in processes."""

import hashlib
import inspect
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from eh_aoi_env import files
from eh_aoi_env.network import Network
from eh_aoi_env.processes.catalog import Processes, is_built_in
from eh_aoi_env.processes.protocol import resolve
from eh_aoi_env.scenario import DEFAULTS, Scenario
from eh_aoi_env.task import Task


def plug_ins(task: Task) -> Iterator[str]:
    """The entry point of each plugged-in process."""
    for kind in task.network.kinds:
        for value in _plugged(kind).values():
            name = value if isinstance(value, str) else str(value["entry_point"])
            yield name if ":" in name else name.rpartition(".")[0]


def digest_of_inputs(task: Task, code: dict[str, str]) -> str:
    """Changes when a trace file does, or any of the user's modules in `code`."""
    digests = []
    for kind in task.network.kinds:
        paths = [kind.trace_file]
        for process in filter(None, kind.processes):
            if not type(process).__module__.startswith("eh_aoi_env."):
                with suppress(OSError, TypeError):
                    paths.append(inspect.getsourcefile(type(process)))
        digests += [files.digest(Path(path).expanduser()) for path in filter(None, paths)]
    # In this order, a cell that depends on nothing more keeps the key that it was stored under.
    digests += [digest for digest in code.values() if digest not in digests]
    content = bytes.fromhex("".join(digests)) + task.network.kind_of.tobytes()
    return hashlib.sha256(content).hexdigest()


def with_fresh_plug_ins(task: Task) -> Task:
    """The task with its plugged-in processes built again, and its traces as they were read.

    A notebook may have built them from a module that it imported before an edit.
    """
    network = task.network
    if not any(map(_plugged, network.kinds)):
        return task
    kinds = [_rebuilt(kind) for kind in network.kinds]
    fresh = Network(tuple(kinds[kind] for kind in network.kind_of), network.max_updates)
    return replace(task, scenario=fresh if task.is_network else kinds[0])


def _plugged(sensor: Scenario) -> dict[str, str | dict[str, object]]:
    values = {keyword: getattr(sensor, keyword) for keyword in Processes._fields}
    return {keyword: value for keyword, value in values.items() if not is_built_in(value)}


def _rebuilt(sensor: Scenario) -> Scenario:
    built = {keyword: resolve(keyword, value) for keyword, value in _plugged(sensor).items()}
    fresh = object.__new__(Scenario)  # The constructor would look for the trace's file.
    vars(fresh).update({name: getattr(sensor, name) for name in DEFAULTS})
    vars(fresh)["processes"] = sensor.processes._replace(**built)
    return fresh
