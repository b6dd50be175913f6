"""The file of a saved reference agent: a NumPy archive of plain arrays and one JSON header.

The header holds the name, the notes, the task, the policy's `kind`, and those of its `parts` that
are not arrays. Version 1 has no `kind`, holds a table or a scheduler, and keeps their scalars at
the top of the header. Opening a file runs no code from it, and reads no other file, except that
the policy of a system imports the module of that system's class.
"""

import json
import zipfile
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eh_aoi_env import checks, files
from eh_aoi_env.baselines.belief_policy import Planner
from eh_aoi_env.baselines.interface import Policy
from eh_aoi_env.baselines.policies.network_opt import JointPolicy
from eh_aoi_env.baselines.scheduler import Scheduler
from eh_aoi_env.baselines.state_dict import StateDict
from eh_aoi_env.baselines.systems.policy import SystemPolicy
from eh_aoi_env.baselines.table import Table
from eh_aoi_env.envs.definition import read_problem
from eh_aoi_env.network import Network
from eh_aoi_env.observations import COLUMNS, Layout
from eh_aoi_env.problem import Problem
from eh_aoi_env.processes.catalog import Processes, is_built_in
from eh_aoi_env.scenario import Scenario
from eh_aoi_env.task import Task
from eh_aoi_env.version import __version__

FORMAT, VERSION = "eh-aoi-policy", 2
MAX_BYTES = 2**30
MAX_LEVELS = 10**6

# Every kind of policy that a file can hold. The names are part of the format.
KINDS: dict[str, Any] = {
    "table": Table,
    "scheduler": Scheduler,
    "planner": Planner,
    "joint": JointPolicy,
    "system": SystemPolicy,
}


class Stored(NamedTuple):
    """What the file holds."""

    name: str
    policy: Policy
    task: Problem
    notes: tuple[str, ...]


def write(path: files.PathLike, stored: Stored) -> None:
    """Write the file atomically, under exactly this name.

    A sensor that names a trace file or a user's own process is stored as its matching i.i.d. one.
    """
    name, policy, task, notes = stored
    kind = next((kind for kind, cls in KINDS.items() if isinstance(policy, cls)), None)
    if kind is None:
        raise ValueError(f"a {type(policy).__name__} cannot be saved")
    parts = KINDS[kind].state_dict(policy)
    arrays: dict[str, Any] = {
        key: value for key, value in parts.items() if isinstance(value, np.ndarray)
    }
    unpacked = sum(array.nbytes for array in arrays.values())
    checks.size(f"bytes of {name}", unpacked, MAX_BYTES, "it is too large to save")
    header = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "name": name,
        "notes": notes,
        **_describing(task),
        "kind": kind,
        "parts": {key: value for key, value in parts.items() if key not in arrays},
    }
    with files.atomic(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, header=json.dumps(header), **arrays)


def read(path: files.PathLike) -> Stored:
    """Read and check the file."""
    arrays = read_arrays(path, FORMAT)
    try:
        header = json.loads(str(arrays.pop("header")))
    except (KeyError, RecursionError, ValueError):
        header = None
    if isinstance(header, dict) and header.get("version") == 1:
        kind = "table" if "command" in arrays else "scheduler"
        header = header | {"version": 2, "kind": kind, "parts": header}
    header = files.check_format(header, FORMAT, VERSION, path)
    try:
        return _decode(header, arrays)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        is_systems = header.get("kind") == "system"  # Its class may be missing, or edited.
        raise ValueError(
            f"{path} {'cannot be opened' if is_systems else 'is damaged'}: {error}"
        ) from error


def read_arrays(path: files.PathLike, kind: str) -> dict[str, Any]:
    """The arrays of a NumPy archive, within the size limit and with pickles refused."""
    if not Path(path).is_file():
        raise ValueError(f"there is no file {path}")
    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
        checks.size(f"bytes in {path}", unpacked, MAX_BYTES, f"it is no {kind} file")
        with np.load(path, allow_pickle=False) as content:
            return dict(content)
    except (EOFError, MemoryError, OSError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{path} is not an {kind} file, or is damaged: {error}") from error


def _describing(task: Problem) -> dict[str, object]:
    if not isinstance(task, Task):
        return {"problem": task.to_dict()}
    scenario, layout = _self_contained(task.scenario).to_dict(), asdict(task.layout)
    return {"scenario": scenario, "layout": layout, "action": task.action, "budget": task.budget}


def _self_contained(scenario: Scenario | Network) -> Scenario | Network:
    if isinstance(scenario, Network):
        return scenario.changed(_self_contained)  # type: ignore[arg-type]
    is_ours = all(is_built_in(getattr(scenario, keyword)) for keyword in Processes._fields)
    return scenario if is_ours and scenario.trace_file is None else scenario.iid


def _decode(header: dict[str, Any], arrays: dict[str, Any]) -> Stored:
    name, notes = str(header["name"]), tuple(map(str, header["notes"]))
    stored = StateDict(header["parts"] | arrays)
    if header["kind"] == "system":
        problem = read_problem(header["problem"])
        return Stored(name, SystemPolicy.from_state_dict(stored, problem), problem, notes)
    layout = Layout(
        checks.choice("observation", header["layout"]["kind"], COLUMNS),
        checks.flag("time_of_day", header["layout"]["time_of_day"]),
        checks.whole("levels", header["layout"]["levels"], 0, MAX_LEVELS),
        checks.whole("modes", header["layout"].get("modes", 0), 0, MAX_LEVELS),
    )
    action = checks.choice("action", header["action"], ("binary", "priority"))
    keywords = header["scenario"]
    # Building the scenario would import a process that it names, and read its trace file.
    for keyword in Processes._fields:
        given = keywords[keyword]
        for value in given if isinstance(given, list) else [given]:
            if not is_built_in(value):
                raise ValueError(f"unknown {keyword} {checks.shown(value)}")
    if "trace_file" in keywords:
        raise ValueError("it names a trace_file")
    scenario = (Network if "num_sensors" in keywords else Scenario).from_dict(keywords)
    cls = KINDS[checks.choice("kind of policy", header["kind"], KINDS)]
    task = Task(scenario, layout, action, checks.budget(header.get("budget"), False))
    return Stored(name, cls.from_state_dict(stored, scenario), task, notes)
