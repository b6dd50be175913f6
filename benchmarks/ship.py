"""Run the references and baselines of the newest suite, and copy the results into the package.

It ends by printing the tables of docs/benchmark.md.
Name the parts to run, or get them all. The runs are kept in runs/shipped, so a second call does
only what is missing. After a change to a solver, delete runs/shipped/references and run
`references`: no learner needs training again. Suite 1's results are frozen as they were released.
"""

import argparse
from dataclasses import replace
from pathlib import Path

from choosing import chosen

from eh_aoi_env.experiments import benchmark
from eh_aoi_env.experiments.benchmark import results, tables
from eh_aoi_env.experiments.benchmark.suite import NEWEST_SUITE, SUITES
from eh_aoi_env.experiments.jobs import engines
from eh_aoi_env.experiments.jobs.running import run_jobs
from eh_aoi_env.experiments.terminal import progress_bar

FOLDER = Path("runs/shipped")
TASKS = SUITES[NEWEST_SUITE]
HIDDEN = ["bursts", "daylight", "memory"]
NETWORKS = ["sharing", "scale"]
INDEPENDENT = ["saving", "anticipation", "deadline"]  # Their processes are i.i.d.
# Each baseline's learner, and the tasks that it suits.
BASELINES = {
    "PPO": ("learners.ppo:learner", list(TASKS)),
    "model-based": ("learners.model_based:learner", INDEPENDENT + NETWORKS),
    "DQN": ("dqn-learnable", [name for name in TASKS if name != "scale"]),  # It cannot bid.
    "ppo-twins": ("ppo-twins", INDEPENDENT + HIDDEN + NETWORKS),
    "RecurrentPPO": ("learners.recurrent_ppo:learner", HIDDEN),
    "MAPPO": ("learners.mappo:learner", NETWORKS),
}


def ship_references(workers: int | None) -> None:
    """The quick suite takes its long-run costs and bounds from the full one."""
    full = benchmark.reference_jobs(list(TASKS.values()), benchmark.SEEDS)
    rough = benchmark.reference_jobs([x.quick() for x in TASKS.values()], benchmark.QUICK_SEEDS)
    rough = [job for job in full if job.seed is None] + [x for x in rough if x.seed is not None]
    with progress_bar() as progress:
        engine = engines.choose(workers, None)
        finished = run_jobs(full + rough, FOLDER / "references", engine, progress)
    for quick, jobs in ((False, full), (True, rough)):
        path = results.shipped_folder(NEWEST_SUITE, quick) / results.REFERENCES_FILE
        references = benchmark.gathered_references(jobs, finished)
        results.write_references(path, references, NEWEST_SUITE, quick)


def ship_baseline(name: str, only: list[str], seeds: int, workers: int | None) -> None:
    (learner, tasks), folder = BASELINES[name], FOLDER / name
    if not (tasks := [task for task in tasks if task in only]):
        return
    with progress_bar() as progress:
        options = {"name": name, "seeds": seeds, "workers": workers, "progress": progress}
        result = benchmark.run_benchmark(learner, folder, tasks=tasks, **options)
    if result.failures:
        raise SystemExit(result.failures)
    own = results.Results.read(folder)
    runs = [replace(run, run=None) for run in own.runs]  # The agents stay behind.
    path = results.shipped_folder(NEWEST_SUITE, quick=False) / f"{name.lower()}.json"
    replace(own, runs=runs).write(path)
    print(f"{name}: {sum(run.cpu_seconds for run in runs):.0f} s of processor time")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=benchmark.SEEDS, help="For each baseline.")
    parser.add_argument("--task", action="append", choices=TASKS, help="Only these. Repeatable.")
    parser.add_argument("--workers", type=int, help="By default one for each core.")
    options, parts = chosen(parser, ["references", *BASELINES])
    for part in parts:
        if part == "references":
            ship_references(options.workers)
        else:
            ship_baseline(part, options.task or list(TASKS), options.seeds, options.workers)
    shipped = benchmark.run_benchmark(None, FOLDER / "report")
    for table in tables.headline(shipped.standings):
        print(table.to_markdown())


if __name__ == "__main__":
    main()
