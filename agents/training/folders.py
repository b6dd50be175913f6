"""One folder, one run, one process at a time."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from eh_aoi_env.agents.training.runs import RUN_FILE, Run

_LOCK = ".lock"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other processes from training in `folder`. The lock ends with its process, always."""
    lock = FileLock(folder / _LOCK, blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise ValueError(f"another run is training in {folder}: choose another folder") from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Lock `folder` for a new run, unless that could overwrite something."""
    _require_vacant(folder)
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder):
        _require_vacant(folder)  # A short run may have come and gone since.
        try:
            yield
        finally:
            if is_new and [each.name for each in folder.iterdir()] == [_LOCK]:
                with suppress(OSError):  # Windows cannot remove a file that is locked.
                    (folder / _LOCK).unlink()
                    folder.rmdir()


def _require_vacant(folder: Path) -> None:
    """What a run leaves before its first checkpoint does not count."""
    if folder.is_file():
        raise ValueError(f"{folder} is a file: choose another folder")
    leftovers = {_LOCK, "tensorboard"}
    with suppress(ValueError):
        if not Run.read(folder).model_file:
            leftovers.add(RUN_FILE)
    for each in folder.glob("*"):
        if each.name not in leftovers and not each.match(".*.part"):
            raise ValueError(f"{folder} is not empty: resume that run, or choose another folder")
