"""What a problem takes from outside its keywords: trace files, systems and plugged-in processes."""

import hashlib
from itertools import filterfalse
from pathlib import Path

from eh_aoi_env import files
from eh_aoi_env.problem import Problem
from eh_aoi_env.processes.catalog import Processes, is_built_in


def plug_ins(task: Problem) -> set[str]:
    """The "module:name" of each system, and of each process that is not built in."""
    keywords, names = task.to_dict(), set()
    for given in (keywords.get(keyword, []) for keyword in ("system", *Processes._fields)):
        for value in filterfalse(is_built_in, given if isinstance(given, list) else [given]):
            name = value if isinstance(value, str) else str(value["entry_point"])
            names.add(name if ":" in name else ":".join(name.rsplit(".", 1)))
    return names


def digest_of_inputs(task: Problem, code: dict[str, str]) -> str:
    """Changes when a trace file does, or any of the user's modules in `code`."""
    digests = [files.digest(Path(path).expanduser()) for path in task.input_files()]
    # In this order, a cell that depends on nothing more keeps the key that it was stored under.
    digests += [digest for digest in code.values() if digest not in digests]
    return hashlib.sha256(bytes.fromhex("".join(digests)) + task.kind_of.tobytes()).hexdigest()
