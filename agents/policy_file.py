"""The file of a saved reference agent: a NumPy archive of plain arrays and one JSON header.

Version 1 has `header` and either `command` (a table) or `table`, `gain_terms` and `kind_of` (a
scheduler). The header holds the name, the notes, the scenario, the observation and the scalars.
"""

import json
import zipfile
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eh_aoi_env import checks, files
from eh_aoi_env.baselines.catalog import Policy
from eh_aoi_env.baselines.scheduler import RULES, Scheduler
from eh_aoi_env.baselines.table import Table
from eh_aoi_env.network import Network
from eh_aoi_env.observations import COLUMNS, Layout
from eh_aoi_env.scenario import MAX_CAPACITY, Scenario
from eh_aoi_env.task import Task
from eh_aoi_env.version import __version__

FORMAT, VERSION = "eh-aoi-policy", 1
MAX_BYTES = 2**30


class Stored(NamedTuple):
    """What the file holds."""

    name: str
    policy: Policy
    task: Task
    notes: tuple[str, ...]


def write(path: files.PathLike, stored: Stored) -> None:
    """Write the file atomically, under exactly this name."""
    name, policy, task, notes = stored
    header = {"format": FORMAT, "version": VERSION, "written_by": __version__, "name": name}
    header |= {"notes": notes, "scenario": task.scenario.to_dict(), "layout": asdict(task.layout)}
    header |= {"action": task.action, "levels": policy.levels}
    arrays: dict[str, Any]
    if isinstance(policy, Table):
        header["memory"], arrays = policy.memory, {"command": policy.command}
    else:
        header["rule"] = policy.rule
        arrays = {key: getattr(policy, key) for key in ("table", "gain_terms", "kind_of")}
    with files.atomic(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, header=json.dumps(header), **arrays)


def read(path: files.PathLike) -> Stored:
    """Read and check the file."""
    arrays = read_arrays(path, FORMAT)
    try:
        header = json.loads(str(arrays["header"]))
    except (KeyError, ValueError):
        header = None
    header = files.check_format(header, FORMAT, VERSION, path)
    try:
        return _decode(header, arrays)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}") from error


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


def _decode(header: dict[str, Any], arrays: dict[str, Any]) -> Stored:
    layout = Layout(
        checks.choice("observation", header["layout"]["kind"], COLUMNS),
        checks.flag("time_of_day", header["layout"]["time_of_day"]),
        checks.whole("levels", header["layout"]["levels"], 0, MAX_CAPACITY + 1),
    )
    name, notes = str(header["name"]), tuple(map(str, header["notes"]))
    # A process named in the scenario would be imported, and these files must run no code.
    for keyword, allowed in (
        ("energy", "bernoulli poisson pmf"),
        ("requests", "iid"),
        ("channel", "iid"),
    ):
        given = header["scenario"][keyword]
        for value in given if isinstance(given, list) else [given]:
            checks.choice(keyword, value, allowed.split())
    if "command" in arrays:
        table = Table(arrays["command"], header["levels"], header["memory"])
        return Stored(name, table, Task(Scenario.from_dict(header["scenario"]), layout), notes)

    network = Network.from_dict(header["scenario"])
    values, terms = (
        np.array(arrays[key], np.float64, order="C") for key in ("table", "gain_terms")
    )
    kind_of = np.array(arrays["kind_of"], np.int64)
    # Compiled code indexes these arrays unchecked.
    if not (
        values.ndim == 4
        and values.size
        and values.shape[1] == 2
        and terms.shape == (len(values), 3)
        and kind_of.shape == (len(network),)
        and 0 <= kind_of.min() <= kind_of.max() < len(values)
        and np.isfinite(values).all()
        and np.isfinite(terms).all()
    ):
        raise ValueError("its arrays do not fit together")
    rule = checks.whole("rule", header["rule"], 0, RULES[-1])
    levels = checks.whole("levels", header["levels"], 1, values.shape[2])
    policy = Scheduler(rule, values, levels, terms, kind_of, network.max_updates)
    action = checks.choice("action", header["action"], ("binary", "priority"))
    return Stored(name, policy, Task(network, layout, action), notes)
