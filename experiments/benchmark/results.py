"""The benchmark's two files, which are kept apart so that better bounds need no retraining.

`results.json` (eh-aoi-bench, version 2) has one learner's cost in each run, as it was measured.
`references.json` (eh-aoi-bench-references, version 2) has the reference policies' costs and the
bounds. Version 1 of each is still read. It lacks the fields that only suite 2 needs, and its runs
have a curve of the training cost, which is ignored.
"""

import json
from collections import Counter
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

from eh_aoi_env import checks, files
from eh_aoi_env.agents.training.runs import read_stored
from eh_aoi_env.experiments.benchmark.suite import MAX_SEEDS, SUITES

RESULTS_FILE, REFERENCES_FILE = "results.json", "references.json"
MAX_BYTES = 2**26
_RESULTS, _REFERENCES, _VERSION = "eh-aoi-bench", "eh-aoi-bench-references", 2
_SHIPPED = Path(__file__).with_name("shipped")

Curve = list[tuple[int, float]]


@dataclass
class Trial:
    """One run: a learner on one task with one seed. It has either a cost or an error."""

    task: str
    seed: int
    cost: float | None = None
    ci95: float = 0.0
    command_rate: float = 0.0
    error: str | None = None
    steps: int = 0
    cpu_seconds: float = 0.0
    privileged: list[str] = field(default_factory=list)  # The marks of its training.
    notes: list[str] = field(default_factory=list)
    run: str | None = None  # The saved agent's folder, from the results' own.
    curve: Curve = field(default_factory=list)  # Scores of checkpoints, and of the last agent.

    def __post_init__(self) -> None:
        self.seed = checks.whole("seed", self.seed, 0, MAX_SEEDS - 1)
        self.steps = checks.whole("steps", self.steps, 0)
        if self.error is None:
            checks.number("cost", self.cost)
        elif self.cost is not None:
            raise ValueError("a run has both a cost and an error")
        for name in ("ci95", "command_rate", "cpu_seconds"):
            checks.number(name, getattr(self, name))
        for name in ("privileged", "notes"):
            texts = getattr(self, name)
            if not isinstance(texts, list) or not all(isinstance(each, str) for each in texts):
                raise ValueError(f"{name} must be a list of texts")
        self.curve = [
            (checks.whole("steps", steps, 0), checks.number("cost", cost))
            for steps, cost in self.curve
        ]


@dataclass
class Results:
    """One learner's runs: the same seeds on each of its tasks."""

    name: str
    learner: str  # The recipe, or "module:function".
    quick: bool
    versions: dict[str, str]
    runs: list[Trial]
    suite: int

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise ValueError(f"name must be some text, got {checks.shown(self.name)}")
        checks.flag("quick", self.quick)
        self.versions = dict(self.versions)
        tasks = SUITES[self.suite]
        for run in self.runs:
            checks.whole("steps", run.steps, 0, tasks[checks.choice("task", run.task, tasks)].steps)
        counts = Counter((run.task, run.seed) for run in self.runs)
        expected = [(task, seed) for task in self.tasks for seed in range(self.seeds)]
        if not expected:
            raise ValueError("there are no runs")
        for task, seed in expected:
            if counts[task, seed] != 1:
                raise ValueError(f"there are {counts[task, seed]} runs of {task} with seed {seed}")

    @property
    def tasks(self) -> list[str]:
        """The tasks that it ran, in the suite's order."""
        return [name for name in SUITES[self.suite] if any(run.task == name for run in self.runs)]

    @property
    def seeds(self) -> int:
        """How many seeds it ran."""
        return max((run.seed + 1 for run in self.runs), default=0)

    def on(self, task: str) -> list[Trial]:
        """A task's runs, by seed."""
        return sorted((run for run in self.runs if run.task == task), key=lambda run: run.seed)

    def write(self, path: Path) -> None:
        """Write the file atomically."""
        data = asdict(self)
        _write(path, _RESULTS, "runs", data.pop("runs"), data)

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read and check a results file, or the one in a folder."""
        path = path / RESULTS_FILE if path.is_dir() else path
        data = _read(path, _RESULTS)
        try:
            rows = [{k: v for k, v in dict(run).items() if k != "training"} for run in data["runs"]]
            head = {key: data[key] for key in ("name", "learner", "quick", "versions", "suite")}
            return cls(runs=[Trial(**row) for row in rows], **head)
        except KeyError as missing:
            raise ValueError(f"{path} is damaged: it lacks {missing}") from None
        except (TypeError, ValueError) as error:
            raise ValueError(f"{path} is damaged: {error}") from None


@dataclass(frozen=True)
class Reference:
    """A reference policy's score on the sample paths of one task and seed.

    From suite 2 on, the best reference has one more row, whose `seed` is `None`. That has its
    long-run cost, and it alone has the bound.
    """

    task: str
    seed: int | None
    policy: str
    cost: float
    ci95: float
    bound: float | None
    bound_ci95: float
    gap_ci95: float | None = None
    command_rate: float = 0.0
    checkpoint_cost: float | None = None  # On the sample paths that score a checkpoint.


def write_references(path: Path, references: list[Reference], suite: int, quick: bool) -> None:
    """Write the file atomically."""
    rows = [asdict(each) for each in references]
    _write(path, _REFERENCES, "references", rows, {"suite": suite, "quick": quick})


def shipped_folder(suite: int, quick: bool) -> Path:
    """Where the package keeps its own results and references."""
    return _SHIPPED / f"{suite}-{'quick' if quick else 'full'}"


def shipped_references(suite: int, quick: bool) -> list[Reference]:
    """The references that come with the package."""
    path = shipped_folder(suite, quick) / REFERENCES_FILE
    rows = _read(path, _REFERENCES)["references"] if path.is_file() else []
    return [Reference(**row) for row in rows]


def shipped_results(suite: int, quick: bool) -> list[Results]:
    """The results of the baselines, which come with the package."""
    paths = sorted(shipped_folder(suite, quick).glob("*.json"))
    return [Results.read(path) for path in paths if path.name != REFERENCES_FILE]


def suite_in(folder: Path) -> int | None:
    """The suite of what `folder` holds, even if its benchmark was stopped before the report."""
    for path in (folder / RESULTS_FILE, folder / REFERENCES_FILE, *folder.glob("cells/*.json")):
        with suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
            is_small = path.stat().st_size <= MAX_BYTES
            if is_small and (suite := json.loads(path.read_bytes())["suite"]) in SUITES:
                return int(suite)
    return None


def _write(path: Path, form: str, key: str, rows: list[Any], header: dict[str, Any]) -> None:
    """JSON with a line for each row."""
    head = json.dumps({"format": form, "version": _VERSION} | header)
    lines = ",\n".join(json.dumps(row, allow_nan=False) for row in rows)
    files.write_text(path, f'{head[:-1]}, "{key}": [\n{lines}\n]}}\n')


def _read(path: Path, form: str) -> dict[str, Any]:
    if not path.is_file():
        raise ValueError(f"there is no file {path}")
    data = read_stored(path, form, _VERSION, MAX_BYTES)
    if data.get("suite") not in list(SUITES):
        raise ValueError(
            f"{path} is of suite {checks.shown(data.get('suite'))}, and this release runs suites "
            f"up to {max(SUITES)}: their scores cannot be compared"
        )
    return data
