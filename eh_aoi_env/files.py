"""Writing files so that a crash leaves the old content or the new, never a part."""

import csv
import hashlib
import json
import os
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from enum import Enum
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

PathLike: TypeAlias = str | os.PathLike[str]


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which replaces it when the block ends well.

    An error in writing, such as a full disk, names `path`.
    """
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(target)
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(scratch)):
            raise
        raise OSError(error.errno, error.strerror, str(target)) from error
    finally:
        scratch.unlink(missing_ok=True)


def plain(value: Any) -> Any:
    """`value` as the dicts, lists, numbers and strings that JSON would hold.

    It converts any mapping, sequence, array or tensor, and NumPy scalars, paths and enums. Other
    objects stay as they are, among them pandas' tables, named tuples and users' processes.
    """
    is_array = hasattr(type(value), "__dlpack__") and hasattr(type(value), "tolist")
    if is_array or isinstance(value, np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        if hasattr(type(value), "_fields") or hasattr(type(value), "draw"):
            return value
        return [each if type(each) is float else plain(each) for each in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.value if isinstance(value, Enum) else value


def digest(path: Path) -> str:
    """The SHA-256 of a file's content."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def names_under(folder: Path) -> list[str]:
    """Every file in `folder` and its subfolders, as a relative path with forward slashes."""
    paths = filter(Path.is_file, folder.rglob("*"))
    return sorted(path.relative_to(folder).as_posix() for path in paths)


def write_bytes(path: PathLike, content: bytes) -> None:
    """Write bytes atomically."""
    with atomic(path) as scratch:
        scratch.write_bytes(content)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_json(path: PathLike, data: object) -> None:
    """Write strict JSON atomically."""
    write_text(path, json.dumps(data, indent=2, allow_nan=False) + "\n")


def write_csv(path: PathLike, rows: Sequence[Mapping[str, object]]) -> None:
    """Write rows atomically. Text that a spreadsheet would run as a formula gets a leading '."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    with atomic(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_inert, columns))
        writer.writerows([_inert(row.get(column)) for column in columns] for row in rows)


def _inert(value: object) -> object:
    is_formula = isinstance(value, str) and value.lstrip(" ").startswith((*"=+-@\t\r\n",))
    return f"'{value}" if is_formula else value


def check_format(header: object, name: str, version: int, path: PathLike) -> dict[str, Any]:
    """Return the header of a stored file in this format, of `version` or an earlier one."""
    if not isinstance(header, dict) or header.get("format") != name:
        raise ValueError(f"{path} is not an {name} file")
    if not isinstance(header.get("version"), int | float):
        raise ValueError(f"{path} is damaged: its format version is not a number")
    if header["version"] not in range(1, version + 1):
        raise ValueError(
            f"{path} has format version {header.get('version')!r}, and this release reads version "
            f"{version}: upgrade eh-aoi-env"
        )
    return header
