"""The benchmark's work, as jobs for the runner."""

import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from eh_aoi_env.agents import Learned, Report, evaluate, reference_agent
from eh_aoi_env.agents.task_agent import TaskAgent
from eh_aoi_env.agents.training.env_maker import EnvMaker
from eh_aoi_env.agents.training.own_learner import run_learner
from eh_aoi_env.agents.training.recipes import function_of, recipe_for, settings_for
from eh_aoi_env.agents.training.runs import RUN_FILE, Run, TrainedAgent
from eh_aoi_env.agents.training.step_counter import HIDDEN_STATE, StepCounter, counting
from eh_aoi_env.experiments.benchmark.suite import Sizes, SuiteTask
from eh_aoi_env.experiments.jobs.job import Record, digest_of, write_run
from eh_aoi_env.problem import Problem

SEED_SPACING = 2**20  # Every run's seed then fits the 32 bits that NumPy and SB3 allow.
_DEFINING = ("name", "env_id", "steps", "episodes", "keywords", "slots", "warmup")
_FIGURES = ("cost", "ci95", "bound", "bound_ci95", "gap_ci95", "command_rate")
_FROM_TRAINING = ("steps", "privileged", "curve", "seconds", "cpu_seconds")


@dataclass(frozen=True)
class _SuiteJob:
    agent: str
    entry: SuiteTask
    seed: int | None  # `None` is for the best reference's long-run cost.
    code: dict[str, str]

    def __str__(self) -> str:
        paths = "long run" if self.seed is None else f"seed {self.seed}"
        return f"{self.entry.name}, {self.agent}, {paths}"

    @cached_property
    def key(self) -> str:
        """A digest of everything that the result depends on, but the package's version."""
        return digest_of(type(self).__name__, self.description(), self.code)

    @property
    def global_seed(self) -> int:
        """The seed that a learner is given. No two runs share it."""
        return self.entry.run_number(self.seed or 0) * SEED_SPACING

    def description(self) -> Record:
        """What is stored beside the result, for a reader."""
        task = {name: getattr(self.entry, name) for name in _DEFINING}
        return {"suite": self.entry.suite, "task": task, "agent": self.agent, "seed": self.seed}

    def remainder(self, stored: Record | None, run_files: dict[str, bytes]) -> Self | None:
        """Another release's result is computed again."""
        return self


class ReferenceJob(_SuiteJob):
    """A reference policy's score on the sample paths of one task and seed, or in the long run."""

    def compute(self, scratch: Path) -> Record:
        """The report. It has the bound, unless it is only for pairing with the learners' scores."""
        entry, agent = self.entry, reference_agent(self.agent, self.entry.task)
        if self.seed is not None and entry.is_paired:
            figures = _brief(_score(agent, entry, entry.scoring(self.seed)))
            if self.agent == entry.references[0]:
                short = _score(agent, entry, entry.checkpoint_scoring(self.seed))
                figures["checkpoint_cost"] = short.cost
            return {"report": figures}
        sizes = entry.long_run_scoring() if self.seed is None else entry.scoring(self.seed)
        report = evaluate(agent, entry.task, **sizes._asdict())
        if not report.bound:
            raise ValueError(f"there is no bound: {'; '.join(report.notes)}")
        return {"report": _brief(report)}


