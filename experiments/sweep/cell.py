"""One cell of a sweep: a scenario, a policy or a recipe, and a seed."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from eh_aoi_env.agents import evaluate, reference_agent, train
from eh_aoi_env.agents.loading import named_agent
from eh_aoi_env.agents.scoring.comparison import INFORMATION
from eh_aoi_env.agents.scoring.episodes import Plan
from eh_aoi_env.agents.scoring.evaluation import bound_for
from eh_aoi_env.agents.training.runs import RUN_FILE, Run, TrainedAgent
from eh_aoi_env.baselines import catalog
from eh_aoi_env.experiments.jobs.job import digest_of
from eh_aoi_env.experiments.sweep.inputs import with_fresh_plug_ins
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
    task: Task


@dataclass(frozen=True)
class Cell:
    """A `Job` that scores a policy, or trains a recipe and scores it."""

    point: Point  # It and the label are for the output. They do not affect the result.
    label: str

    task: Task  # As this agent sees it, with any trace already read.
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
        needs = catalog.lookup(self.agent, self.task.scenario).observation
        return INFORMATION[needs] > INFORMATION[self.point.task.layout.kind]

    def description(self) -> dict[str, Any]:
        """What is stored beside the result, for a reader."""
        what = {"environment": self.task.to_dict(), "agent": self.agent, "seed": self.seed}
        return what | {"settings": self.settings, "evaluation": self.evaluation}

    def compute(self, scratch: Path) -> dict[str, Any]:
        """The report. A recipe leaves its run in `scratch`."""
        task = with_fresh_plug_ins(self.task)
        report = evaluate(self._agent(task, scratch), task, seed=self.seed, **self.evaluation)
        return {"report": report.to_dict()}

    def renewal(self, stored: dict[str, Any], run: Path) -> "Cell | None":
        """What remains to do, if anything, given an earlier release's result and its run."""
        if "checksum" in stored:  # It is from a release of which this one knows nothing.
            return self
        has_run = (run / RUN_FILE).is_file()
        if self._is_still_right(stored["report"]) and (has_run or self.settings is None):
            return None
        # That release may have read a trace file differently, or run a plug-in's older code.
        if not has_run or self.code or any(kind.trace_file for kind in self.task.network.kinds):
            return self
        saved = {each.name: each.read_bytes() for each in run.iterdir() if each.is_file()}
        return replace(self, trained=saved)

    def _is_still_right(self, report: dict[str, Any]) -> bool:
        if self.agent not in _UNCHANGED or not self.task.network.is_paper:
            return False
        plan = Plan.for_network(self.task.network, self.seed, **self.evaluation)
        bound = bound_for(self.task, plan, lambda share: None, self.task.layout.kind).value
        return bool(bound and abs((report["bound"] or 0) / bound - 1) < 1e-6)

    def _agent(self, task: Task, scratch: Path) -> Any:
        if self.settings is None:
            return (
                named_agent(self.agent) if ":" in self.agent else reference_agent(self.agent, task)
            )
        if self.trained:
            for name, content in self.trained.items():
                (scratch / name).write_bytes(content)
            try:
                return TrainedAgent(Run.read(scratch).learner(scratch), task)
            except ValueError:  # The run is damaged, so it is trained again.
                for name in self.trained:
                    (scratch / name).unlink()
        return train(
            self.agent, task, scratch, seed=self.seed, settings=self.settings, checkpoints=10
        )
