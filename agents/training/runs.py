"""A saved training run, and the agent that it holds.

The folder has `run.json` (recipe, settings, seed, environment keywords, wrappers, versions,
learning curve) and the model. `run.json` is written first, with no model and no curve, so a run
that is killed at once can still be resumed. Version 1 lacks `privileged` and `finished`.
"""

import json
import platform
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import checks, files
from eh_aoi_env.agents.learned import Learned
from eh_aoi_env.agents.task_agent import TaskAgent, trained_on
from eh_aoi_env.agents.training.recipes import checked_settings, recipe_module, settings_for
from eh_aoi_env.agents.training.recipes.learner import Learner, MakeEnvs
from eh_aoi_env.arrays import Flags, Observations
from eh_aoi_env.baselines.table import Table
from eh_aoi_env.envs.definition import read_problem
from eh_aoi_env.problem import Problem
from eh_aoi_env.task import Task
from eh_aoi_env.version import __version__

FORMAT, VERSION = "eh-aoi-run", 2
RUN_FILE = "run.json"
MAX_BYTES = 2**28
_LIBRARIES = ("numpy", "numba", "gymnasium", "stable-baselines3", "torch")
AGENT_FILE = "agent.pkl"
MODEL_FILES = ("model.zip", "table.npz", "policy.npz", AGENT_FILE)
_MAX_TABLE_ENTRIES = 2_000_000


def versions() -> dict[str, str]:
    """The versions of everything that a result can depend on."""
    found = {"eh-aoi-env": __version__, "python": platform.python_version()}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[library] = metadata.version(library)
    return found


def read_stored(path: Path, form: str, version: int, max_bytes: int) -> dict[str, Any]:
    """The content of a JSON file in the format `form`, of `version` or an earlier one."""
    checks.size(f"bytes in {path}", path.stat().st_size, max_bytes, f"it is no {form} file")
    try:
        data = json.loads(path.read_bytes())
    except (RecursionError, ValueError) as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from error
    return files.check_format(data, form, version, path)


def with_trace_files(keywords: dict[str, Any], locate: Callable[[str], Path]) -> dict[str, Any]:
    """An environment's keywords, with the full path of `locate(name)` for each trace file."""

    def full(name: object) -> object:
        if isinstance(name, list):
            return list(map(full, name))
        return str(locate(name).resolve()) if isinstance(name, str) else name

    return {key: full(value) if key == "trace_file" else value for key, value in keywords.items()}


@dataclass
class Run:
    """The content of `run.json`."""

    recipe: str
    settings: dict[str, Any]
    seed: int
    environment: dict[str, Any]
    model_file: str = ""
    wrappers: list[str] = field(default_factory=list)
    versions: dict[str, str] = field(default_factory=versions)
    steps: int = 0
    seconds: float = 0.0
    curve: list[dict[str, float]] = field(default_factory=list)  # steps, cost and ci95
    privileged: list[str] = field(default_factory=list)  # The marks of a learner function.
    finished: bool = False  # Whether a learner function has returned.

    @cached_property
    def task(self) -> Problem:
        """The environment that the run trains in."""
        return read_problem(self.environment)

    def agent(self, folder: Path) -> "TrainedAgent | Learned":
        """The agent saved in `folder`."""
        if self.model_file != AGENT_FILE:
            return TrainedAgent(self.learner(folder), self.task)
        return self.marked(Learned.read(self._model_in(folder)))

    def marked(self, learned: Learned) -> Learned:
        """`learned`, with what this run knows of its training."""
        return replace(learned, task=self.task, privileged_training=", ".join(self.privileged))

    def learner(self, folder: Path | None, make_envs: MakeEnvs = Problem.make_vec) -> Learner:
        """A tuned recipe's new learner, or the one saved in `folder`."""
        make, saved = recipe_module(self.recipe).learner, folder and self._model_in(folder)
        settings = checked_settings(self.recipe, self.task, self.settings)
        learner: Learner = make(self.task, settings, self.seed, saved, make_envs)
        return learner

    def save(self, folder: Path, learner: Learner) -> None:
        """Write the model, then its description. Each replaces its file atomically."""
        self.model_file, self.wrappers = learner.file_name, list(learner.wrappers)
        self.steps = learner.steps
        learner.save(folder / self.model_file)
        self.write(folder)

    def write(self, folder: Path) -> None:
        """Write `run.json` alone."""
        files.write_json(folder / RUN_FILE, {"format": FORMAT, "version": VERSION, **asdict(self)})

    @classmethod
    def read(cls, folder: Path, trace_file: files.PathLike | None = None) -> "Run":
        """Read and check `run.json`. `trace_file` replaces a trace that has gone missing."""
        path = folder / RUN_FILE
        if not path.is_file():
            raise ValueError(f"{folder} holds no saved run: there is no {RUN_FILE}")
        data = read_stored(path, FORMAT, VERSION, MAX_BYTES)
        if data["version"] == 1:
            data = {"privileged": [], "finished": False} | data
        try:
            run = cls(**{key: data[key] for key in cls.__dataclass_fields__})
        except KeyError as missing:
            raise ValueError(f"{path} is damaged: it lacks {missing}") from None
        try:
            run._check()
            recorded = run.environment.get("trace_file")
            if trace_file and isinstance(recorded, str) and not Path(recorded).is_file():
                run.environment["trace_file"] = str(trace_file)
            if ":" not in run.recipe:  # Reading a run imports none of the user's learner.
                run.settings = settings_for(run.recipe, run.task, run.settings)
            checks.whole("the setting steps", run.settings.get("steps"))
        except (OSError, ValueError) as error:
            raise ValueError(f"{path}: {error}") from error
        return run

    def _model_in(self, folder: Path) -> Path:
        if not self.model_file:
            raise ValueError(f"{folder} has no model yet: run eh-aoi train --resume {folder}")
        if not (folder / self.model_file).is_file():
            raise ValueError(f"the run's model {folder / self.model_file} is missing")
        return folder / self.model_file

    def _check(self) -> None:
        for name in ("settings", "environment", "versions"):
            if not isinstance(getattr(self, name), dict):
                raise ValueError(f"{name} must be an object")
        self.seed = checks.whole("seed", self.seed, 0, 2**32 - 1)
        self.steps = checks.whole("steps", self.steps, 0)
        self.seconds = checks.number("seconds", self.seconds)
        self.finished = checks.flag("finished", self.finished)
        if not all(isinstance(each, list) for each in (self.curve, self.wrappers, self.privileged)):
            raise ValueError("curve and wrappers must be lists, and so must privileged")
        if not all(isinstance(each, str) for each in (self.recipe, *self.privileged)):
            raise ValueError("recipe, and each mark of privileged, must be text")
        for point in self.curve:
            for name in ("steps", "cost", "ci95"):
                value = point.get(name) if isinstance(point, dict) else None
                check = checks.whole if name == "steps" else checks.number
                point[name] = check(f"each {name} of the curve", value, 0)
        if self.model_file != "" or self.steps:
            checks.choice("model_file", self.model_file, MODEL_FILES)


