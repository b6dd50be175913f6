"""Errors and warnings that name the input they are about."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

WAY_OUT = ". Otherwise, read the file with pandas and pass the Series as trace="
_SOURCE = ContextVar("source", default="trace")


@contextmanager
def naming(source: str, advice: str = "") -> Iterator[None]:
    """Start each warning and `ValueError` inside with `source`, and end errors with `advice`."""
    token = _SOURCE.set(source)
    try:
        yield
    except ValueError as error:
        raise ValueError(" ".join(f"{source}: {error}{advice}".splitlines())) from None
    finally:
        _SOURCE.reset(token)


def warn(message: str) -> None:
    """Warn about the input that `naming` has named."""
    warnings.warn(f"{_SOURCE.get()}: {message}", UserWarning, stacklevel=3)


def quote(text: str) -> str:
    """Quote a piece of a file, cut to a length that suits a message."""
    return repr(text if len(text) <= 50 else text[:49] + "…")


def duration(seconds: float) -> str:
    """Write a length of time in the likes of "15 minutes" or "2.5 days"."""
    for unit, length in (("days", 86_400), ("hours", 3_600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{float(f'{seconds / length:.4g}'):,g} {unit}"
    return f"{seconds:g} s"
