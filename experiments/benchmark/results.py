"""The benchmark's two files, which are kept apart so that better bounds need no retraining.

`results.json` (eh-aoi-bench, version 1) has one learner's cost in each run. `references.json`
(eh-aoi-bench-references, version 1) has the reference policies' costs and the bounds.
"""

import json
from collections import Counter
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

from eh_aoi_env import checks, files
from eh_aoi_env.experiments.benchmark.suite import MAX_SEEDS, SUITE_VERSION, TASKS

RESULTS_FILE, REFERENCES_FILE = "results.json", "references.json"
MAX_BYTES = 2**26
_RESULTS, _REFERENCES, _VERSION = "eh-aoi-bench", "eh-aoi-bench-references", 1
_SHIPPED = Path(__file__).with_name("shipped")

Curve = list[tuple[int, float]]


@dataclass
class Trial:
    """One run: a learner on one task with one seed. It has either a cost or an error."""

    task: str
    seed: int
    cost: float | None = None
    ci95: float = 0.0
    error: str | None = None
    steps: int = 0
    cpu_seconds: float = 0.0
    privileged: list[str] = field(default_factory=list)  # What training read.
    notes: list[str] = field(default_factory=list)
    run: str | None = None  # The saved agent's folder, from the results' own.
    curve: Curve = field(default_factory=list)  # Scores of checkpoints, and of the last agent.
    training: Curve = field(default_factory=list)  # The cost of the training steps themselves.

    def __post_init__(self) -> None:
        checks.choice("task", self.task, TASKS)
        self.seed = checks.whole("seed", self.seed, 0, MAX_SEEDS - 1)
        self.steps = checks.whole("steps", self.steps, 0, TASKS[self.task].steps)
        if self.error is None:
            checks.number("cost", self.cost)
        elif self.cost is not None:
            raise ValueError("a run has both a cost and an error")
        for name in ("ci95", "cpu_seconds"):
            checks.number(name, getattr(self, name))
        for name in ("privileged", "notes"):
            texts = getattr(self, name)
            if not isinstance(texts, list) or not all(isinstance(each, str) for each in texts):
                raise ValueError(f"{name} must be a list of texts")
        self.curve, self.training = (
            [(checks.whole("steps", steps, 0), checks.number("cost", cost)) for steps, cost in each]
            for each in (self.curve, self.training)
        )


@dataclass
class Results:
    """One learner's runs: the same seeds on each of its tasks."""

    name: str
    learner: str  # The recipe, or "module:function".
    quick: bool
    versions: dict[str, str]
    runs: list[Trial]

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise ValueError(f"name must be some text, got {checks.shown(self.name)}")
        checks.flag("quick", self.quick)
        self.versions = dict(self.versions)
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
        return [name for name in TASKS if any(run.task == name for run in self.runs)]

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
            runs = [Trial(**run) for run in data["runs"]]
            return cls(data["name"], data["learner"], data["quick"], data["versions"], runs)
        except KeyError as missing:
            raise ValueError(f"{path} is damaged: it lacks {missing}") from None
        except (TypeError, ValueError) as error:
            raise ValueError(f"{path} is damaged: {error}") from None


@dataclass(frozen=True)
class Reference:
    """A reference policy's cost, and the bound, on the sample paths of one task and seed."""

    task: str
    seed: int
    policy: str
    cost: float
    ci95: float
    bound: float
    bound_ci95: float


def write_references(path: Path, references: list[Reference], quick: bool) -> None:
    """Write the file atomically."""
    _write(path, _REFERENCES, "references", [asdict(each) for each in references], {"quick": quick})


def shipped_references(quick: bool) -> list[Reference]:
    """The references that come with the package."""
    path = _shipped(quick) / REFERENCES_FILE
    rows = _read(path, _REFERENCES)["references"] if path.is_file() else []
    return [Reference(**row) for row in rows]


def shipped_results(quick: bool) -> list[Results]:
    """The results of our own recipes, which come with the package."""
    paths = sorted(_shipped(quick).glob("*.json"))
    return [Results.read(path) for path in paths if path.name != REFERENCES_FILE]


def _shipped(quick: bool) -> Path:
    return _SHIPPED / ("quick" if quick else "full")


def _write(path: Path, form: str, key: str, rows: list[Any], header: dict[str, Any]) -> None:
    """JSON with a line for each row."""
    head = json.dumps({"format": form, "version": _VERSION, "suite": SUITE_VERSION} | header)
    lines = ",\n".join(json.dumps(row, allow_nan=False) for row in rows)
    files.write_text(path, f'{head[:-1]}, "{key}": [\n{lines}\n]}}\n')


def _read(path: Path, form: str) -> dict[str, Any]:
    if not path.is_file():
        raise ValueError(f"there is no file {path}")
    checks.size(f"bytes in {path}", path.stat().st_size, MAX_BYTES, "it holds no benchmark results")
    try:
        data = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None
    data = files.check_format(data, form, _VERSION, path)
    if data.get("suite") != SUITE_VERSION:
        raise ValueError(
            f"{path} is of suite {checks.shown(data.get('suite'))}, and this release runs suite "
            f"{SUITE_VERSION}: their scores cannot be compared"
        )
    return data
