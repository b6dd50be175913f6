"""A folder's finished jobs, one JSON file each in cells/, named by the job's key.

Format version 1 holds the job's description, its report, the versions and the time taken. Its
files, such as a trained agent, are kept under runs/ by the same key. Release 0.1.0 wrote neither
"files" nor "checksum", the digests by which damage shows.
Nothing is deleted: whatever a new result replaces is moved to replaced/.
"""

import hashlib
import json
import math
import uuid
import warnings
from pathlib import Path

from eh_aoi_env import files
from eh_aoi_env.agents import Report
from eh_aoi_env.experiments.jobs.job import Job, Outcome, Record, digest_of, read_run, write_run
from eh_aoi_env.version import __version__

FORMAT, VERSION = "eh-aoi-sweep-cell", 1
SUBFOLDERS = ("cells/", "runs/", "replaced/")


class Store:
    """A results folder. Only the driver writes to it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def read(self, job: Job) -> Record | None:
        """The stored result, or `None` if it is missing or damaged. A newer format is refused."""
        path = self._path(job)
        try:
            data = json.loads(path.read_bytes())
        except FileNotFoundError:
            return None
        except (ValueError, RecursionError):
            data = None
        version = data.get("version") if isinstance(data, dict) else None
        if isinstance(version, int) and version > VERSION and data.get("format") == FORMAT:
            files.check_format(data, FORMAT, VERSION, path)
        damaged = self._damaged_file(job, data) if _is_whole(data, job.key) else path
        if damaged is None:
            return dict(data)
        warnings.warn(f"{damaged} is damaged or changed, so {job} is computed again", stacklevel=2)
        return None

    def write(self, job: Job, outcome: Outcome) -> Record:
        """Store a result. Its files come first, so that a stored job always has them."""
        self.keep_files(job, outcome)
        unused = [] if outcome.run_files else [self.run_folder(job)]
        self._set_aside(job, self._path(job), *unused)
        digests = {
            name: hashlib.sha256(content).hexdigest() for name, content in outcome.run_files.items()
        }
        data: Record = {"format": FORMAT, "version": VERSION, "key": job.key}
        data = json.loads(json.dumps(data | job.description() | outcome.result))
        data["files"] = digests
        data["checksum"] = digest_of(data)
        files.write_json(self._path(job), data)
        return dict(data)

    def keep_files(self, job: Job, outcome: Outcome) -> None:
        """Store the files that a job left, unless they are there already."""
        folder = self.run_folder(job)
        if not all(
            (folder / name).is_file() and (folder / name).read_bytes() == content
            for name, content in outcome.run_files.items()
        ):
            self._set_aside(job, self._path(job), folder)
            write_run(folder, outcome.run_files)

    def files_of(self, job: Job, stored: Record | None) -> dict[str, bytes]:
        """The job's stored files, without any that the user has put beside them."""
        found = read_run(self.run_folder(job))
        listed = (stored or {}).get("files", found)
        return {name: content for name, content in found.items() if name in listed}

    def has_record(self, job: Job) -> bool:
        """Whether a result was stored, whole or not."""
        return self._path(job).exists()

    def run_folder(self, job: Job) -> Path:
        """Where the job's files are kept."""
        return self._folder / "runs" / job.key

    def _path(self, job: Job) -> Path:
        return self._folder / "cells" / f"{job.key}.json"

    def _set_aside(self, job: Job, *paths: Path) -> None:
        """Keep what is about to be replaced: it may be published, or hold further training."""
        aside = self._folder / "replaced" / f"{job.key}-{uuid.uuid4().hex[:8]}"
        for path in filter(Path.exists, paths):
            aside.mkdir(parents=True, exist_ok=True)
            path.rename(aside / ("run" if path.is_dir() else "cell.json"))

    def _damaged_file(self, job: Job, data: Record) -> Path | None:
        folder = self.run_folder(job)
        if not folder.is_dir():  # Deleting a run, to save space, leaves its score true.
            return None
        for name, digest in data.get("files", {}).items():
            path: Path = folder / name
            if not path.is_file() or files.digest(path) != digest:
                return path
        return None


def is_current(stored: Record) -> bool:
    """Whether this release computed the stored result."""
    return "checksum" in stored and stored["versions"].get("eh-aoi-env") == __version__


def _is_whole(data: object, key: str) -> bool:
    if not isinstance(data, dict) or (data.get("format"), data.get("key")) != (FORMAT, key):
        return False
    if "checksum" in data or "files" in data:
        rest = {name: value for name, value in data.items() if name != "checksum"}
        return data.get("checksum") == digest_of(rest)
    try:
        report = Report.from_dict(data["report"])
        figures = [report.cost, report.ci95, report.command_rate, report.wasted_rate]
        figures += [report.overflow_rate, report.dropped_rate, report.bound or 0]
        gap = report.cost / report.bound - 1 if report.bound else 0
        return (
            data["version"] == VERSION
            and all(0 <= figure < math.inf for figure in figures)
            and math.isclose(report.gap or 0, gap, abs_tol=1e-12)
            and all(isinstance(each, str) for each in (*report.notes, *data["versions"].values()))
        )
    except (AttributeError, KeyError, TypeError, ValueError):
        return False
