"""The benchmark: any learner on a frozen suite of tasks, beside CN and the best known policy."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from eh_aoi_env import checks, files, folders
from eh_aoi_env.agents.importing import resolve
from eh_aoi_env.agents.training.own_learner import check_learner
from eh_aoi_env.agents.training.recipes import RECIPES
from eh_aoi_env.agents.training.step_counter import BudgetError
from eh_aoi_env.experiments.benchmark import page, results, tables
from eh_aoi_env.experiments.benchmark.jobs import LearnerJob, ReferenceJob
from eh_aoi_env.experiments.benchmark.results import Reference, Results, Trial
from eh_aoi_env.experiments.benchmark.standings import BASELINE, BEST_REFERENCE, Standings
from eh_aoi_env.experiments.benchmark.suite import MAX_SEEDS, NEWEST_SUITE, SUITES, SuiteTask
from eh_aoi_env.experiments.jobs import engines, store
from eh_aoi_env.experiments.jobs.code import user_code
from eh_aoi_env.experiments.jobs.running import Finished, run_jobs
from eh_aoi_env.experiments.terminal import Progress

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["BenchmarkResult", "BudgetError", "run_benchmark"]

SEEDS, QUICK_SEEDS = 5, 2
MAX_LEARNERS = 24


@dataclass(frozen=True)
class BenchmarkResult:
    """What `run_benchmark` did. A notebook shows it as the tables of results.

    Attributes:
        folder: Where the results and report.html are.
        computed: How many of the learner's runs this call did. A run is one task with one seed.
        reused: How many it found in the folder.
        failures: The reason for each run that failed, by the run's name.
        standings: Every learner's costs and gaps, from which the tables are made.
    """

    folder: Path
    computed: int
    reused: int
    failures: dict[str, str]
    standings: Standings = field(repr=False)

    def to_frame(self) -> "pd.DataFrame":
        """Every run in pandas, indexed by learner, task and seed."""
        import pandas as pd

        return pd.DataFrame(self.standings.run_rows()).set_index(["learner", "task", "seed"])

    def to_latex(self) -> str:
        """The table for a paper, as in table.tex. It needs the booktabs package."""
        return tables.headline(self.standings)[0].to_latex()

    def _repr_html_(self) -> str:
        return "".join(table.to_html() for table in tables.headline(self.standings))


def run_benchmark(
    learner: str | Callable[..., object] | None,
    out: files.PathLike,
    *,
    suite: int | None = None,
    name: str | None = None,
    seeds: int | None = None,
    tasks: Iterable[str] | None = None,
    quick: bool = False,
    beside: Iterable[files.PathLike] = (),
    shipped: bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = lambda label, share: None,
) -> BenchmarkResult:
    """Train a learner on each of the suite's tasks, score it, and write a report.

    Runs that `out` holds already are reused. One that fails does not stop the others.

    Args:
        learner: A recipe's name, "module:function", or that function. It is called as
            `learner(make_env, steps, seed)`. With `None` the report only combines results.
        out: The folder for the results, the trained agents and the report.
        suite: By default that of `beside` or of the results in `out`, and else the newest.
        name: What the report calls the learner.
        seeds: How many: by default 5, or 2 if `quick`.
        tasks: The names of some of the tasks. By default all.
        quick: Small budgets and rough scores, to see that a learner runs.
        beside: Other learners' folders or results files, for the same report.
        shipped: Whether to show the package's own results, and take its references and bounds.
            Otherwise the latter are computed.
        workers: Local processes: by default one for each core.
        scheduler: The address of a Dask scheduler to use instead.
        progress: Called with a label and the share of the work just done.

    Returns:
        Each run's cost, its excess over the best reference and its optimality gap, and which runs
        failed.

    Raises:
        ValueError: Before any work, for a wrong argument, a file of yours or another learner's
            results that would be replaced, or another command at work in `out`.
    """
    folder, engine = Path(out), engines.choose(workers, scheduler)
    paths = [Path(each) for each in ([beside] if isinstance(beside, str | Path) else beside)]
    checks.size("learners", len(paths), MAX_LEARNERS, "write several reports")
    others = [Results.read(path) for path in paths]
    if suite is None:
        suite = others[0].suite if others else results.suite_in(folder) or NEWEST_SUITE
    suite = checks.whole("suite", suite, 1, NEWEST_SUITE)
    entries = _entries(SUITES[suite], tasks, checks.flag("quick", quick))
    for path, other in zip(paths, others, strict=True):
        _check_comparable(path, other, entries, quick)
    ours = results.shipped_results(suite, quick) if shipped else []
    ours = [each for each in ours if any(entry.name in each.tasks for entry in entries)]
    default_seeds = QUICK_SEEDS if quick else SEEDS

    jobs: list[LearnerJob] = []
    if learner is not None:
        learner = _checked(learner)
        seeds = checks.whole("seeds", default_seeds if seeds is None else seeds, 1, MAX_SEEDS)
        if not (name := learner if name is None else name).strip():
            raise ValueError("name must not be empty")
        code = user_code([learner])
        jobs = [LearnerJob(learner, each, seed, code) for seed in range(seeds) for each in entries]
    elif not (others or shipped) or seeds is not None or name is not None:
        raise ValueError("name a learner to run, or only results to combine")

    most = max([seeds or 0, default_seeds * bool(shipped), *(each.seeds for each in others + ours)])
    given = results.shipped_references(suite, quick) if shipped else []
    known = {(each.task, each.seed, each.policy) for each in given}
    wanted = reference_jobs(entries, most)
    needed = [job for job in wanted if (job.entry.name, job.seed, job.agent) not in known]

    def run(some: Sequence[LearnerJob | ReferenceJob]) -> Finished:
        share = len(some) / (len(jobs) + len(needed) or 1)
        return run_jobs(some, folder, engine, lambda label, done: progress(label, done * share))

    names = [results.REFERENCES_FILE, *page.file_names(entries), *store.SUBFOLDERS]
    with folders.claim(folder, "bench", [results.RESULTS_FILE] * bool(jobs) + names) as claimed:
        if jobs:
            _check_same_learner(folder, jobs[0].agent, suite, quick)
        finished = run(jobs)
        if jobs:
            others.insert(0, _gathered(str(name), jobs, finished, folder, quick))
            with claimed.writing() as draft:
                others[0].write(draft / results.RESULTS_FILE)
        references = [*given, *gathered_references(needed, run(needed))]
        standings = Standings(entries, _named_apart(others, ours), references, most, quick)
        with claimed.writing() as draft:
            results.write_references(draft / results.REFERENCES_FILE, references, suite, quick)
            page.write_report(standings, draft)
        every = (entry for own in SUITES.values() for entry in own.values())
        claimed.discard(set(page.file_names(every)) - set(names))  # Other tasks' curves.
    failures = finished.failures(jobs)
    return BenchmarkResult(folder, finished.computed, finished.reused, failures, standings)


def reference_jobs(entries: list[SuiteTask], seeds: int) -> list[ReferenceJob]:
    """What a report on these tasks and seeds needs to know of the reference policies."""
    jobs = [ReferenceJob(each.references[0], each, None, {}) for each in entries if each.is_paired]
    return jobs + [
        ReferenceJob(policy, each, seed, {})
        for each in entries
        for seed in range(seeds)
        for policy in each.references
    ]


def gathered_references(jobs: list[ReferenceJob], finished: Finished) -> list[Reference]:
    """The results of those jobs."""
    references = []
    for job in jobs:
        if job.key in finished.errors:
            raise ValueError(f"cannot score the reference {job}: {finished.errors[job.key]}")
        figures = {k: v for k, v in finished.results[job.key]["report"].items() if k != "notes"}
        references.append(Reference(job.entry.name, job.seed, job.agent, **figures))
    return references


def _entries(
    suite: dict[str, SuiteTask], tasks: Iterable[str] | None, quick: bool
) -> list[SuiteTask]:
    wanted = [tasks] if isinstance(tasks, str) else tasks or suite
    names = [checks.choice("task", name, suite) for name in wanted]
    return [each.quick() if quick else each for each in suite.values() if each.name in names]


def _checked(learner: str | Callable[..., object]) -> str:
    """The learner's name for the workers, if they can call it."""
    if callable(learner):
        learner = f"{learner.__module__}:{getattr(learner, '__qualname__', '<object>')}"
        if "<" in learner:
            raise ValueError("workers cannot import the learner: define it at a module's top level")
    if not isinstance(learner, str) or ":" not in learner:
        return checks.choice("recipe (or module:function)", learner, RECIPES)
    check_learner(learner, resolve(learner))
    return learner


