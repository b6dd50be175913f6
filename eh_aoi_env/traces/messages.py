"""Errors and warnings that name the input they are about."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_SOURCE = ContextVar("source", default="trace")


@contextmanager
def naming(source: str) -> Iterator[None]:
    """Put `source` in front of each warning and `ValueError` inside, and keep errors to a line."""
    token = _SOURCE.set(source)
    try:
        yield
    except ValueError as error:
        raise ValueError(" ".join(f"{source}: {error}".splitlines())) from None
    finally:
        _SOURCE.reset(token)


def warn(message: str) -> None:
    warnings.warn(f"{_SOURCE.get()}: {message}", UserWarning, stacklevel=3)


def quote(text: str) -> str:
    """Quote a piece of a file, cut to a length that suits a message."""
    return repr(text if len(text) <= 50 else text[:49] + "…")


def duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3_600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{float(f'{seconds / length:.4g}'):,g} {unit}"
    return f"{seconds:g} s"
