"""One cell of a sweep. It carries all that it needs, so workers need no shared disk."""

import hashlib
import json
import tempfile
import time
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from eh_aoi_env.agents import evaluate, reference_agent, train
from eh_aoi_env.agents.training.runs import versions
from eh_aoi_env.task import Task
from eh_aoi_env.version import __version__


@dataclass(frozen=True)
class Cell:
    """A scenario, a policy or a recipe, and a seed."""

    scenario: str  # Labels for the output. They do not affect the result.
    env_id: str
    keywords: dict[str, Any]  # As the definition gives them.
    label: str

    task: Task  # With any trace already read.
    inputs: str  # A digest of the trace files and plug-in code behind the task.
    agent: str
    settings: dict[str, Any] | None  # A recipe's settings, or None for a reference policy.
    seed: int
    evaluation: dict[str, int] = field(default_factory=dict)

    @cached_property
    def key(self) -> str:
        """A digest of everything that the result depends on."""
        environment = self.task.to_dict()
        environment.pop("trace_file", None)  # Its content counts, not its place.
        parts = [
            __version__,
            environment,
            self.inputs,
            self.agent,
            self.settings,
            self.seed,
            self.evaluation,
        ]
        return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]

    def __str__(self) -> str:
        return f"{self.scenario}, {self.label}, seed {self.seed}"


@dataclass(frozen=True)
class Outcome:
    """A cell's report and, for a recipe, the files of its run. Or else the reason it failed."""

    result: dict[str, Any] = field(default_factory=dict)
    run_files: dict[str, bytes] = field(default_factory=dict)
    error: str | None = None


def run_cell(cell: Cell, driver_version: str = __version__) -> Outcome:
    """Compute a cell. A failure becomes an outcome, so that it stops nothing else."""
    if driver_version != __version__:
        return Outcome(error=f"the worker has eh-aoi-env {__version__}, not {driver_version}")
    started = time.perf_counter()
    try:
        with warnings.catch_warnings(), tempfile.TemporaryDirectory() as scratch:
            warnings.simplefilter("ignore")  # Stalls reach the report's notes.
            if cell.settings is None:
                agent: Any = reference_agent(cell.agent, cell.task)
            else:
                options = {"seed": cell.seed, "settings": cell.settings, "checkpoints": 10}
                agent = train(cell.agent, cell.task, scratch, **options)  # type: ignore[arg-type]
            report = evaluate(agent, cell.task, seed=cell.seed, **cell.evaluation)  # type: ignore[arg-type]
            saved = {
                each.name: each.read_bytes() for each in Path(scratch).iterdir() if each.is_file()
            }
    except Exception as error:
        return Outcome(error=" ".join(f"{type(error).__name__}: {error}".split()))
    seconds = time.perf_counter() - started
    return Outcome({"report": report.to_dict(), "versions": versions(), "seconds": seconds}, saved)