class TrainedAgent(TaskAgent):
    """A learner that acts on the environment's own observations: its wrappers are inside.

    Attributes:
        trained_in: The task that it was trained on.
        privileged_training: What its training read that a deployed node cannot, or "".
    """

    task: Task

    def __init__(self, learner: Learner, task: Problem, trained_in: Task | None = None) -> None:
        super().__init__(task)
        self.learner, self.trained_in = learner, trained_in or self.task
        self.privileged_training = learner.privileged
        self.notes = trained_on(self.trained_in, task)

    def _act(
        self,
        observations: Observations,
        state: Any,
        starts: Flags,
        deterministic: bool,
    ) -> tuple[NDArray[Any], Any]:
        return self.learner.act(self.task, observations, state, starts, deterministic)

    def for_task(self, task: Problem) -> "TrainedAgent":
        """The same agent in another scenario, whose observation must be of the same kind."""
        own = self.task
        if not isinstance(task, Task) or task.layout != own.layout:
            raise ValueError(
                f"the agent was trained with {own.view}, but this environment has {task.view}"
            )
        if not own.is_network:
            task = task.alone()
        elif not task.is_network or task.action != own.action:
            raise ValueError(f"the agent was trained in a network with action={own.action!r}")
        return TrainedAgent(self.learner, task, self.trained_in)

    def as_policy(self) -> Table | None:
        """The greedy policy as a table, if it is one. That allows an exact score."""
        # It can meet any battery of this task, but tells ages apart only as far as it learned to.
        layout, sensor = self.task.layout, self.task.network.sensors[0]
        capacity, counts = sensor.battery_capacity, sensor.num_users + 1
        ages = self.trained_in.network.sensors[0].max_age
        failures = self.learner.table_failures
        if failures is None or layout.kind not in ("pbsi", "ebsi", "nbsi") or layout.time_of_day:
            return None
        levels = {"pbsi": capacity, "ebsi": capacity + 1, "nbsi": 1}[layout.kind]
        if counts * (levels + failures) * ages > _MAX_TABLE_ENTRIES:
            return None
        request, row, age = np.mgrid[:counts, : levels + failures, 1 : ages + 1]
        level, waited = row * (row < levels), np.maximum(row - levels + 1, 0)
        observations = layout.build(
            request=request,
            inferred=level,
            battery=level,
            age=age,
            aofbl=waited,
            since_failure=waited,
        )
        actions, _ = self.predict(observations.reshape(-1, layout.width))
        memory = "true" if layout.kind == "ebsi" else "inferred"
        return Table(actions.reshape(age.shape), levels, memory)
