"""Running the jobs that a folder does not hold yet."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from eh_aoi_env.experiments.jobs.engines import Engine
from eh_aoi_env.experiments.jobs.job import Job
from eh_aoi_env.experiments.jobs.store import Store, is_current

Progress = Callable[[str, float], Any]  # Told a label and each further share of the work.


class Finished(NamedTuple):
    """Each job's result or the reason that it failed, by its key."""

    results: dict[str, dict[str, Any]]
    errors: dict[str, str]
    reused: int

    @property
    def computed(self) -> int:
        """How many results are new."""
        return len(self.results) - self.reused


def run_jobs(jobs: Sequence[Job], folder: Path, engine: Engine, progress: Progress) -> Finished:
    """Compute and store what is missing, damaged or out of date. Equal jobs run once."""
    store, distinct = Store(folder), {job.key: job for job in jobs}
    results, errors, missing = {}, {}, []
    for key, job in distinct.items():
        stored = store.read(job)
        if stored is None:
            missing.append(job)
        elif not is_current(stored) and (rest := job.renewal(stored, store.run_folder(job))):
            missing.append(rest)
        else:
            results[key] = stored
    reused = len(results)
    progress("starting", reused / max(len(distinct), 1))
    for job, outcome in engine(missing) if missing else ():
        if outcome.error is None:
            results[job.key] = store.write(job, outcome)
        else:
            errors[job.key] = outcome.error
        progress(str(job), 1 / len(distinct))
    return Finished(results, errors, reused)