@dataclass(frozen=True)
class LearnerJob(_SuiteJob):
    """One learner's training on one task with one seed, and its score."""

    seed: int
    earlier: Record | None = None  # Another release's result, whose agent needs only scoring.
    trained: dict[str, bytes] = field(default_factory=dict)  # That agent's files.

    def remainder(self, stored: Record | None, run_files: dict[str, bytes]) -> Self | None:
        """Another release's training is never repeated. Its agent is scored again if it loads."""
        if stored is None:
            return self
        if ":" not in self.agent and RUN_FILE in run_files:
            return replace(self, earlier=stored, trained=run_files)
        warnings.warn(f"{self}: {self.outdated_note(stored)}", stacklevel=2)
        return None

    def outdated_note(self, stored: Record) -> str:
        """What to say of a score that another release computed."""
        return (
            f"scored by release {stored['versions'].get('eh-aoi-env')}, and its agent cannot be "
            f"loaded: delete cells/{self.key}.json to train it again"
        )

    def compute(self, scratch: Path) -> Record:
        """The report, the learning curve, and what training spent and read."""
        entry, sizes = self.entry, self.entry.scoring(self.seed)
        if self.earlier is not None:
            write_run(scratch, self.trained)
            loaded = TrainedAgent(Run.read(scratch).learner(scratch), entry.task)
            report = _score(loaded, entry, sizes)
            kept = {key: self.earlier[key] for key in _FROM_TRAINING}
            last = (kept["steps"], report.cost)
            return kept | {"report": _brief(report), "curve": [*kept["curve"][:-1], last]}
        with counting(entry.steps) as counter:
            curve: list[tuple[int, float]] = []
            learned = self._train(counter, curve)
            steps, marks = counter.spent, counter.marks
            notes = self._save(learned.agent, scratch)  # First, since scoring may fail.
            report = _score(learned, entry, sizes)
            if not isinstance(learned.agent, TaskAgent):  # It may read its environment as it acts.
                marks = counter.marks
            if report.privileged and HIDDEN_STATE not in marks:
                marks.append(HIDDEN_STATE)
            if report.privileged_training and not marks:
                marks.append(report.privileged_training)
        result = {"report": _brief(report, *notes), "steps": steps, "privileged": marks}
        return result | {"curve": [*curve, (steps, report.cost)]}

    @cached_property
    def _recipe(self) -> str:
        """The learner's name on this task. On a network, `ppo` is `ppo-shared`."""
        name = recipe_for(self.agent, self.entry.task)
        return "ppo-shared" if name == "ppo" and self.entry.task.is_network else name

    def _run(self) -> Run:
        """A tuned recipe's run. It counts each sensor's slot as a step, and not each network's."""
        task = self.entry.task
        settings = settings_for(self._recipe, task, {"steps": self.entry.steps * task.num_sensors})
        return Run(self._recipe, settings, self.global_seed, task.to_dict())

    def _tuned_recipe(self, make_env: EnvMaker, steps: int, seed: int) -> TrainedAgent:
        """A tuned recipe as a learner function."""
        run, stride = self._run(), 0
        run.task = make_env.task  # What the recipe reads of it is marked.

        def make_envs(_: Problem, num_envs: int, **options: Any) -> Any:
            nonlocal stride
            stride = max(stride, num_envs)
            return make_env(num_envs=num_envs, **options)

        def keep_going() -> bool:
            make_env.checkpoint(agent)
            return make_env.steps_left >= stride

        agent = TrainedAgent(run.learner(None, make_envs), run.task)
        agent.learner.learn(None, keep_going)
        return agent

    def _train(self, counter: StepCounter, curve: list[tuple[int, float]]) -> Learned:
        entry, learner = self.entry, function_of(self._recipe) or self._tuned_recipe

        def score(learned: Learned) -> None:
            report = _score(learned, entry, entry.checkpoint_scoring(self.seed))
            overuse = max(report.command_rate - entry.task.budget, 0) if entry.task.budget else 0
            curve.append((counter.spent, report.cost + entry.overuse_price * overuse))

        number = entry.run_number(self.seed)
        return run_learner(learner, entry.task, counter, number, self.global_seed, score)

    def _save(self, agent: object, scratch: Path) -> list[str]:
        """Keep a recipe's run, or an agent that can save itself. Return a note if that fails."""
        try:
            if isinstance(agent, TrainedAgent) and ":" not in self.agent:
                self._run().save(scratch, agent.learner)
            elif hasattr(agent, "save"):
                agent.save(str(scratch / "agent"))
        except Exception as error:
            return [f"the agent could not be saved: {error}"]
        return []


def _score(agent: object, entry: SuiteTask, sizes: Sizes) -> Report:
    report = evaluate(agent, entry.task, bound=False, exact=not entry.is_paired, **sizes._asdict())
    for note in report.notes:
        if note.startswith("no bound") or "chooses how episodes start" in note:
            raise ValueError(f"the agent or its wrappers change the task ({note})")
    return report


def _brief(report: Report, *notes: str) -> Record:
    figures = {name: getattr(report, name) for name in _FIGURES}
    # Going over a budget is charged for, so it needs no note.
    own = (note for note in report.notes if not note.startswith("over the budget"))
    return figures | {"notes": [*own, *notes]}
