"""What the engines run and the store keeps: a cell of a sweep, or a run of the benchmark."""

import hashlib
import json
import pickle
import random
import sys
import time
import warnings
from dataclasses import dataclass, field
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from eh_aoi_env import files, folders
from eh_aoi_env.agents.importing import resolve
from eh_aoi_env.agents.training.runs import versions
from eh_aoi_env.experiments.jobs import code

Record = dict[str, Any]  # JSON data.


class Job(Protocol):
    """A piece of work that carries all that it needs, so workers need no shared disk."""

    @property
    def key(self) -> str:
        """A digest of everything that the result depends on."""

    @property
    def code(self) -> dict[str, str]:
        """A digest of each of the user's modules that it runs."""

    @property
    def agent(self) -> str:
        """A reference policy, a recipe, or "module:function"."""

    @property
    def global_seed(self) -> int:
        """The seed of Python's, NumPy's and PyTorch's global generators while it runs."""

    def description(self) -> Record:
        """What is stored beside the result, for a reader."""

    def compute(self, scratch: Path) -> Record:
        """The result, with a "report". Files left in `scratch` are kept, even after a failure."""

    def remainder(self, stored: Record | None, run_files: dict[str, bytes]) -> "Job | None":
        """What is left to do, if anything, where this release has stored no result.

        Args:
            stored: Another release's result, if there is one.
            run_files: The files that were kept with it, or from an attempt that failed.
        """


@dataclass(frozen=True)
class Outcome:
    """A job's result, or else the reason that it failed, and the files that it left."""

    result: Record = field(default_factory=dict)
    run_files: dict[str, bytes] = field(default_factory=dict)
    error: str | None = None

    @classmethod
    def failure(cls, error: BaseException) -> "Outcome":
        """The outcome that names `error`, with any notes, in one line."""
        words = [f"{type(error).__name__}: {error}", *getattr(error, "__notes__", ())]
        return cls(error=" ".join(" ".join(words).split()))


class Order(NamedTuple):
    """A job on its way. It stays packed until the worker's code is known to be the driver's."""

    packed: bytes
    code: dict[str, str]

    @classmethod
    def of(cls, job: Job) -> "Order":
        """Pack `job`."""
        return cls(pickle.dumps(job), job.code)

    def carry_out(self, scratch: Path) -> Outcome:
        """Compute the job. A failure becomes an outcome, so that it stops nothing else."""
        started, clock = time.perf_counter(), time.process_time()
        try:
            self._check_code()
            code.drop_stale_bytecode(self.code)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Stalls reach the report's notes.
                job = self._unpack()
                _seed_globals(job.global_seed)
                result = job.compute(scratch)
            self._check_code()
            json.dumps(result, allow_nan=False)
        except (Exception, SystemExit) as error:
            return Outcome.failure(error)
        times = {"seconds": time.perf_counter() - started}
        times["cpu_seconds"] = time.process_time() - clock
        return Outcome({"versions": versions()} | times | result)

    def _unpack(self) -> Job:
        """Import what the job needs, so that a worker's first job starts as its later ones do."""
        if code.may_use_torch(self.code) and find_spec("torch"):  # It takes seconds to import.
            import_module("torch")
        _seed_globals(0)  # A module may draw numbers as it is imported.
        job: Job = pickle.loads(self.packed)
        if ":" in job.agent:
            resolve(job.agent)
        return job

    def _check_code(self) -> None:
        if module := code.changed_module(self.code):
            raise ValueError(
                f"the worker has other code: its module {module} is missing, or is not the one "
                "that the driver read at the start"
            )


def _seed_globals(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    if "torch" in sys.modules:
        sys.modules["torch"].manual_seed(seed)


def read_run(folder: Path) -> dict[str, bytes]:
    """The content of every file under `folder`, by its relative path."""
    ours = (folders.LOCK, folders.MANIFEST)
    names = (name for name in files.names_under(folder) if name not in ours)
    return {name: (folder / name).read_bytes() for name in names}


def write_run(folder: Path, run_files: dict[str, bytes]) -> None:
    """Write what `read_run` read."""
    for name, content in run_files.items():
        files.write_bytes(folder / name, content)


def digest_of(*parts: object) -> str:
    """A short digest of JSON data."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]