def _check_same_learner(folder: Path, learner: str, suite: int, quick: bool) -> None:
    """Refuse to replace the results of another learner, or of another suite or size of suite."""
    if (folder / results.RESULTS_FILE).is_file():
        held = Results.read(folder)
        if (held.learner, held.suite, held.quick) != (learner, suite, quick):
            raise ValueError(
                f"{folder} holds the {'quick' if held.quick else 'full'} results of {held.learner} "
                f"on suite {held.suite} in {results.RESULTS_FILE}: choose another folder"
            )


def _check_comparable(path: Path, other: Results, entries: list[SuiteTask], quick: bool) -> None:
    if other.suite != entries[0].suite:
        raise ValueError(
            f"{path} is of suite {other.suite}, and this report of suite {entries[0].suite}: "
            "their scores cannot be compared"
        )
    if other.quick != quick:
        own, wanted = ("quick", "full") if other.quick else ("full", "quick")
        raise ValueError(
            f"{path} is of the {own} suite, and this report of the {wanted}: see --quick"
        )
    lacking = [each.name for each in entries if each.name not in other.tasks]
    if len(lacking) == len(entries) or (lacking and other.suite == 1):
        raise ValueError(f"{path} has no runs of {lacking[0]}: choose its tasks with --task")


def _gathered(
    name: str, jobs: list[LearnerJob], finished: Finished, folder: Path, quick: bool
) -> Results:
    runs, versions = [], {}
    for job in jobs:
        run = f"runs/{job.key}" if (folder / "runs" / job.key).is_dir() else None
        if job.key in finished.errors:
            runs.append(Trial(job.entry.name, job.seed, error=finished.errors[job.key], run=run))
            continue
        stored = finished.results[job.key]
        figures = {key: stored["report"][key] for key in ("cost", "ci95", "notes")}
        figures["command_rate"] = stored["report"].get("command_rate", 0.0)
        figures |= {key: stored[key] for key in ("steps", "privileged", "curve")}
        if not store.is_current(stored):
            figures["notes"] = [*figures["notes"], job.outdated_note(stored)]
        figures |= {"cpu_seconds": stored["cpu_seconds"], "run": run}
        runs.append(Trial(job.entry.name, job.seed, **figures))
        versions = stored["versions"]
    return Results(name, jobs[0].agent, quick, versions, runs, jobs[0].entry.suite)


def _named_apart(learners: list[Results], shipped: list[Results]) -> list[Results]:
    """All of them, with a number after any name that is taken."""
    taken = {each.name for each in learners}
    shipped = [
        replace(each, name=f"{each.name} (shipped)")
        if each.suite == 1 or each.name in taken
        else each
        for each in shipped
    ]
    named: dict[str, Results] = {}
    for each in learners + shipped:
        name, number = each.name, 1
        while name in (*named, BASELINE, BEST_REFERENCE):
            number += 1
            name = f"{each.name} ({number})"
        named[name] = replace(each, name=name)
    return list(named.values())
