"""One cell of a sweep: a scenario, a policy or a recipe, and a seed."""

import json
import shutil
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from eh_aoi_env.agents import evaluate, reference_agent, train
from eh_aoi_env.agents.loading import named_agent
from eh_aoi_env.agents.training.runs import MODEL_FILES, RUN_FILE, Run
from eh_aoi_env.baselines import lower_bound
from eh_aoi_env.baselines.kinds import baselines_of
from eh_aoi_env.experiments.jobs.job import Record, digest_of, write_run
from eh_aoi_env.problem import Problem
from eh_aoi_env.task import Task

FIRST_RELEASE = "0.1.0"
# On the paper's model, these still cost what that release stored.
_UNCHANGED = (
    *("cn", "no", "oft", "ebsi-opt", "greedy", "random", "wugc-cn", "random-cn", "maf"),
    "q-learning",
)


class Point(NamedTuple):
    """A scenario of the definition, at one point of its grid."""

    name: str
    env_id: str
    keywords: dict[str, Any]  # As the definition gives them.
    task: Problem


@dataclass(frozen=True)
class Cell:
    """A `Job` that scores a policy, or trains a recipe or a user's learner and scores it."""

    point: Point  # It and the label are for the output. They do not affect the result.
    label: str

    task: Problem  # As this agent sees it, with any trace already read.
    code: dict[str, str]
    inputs: str  # A digest of the trace files and the user's code.
    agent: str
    settings: dict[str, Any] | None  # A recipe's settings, or None for a policy.
    seed: int
    evaluation: dict[str, Any] = field(default_factory=dict)
    deadlines: tuple[int, ...] = ()  # The ages whose violation the output lists.
    trained: dict[str, bytes] = field(default_factory=dict)  # A run that needs only scoring.

    def __str__(self) -> str:
        return f"{self.point.name}, {self.label}, seed {self.seed}"

    @cached_property
    def key(self) -> str:
        """A digest of everything that the result depends on, but the package's version."""
        environment = self.task.to_dict()
        environment.pop("trace_file", None)  # Its content counts, not its place.
        parts = (self.inputs, self.agent, self.settings, self.seed, self.evaluation)
        return digest_of(FIRST_RELEASE, environment, *parts)

    @property
    def is_privileged(self) -> bool:
        """Whether the agent is a reference policy that sees more than its scenario shows."""
        if self.settings is not None or ":" in self.agent:
            return False
        baselines = baselines_of(self.point.task)
        return baselines.information(self.agent) > baselines.information()

    @property
    def global_seed(self) -> int:
        """The cell's own seed."""
        return self.seed

    def description(self) -> Record:
        """What is stored beside the result, for a reader."""
        what = {"environment": self.task.to_dict(), "agent": self.agent, "seed": self.seed}
        return what | {"settings": self.settings, "evaluation": self.evaluation}

    def compute(self, scratch: Path) -> Record:
        """The report. A recipe leaves its run in `scratch`."""
        task = self.task.rebuilt()
        report = evaluate(self._agent(task, scratch), task, seed=self.seed, **self.evaluation)
        if self.settings is not None and not any((scratch / each).exists() for each in MODEL_FILES):
            report = report.noting("the agent could not be pickled, so it is not saved")
        return {"report": report.to_dict()}

    def remainder(self, stored: Record | None, run_files: dict[str, bytes]) -> "Cell | None":
        """Only the scoring, if the trained agent was kept. Nothing, if `stored` is still right."""
        is_whole = self.settings is None or RUN_FILE in run_files
        is_first_release = stored is not None and "checksum" not in stored
        if stored and is_first_release and is_whole and self._is_still_right(stored["report"]):
            return None
        return replace(self, trained=run_files)

    def _is_still_right(self, report: Record) -> bool:
        if not (self.agent in _UNCHANGED and isinstance(self.task, Task)):
            return False
        if not self.task.network.is_paper:
            return False
        bound = lower_bound(self.task.scenario, self.task.observation)
        return bool(bound and abs((report["bound"] or 0) / bound - 1) < 1e-6)

    def _agent(self, task: Problem, scratch: Path) -> object:
        if self.settings is None:
            is_own = ":" in self.agent
            return named_agent(self.agent) if is_own else reference_agent(self.agent, task)
        with suppress(KeyError, TypeError, ValueError):  # There is no run, or it is damaged.
            saved = json.loads(self.trained[RUN_FILE])
            if self._is_finished(saved):
                write_run(scratch, self.trained)
                run = Run(self.agent, self.settings, self.seed, {}, saved["model_file"])
                run.privileged = saved.get("privileged", [])
                run.task = task  # Its trace is read already, and the file may have moved.
                return run.agent(scratch)
        shutil.rmtree(scratch)
        agent = train(
            self.agent, task, scratch, seed=self.seed, settings=self.settings, checkpoints=10
        )
        shutil.rmtree(scratch / "tensorboard", ignore_errors=True)  # run.json has the curve.
        return agent

    def _is_finished(self, run: Record) -> bool:
        """Whether a run.json describes this cell's training, complete and not continued since."""
        has_inputs = self.code or self.task.to_dict().get("trace_file")
        if has_inputs and run["versions"]["eh-aoi-env"] == FIRST_RELEASE:
            return False  # That release read traces differently, and overlooked edits to plug-ins.
        is_complete = run.get("finished") or run["steps"] >= run["settings"]["steps"]
        return bool(run["settings"] == self.settings and is_complete)
