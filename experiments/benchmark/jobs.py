"""The benchmark's work, as jobs for the runner."""

import os
import pkgutil
import tempfile
import traceback
import warnings
from contextlib import closing
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from eh_aoi_env.agents import Report, evaluate, reference_agent
from eh_aoi_env.agents.scoring.compat.layers import take_apart
from eh_aoi_env.agents.task_agent import TaskAgent
from eh_aoi_env.agents.training import recipes
from eh_aoi_env.agents.training.runs import RUN_FILE, Run, TrainedAgent
from eh_aoi_env.experiments.benchmark.env_maker import EnvMaker, Wrap
from eh_aoi_env.experiments.benchmark.meter import HIDDEN_STATE, BudgetError, Meter
from eh_aoi_env.experiments.benchmark.suite import SUITE_VERSION, SuiteTask
from eh_aoi_env.experiments.jobs.job import Record, digest_of, write_run
from eh_aoi_env.experiments.terminal import make_env

SEED_SPACING = 2**20  # Every run's seed then fits the 32 bits that NumPy and SB3 allow.
_CURVE_SLOTS = 2_000
_CURVE_SENSORS = 200
_FROM_TRAINING = ("steps", "privileged", "curve", "training", "seconds", "cpu_seconds")


@dataclass(frozen=True)
class _SuiteJob:
    agent: str
    entry: SuiteTask
    seed: int
    code: dict[str, str]

    def __str__(self) -> str:
        return f"{self.entry.name}, {self.agent}, seed {self.seed}"

    @cached_property
    def key(self) -> str:
        """A digest of everything that the result depends on, but the package's version."""
        return digest_of(type(self).__name__, self.description(), self.code)

    @property
    def global_seed(self) -> int:
        """The seed that a learner is given. No two runs share it."""
        return self.entry.run_number(self.seed) * SEED_SPACING

    def description(self) -> Record:
        """What is stored beside the result, for a reader."""
        task = asdict(self.entry)
        del task["references"], task["ability"]
        return {"suite": SUITE_VERSION, "task": task, "agent": self.agent, "seed": self.seed}

    def remainder(self, stored: Record | None, run_files: dict[str, bytes]) -> Self | None:
        """Another release's result is computed again."""
        return self


class ReferenceJob(_SuiteJob):
    """A reference policy's cost, and the bound, on the sample paths of one task and seed."""

    def compute(self, scratch: Path) -> Record:
        """The report."""
        task = self.entry.task
        report = evaluate(reference_agent(self.agent, task), task, **self.entry.scoring(self.seed))
        if not report.bound:
            raise ValueError(f"there is no bound: {'; '.join(report.notes)}")
        return {"report": _brief(report)}


@dataclass(frozen=True)
class LearnerJob(_SuiteJob):
    """One learner's training on one task with one seed, and its score."""

    earlier: Record | None = None  # Another release's result, whose agent needs only scoring.
    trained: dict[str, bytes] = field(default_factory=dict)  # That agent's files.

    def remainder(self, stored: Record | None, run_files: dict[str, bytes]) -> Self | None:
        """Another release's training is never repeated. Its agent is scored again if it loads."""
        if stored is None:
            return self
        if self._is_recipe and RUN_FILE in run_files:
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
        """The report, the curves, and what training spent and read."""
        if self.earlier is not None:
            write_run(scratch, self.trained)
            loaded = TrainedAgent(Run.read(scratch).learner(scratch), self.entry.task)
            report = self._score(loaded, None)
            kept = {key: self.earlier[key] for key in _FROM_TRAINING}
            last = (kept["steps"], report.cost)
            return kept | {"report": _brief(report), "curve": [*kept["curve"][:-1], last]}
        with (
            tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
            closing(Meter(Path(folder), self.entry.steps)) as meter,
        ):
            curve: list[tuple[int, float]] = []
            agent, wrap = self._train(meter, curve)
            steps, marks = meter.spent, meter.marks
            notes = self._save(agent, scratch)  # First, since scoring may fail.
            report = self._score(agent, wrap)
            if not isinstance(agent, TaskAgent):  # It may read its environment only as it acts.
                marks = meter.marks
            if report.privileged and HIDDEN_STATE not in marks:
                marks.append(HIDDEN_STATE)
            if report.privileged_training and not marks:
                marks.append(report.privileged_training)
            curves = {"curve": [*curve, (steps, report.cost)], "training": meter.curve()}
        result = {"report": _brief(report, *notes), "steps": steps, "privileged": marks}
        return result | curves

    @property
    def _is_recipe(self) -> bool:
        return ":" not in self.agent

    def _train(self, meter: Meter, curve: list[tuple[int, float]]) -> tuple[Any, Wrap | None]:
        entry = self.entry
        learner = (recipes.as_learner if self._is_recipe else pkgutil.resolve_name)(self.agent)
        episodes = min(entry.episodes, 64, max(_CURVE_SENSORS // len(entry.task.network), 2))

        def score(agent: object, wrap: Wrap | None) -> None:
            report = self._score(agent, wrap, episodes=episodes, slots=_CURVE_SLOTS, warmup=500)
            curve.append((meter.spent, report.cost))

        make_envs = EnvMaker(entry.task, meter, entry.run_number(self.seed), score)
        try:
            agent = learner(make_envs, entry.steps, self.global_seed)
        except Exception as error:
            if meter.has_refused and isinstance(error, EOFError | ConnectionError):
                raise BudgetError(f"a subprocess went beyond {meter.budget:,} steps") from error
            for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
                if frame.f_globals.get("__name__") in self.code:
                    error.add_note(f"({Path(frame.f_code.co_filename).name}, line {line})")
                    break
            raise
        if agent is None:
            raise ValueError("the learner returned None, and must return its agent")
        is_pair = isinstance(agent, tuple) and len(agent) == 2 and callable(agent[1])
        return agent if is_pair else (agent, None)

    def _score(self, agent: object, wrap: Wrap | None, **sizes: Any) -> Report:
        entry = self.entry
        env: Any = entry.task
        if wrap is not None:
            env = wrap(make_env(entry.env_id, entry.keywords | {"max_episode_steps": -1}))
            if take_apart(env).task != entry.task:
                raise ValueError("wrap must return the environment that it is given, wrapped")
        report = evaluate(agent, env, bound=False, **entry.scoring(self.seed) | sizes)
        for note in report.notes:
            if note.startswith("no bound") or "chooses how episodes start" in note:
                raise ValueError(f"the agent or its wrappers change the task ({note})")
        return report

    def _save(self, agent: Any, scratch: Path) -> list[str]:
        """Keep a recipe's run, or an agent that can save itself. Return a note if that fails."""
        task, path = self.entry.task, scratch / "agent"
        try:
            if self._is_recipe:
                steps = {"steps": self.entry.steps * len(task.network)}
                recipe = recipes.form_for(self.agent, task)
                settings = asdict(recipes.checked_settings(recipe, task, steps))
                Run(recipe, settings, self.global_seed, task.to_dict()).save(scratch, agent.learner)
            elif hasattr(agent, "save"):
                agent.save(os.fspath(path))
        except Exception as error:
            return [f"the agent could not be saved: {error}"]
        return []


def _brief(report: Report, *notes: str) -> Record:
    figures = {name: getattr(report, name) for name in ("cost", "ci95", "bound", "bound_ci95")}
    return figures | {"notes": [*report.notes, *notes]}
