"""Output folders: one command works in each at a time, and it replaces only its own files.

A folder's `.eh-aoi.json` (format eh-aoi-folder, version 1) lists under "files", for each command,
the files that it wrote and their SHA-256 digests. Any other file is the user's, and so is one that
has been edited since. Files that are named by a digest, as a sweep's cells are, need no entry.
"""

import json
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from eh_aoi_env import files

FORMAT, VERSION = "eh-aoi-folder", 1
MANIFEST, LOCK = ".eh-aoi.json", ".eh-aoi.lock"

# Releases up to 0.2.0 kept no list. For each command: a path that shows that it ran in a folder,
# and then rows of a file, how that file starts, and the other files that were written with it.
_UNLISTED: dict[str, tuple[str, list[tuple[str, bytes, str]]]] = {
    "train": (
        "run.json",
        [
            ("curve.csv", b"steps,cost,ci95\n", ""),
            ("curve.png", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\x04\xb0\0\0\x02\xd0", ""),  # 1200×720
        ],
    ),
    "sweep": (
        "cells",
        [
            ("results.csv", b"scenario,agent,seed,cost,ci95,", "results.png"),
            ("results.json", b'{\n  "format": "eh-aoi-sweep-results"', ""),
            ("sensors.csv", b"scenario,agent,seed,sensor,cost,", ""),
        ],
    ),
    "bench": (
        ".",
        [
            ("results.json", b'{"format": "eh-aoi-bench"', ""),
            ("references.json", b'{"format": "eh-aoi-bench-references"', ""),
            ("summary.csv", b"learner,task,gap,ci95,excess,", "table.tex"),
            ("runs.csv", b"learner,task,seed,cost,ci95,", "report.html figures/*"),
        ],
    ),
    "reproduce": (
        "cn-structure.csv",
        [
            ("cn-structure.csv", b"panel,energy_rate,request_prob,", "cn-structure.p??"),
            ("gaps-bernoulli.csv", b"success_prob,energy_rate,policy,", "gaps-bernoulli.p??"),
            ("gaps-poisson.csv", b"success_prob,energy_rate,policy,", "gaps-poisson.p??"),
            ("networks.csv", b"panel,mean_energy_rate,max_updates,", "networks.p??"),
            ("claims.csv", b"text,measured,holds\n", ""),
        ],
    ),
}


class OutputFolder:
    """A folder in which `command` may work. Get one from `claim`."""

    def __init__(self, path: Path, command: str) -> None:
        self.path, self._command = path, command
        self._listed = _read_manifest(path / MANIFEST)
        if command not in self._listed:
            found = _written_by_old_release(path, command)
            self._listed[command] = {name: [files.digest(path / name)] for name in found}
        self._digests = self._listed[command]

    def check(self, names: Iterable[str]) -> None:
        """Raise `ValueError` if writing these files would replace one of the user's.

        A name that ends in "/" is a subfolder, which may exist already.
        """
        for name in names:
            parent, _, file = name.rpartition("/")
            if os.path.lexists(self.path / parent) and not (self.path / parent).is_dir():
                problem = f"{self.path / parent} is a file, and {self} needs a folder of that name"
            elif not file or not os.path.lexists(self.path / name) or self._owns(name):
                continue
            elif name in self._digests:
                problem = f"{self.path / name} was changed after {self} wrote it"
            else:
                problem = f"{self} would replace {self.path / name}, which it did not write"
            raise ValueError(f"{problem}: move that file, or choose another folder")

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """Yield an empty folder, whose files are copied into this one when the block ends well."""
        with tempfile.TemporaryDirectory() as temporary:
            draft = Path(temporary)
            yield draft
            names = files.names_under(draft)
            self.check(names)  # The user may have saved something here since the start.
            # The list comes first and has the old digest too, so that a crash disowns no file.
            for name in names:
                versions = filter(Path.is_file, (self.path / name, draft / name))
                self._digests[name] = sorted(set(map(files.digest, versions)))
            manifest = {"format": FORMAT, "version": VERSION, "files": self._listed}
            files.write_json(self.path / MANIFEST, manifest)
            for name in names:
                files.write_bytes(self.path / name, (draft / name).read_bytes())

    def discard(self, names: Iterable[str]) -> None:
        """Delete those of these files that the command wrote, and leave the others."""
        for name in filter(self._owns, names):
            (self.path / name).unlink()

    def __str__(self) -> str:
        return f"eh-aoi {self._command}"

    def _owns(self, name: str) -> bool:
        path = self.path / name
        is_plain = name in self._digests and path.is_file() and not path.is_symlink()
        return is_plain and files.digest(path) in self._digests[name]


@contextmanager
def claim(path: Path, command: str, names: Iterable[str]) -> Iterator[OutputFolder]:
    """Lock a folder for a command. The lock ends with the block, or with the process.

    Args:
        path: The folder. If it is new and nothing gets written, it is removed again.
        command: "train", "sweep", "bench" or "reproduce".
        names: What the command is going to write there, as `OutputFolder.check` takes it.

    Raises:
        ValueError: Another command is working there, or a file of the user's is in the way.
    """
    if path.is_file():
        raise ValueError(f"{path} is a file: choose another folder")
    is_new = not path.exists()
    path.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(path / LOCK, blocking=False))
        except Timeout:
            raise ValueError(
                f"another eh-aoi command is working in {path}: wait, or choose another folder"
            ) from None
        try:
            folder = OutputFolder(path, command)
            folder.check(names)
            yield folder
        finally:
            if is_new and [each.name for each in path.glob("*")] == [LOCK]:
                with suppress(OSError):  # Windows cannot remove a file that is locked.
                    (path / LOCK).unlink()
                    path.rmdir()


def _read_manifest(path: Path) -> dict[str, dict[str, list[str]]]:
    if not path.exists():
        return {}
    damaged = ValueError(f"{path} is damaged: delete it, or choose another folder")
    try:
        data = json.loads(path.read_bytes())
    except ValueError:
        raise damaged from None
    listed = files.check_format(data, FORMAT, VERSION, path).get("files")
    if not isinstance(listed, dict) or not all(isinstance(each, dict) for each in listed.values()):
        raise damaged
    return listed


def _written_by_old_release(folder: Path, command: str) -> Iterator[str]:
    marker, rows = _UNLISTED[command]
    for name, start, companions in rows if (folder / marker).exists() else ():
        if not (folder / name).is_file():
            continue
        with (folder / name).open("rb") as file:
            if file.read(200).replace(b"\r\n", b"\n").startswith(start.replace(b"\r\n", b"\n")):
                paths = (path for each in (name, *companions.split()) for path in folder.glob(each))
                yield from (path.relative_to(folder).as_posix() for path in paths if path.is_file())
