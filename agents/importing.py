"""Loading what a user names or has pickled. That runs their code, which can raise anything."""

import pkgutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from eh_aoi_env.extras import MissingExtraError


def resolve(name: str) -> Any:
    """The object that "module:attribute" names."""
    if ":" not in name:
        raise ValueError(f"code of your own is named as module:function, got {name!r}")
    try:
        return pkgutil.resolve_name(name)
    except Exception as error:
        raise ValueError(f"cannot import {name!r}: {type(error).__name__}: {error}") from error


@contextmanager
def unpickling(path: Path, verdict: str = "is damaged") -> Iterator[None]:
    """Turn whatever the block raises into one line that names the file."""
    try:
        yield
    except MissingExtraError:
        raise
    except ImportError as error:
        raise ValueError(f"{path} needs the module {error.name}, which is missing") from error
    except Exception as error:
        reason = f"{type(error).__name__}: {error}".splitlines()[0][:200]
        raise ValueError(f"{path} {verdict}: {reason}") from error
