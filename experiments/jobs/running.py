"""Running the jobs that a folder does not hold yet."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from eh_aoi_env.experiments.jobs.engines import Engine
from eh_aoi_env.experiments.jobs.job import Job, Record
from eh_aoi_env.experiments.jobs.store import Store, is_current
from eh_aoi_env.experiments.terminal import Progress


class Finished(NamedTuple):
    """Each job's result or the reason that it failed, by its key."""

    results: dict[str, Record]
    errors: dict[str, str]
    reused: int

    @property
    def computed(self) -> int:
        """How many results are new."""
        return len(self.results) - self.reused

    def failures(self, jobs: Sequence[Job]) -> dict[str, str]:
        """The reason for each of these jobs that failed, by its name."""
        return {str(job): self.errors[job.key] for job in jobs if job.key in self.errors}


def run_jobs(jobs: Sequence[Job], folder: Path, engine: Engine, progress: Progress) -> Finished:
    """Compute and store what is missing, damaged or out of date. Equal jobs run once."""
    store, distinct = Store(folder), {job.key: job for job in jobs}
    results, errors, missing = {}, {}, []
    for key, job in distinct.items():
        stored = store.read(job)
        if stored is None and store.has_record(job):  # It is damaged.
            missing.append(job)
        elif stored is not None and is_current(stored):
            results[key] = stored
        elif rest := job.remainder(stored, store.files_of(job, stored)):
            missing.append(rest)
        elif stored is not None:
            results[key] = stored
    reused = len(results)
    progress("starting", reused / max(len(distinct), 1))
    for job, outcome in engine(missing) if missing else ():
        if outcome.error is None:
            results[job.key] = store.write(job, outcome)
        else:
            store.keep_files(job, outcome)
            kept = f" (what it saved is in runs/{job.key})" if outcome.run_files else ""
            errors[job.key] = outcome.error + kept
        progress(str(job), 1 / len(distinct))
    return Finished(results, errors, reused)
