"""What the engines run and the store keeps: a cell of a sweep, or a run of the benchmark."""

import hashlib
import json
import pickle
import tempfile
import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from eh_aoi_env.agents.training.runs import versions
from eh_aoi_env.experiments.jobs import code


class Job(Protocol):
    """A piece of work that carries all that it needs, so workers need no shared disk."""

    @property
    def key(self) -> str:
        """A digest of everything that the result depends on."""

    @property
    def code(self) -> dict[str, str]:
        """A digest of each of the user's modules that it runs."""

    def description(self) -> dict[str, Any]:
        """What is stored beside the result, for a reader."""

    def compute(self, scratch: Path) -> dict[str, Any]:
        """The result as JSON data, with a "report". Files left in `scratch` are kept."""

    def renewal(self, stored: dict[str, Any], run: Path) -> "Job | None":
        """What remains to do, if anything, given an earlier release's result and its files."""


@dataclass(frozen=True)
class Outcome:
    """A job's result and the files that it left. Or else the reason it failed."""

    result: dict[str, Any] = field(default_factory=dict)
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

    def carry_out(self) -> Outcome:
        """Compute the job. A failure becomes an outcome, so that it stops nothing else."""
        started, clock = time.perf_counter(), time.process_time()
        try:
            self._check_code()
            code.drop_stale_bytecode(self.code)
            with warnings.catch_warnings(), tempfile.TemporaryDirectory() as scratch:
                warnings.simplefilter("ignore")  # Stalls reach the report's notes.
                result = pickle.loads(self.packed).compute(Path(scratch))
                left = filter(Path.is_file, Path(scratch).iterdir())
                saved = {each.name: each.read_bytes() for each in left}
            self._check_code()
            json.dumps(result, allow_nan=False)
        except (Exception, SystemExit) as error:
            return Outcome.failure(error)
        times = {"seconds": time.perf_counter() - started}
        times["cpu_seconds"] = time.process_time() - clock
        return Outcome(result | {"versions": versions()} | times, saved)

    def _check_code(self) -> None:
        if module := code.changed_module(self.code):
            raise ValueError(
                f"the worker has other code: its module {module} is missing, or is not the one "
                "that the driver read at the start"
            )


def digest_of(*parts: Any) -> str:
    """A short digest of JSON data."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]
