"""Decide whether the day or the month comes first in dates such as 01/02/2024."""

import re
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.traces.dates import needs_order, parse_date
from eh_aoi_env.traces.messages import quote
from eh_aoi_env.traces.table import Table
from eh_aoi_env.traces.timeline import Timeline

_ADVICE = 'set trace_date_order to "dmy" or "mdy"'
_HINTS = {"dmy": r"\bdd?\W+mm?\b", "mdy": r"\bmm?\W+dd?\b"}


def settle_date_order(
    table: Table,
    texts: list[str],
    label: str,
    stated: str | None,
    place: Callable[[NDArray[np.int64]], Timeline],
) -> Timeline:
    """Read the dates in the `stated` order, or else in the one that `place` finds evenly spaced.

    A hint in the column's label only breaks ties: spreadsheets rewrite dates but not headers.
    """

    def days(order: str) -> NDArray[np.int64]:
        return np.array(table.parse(texts, lambda text: parse_date(text, order).toordinal()))

    example = next(filter(needs_order, dict.fromkeys(texts)), None)
    if stated or example is None:
        return place(days(stated or "ymd"))

    timelines: dict[str, Timeline] = {}
    not_dates: dict[str, str] = {}
    uneven: dict[str, str] = {}
    for order in _HINTS:
        failures = not_dates
        try:
            ordinals = days(order)
            failures = uneven
            timelines[order] = place(ordinals)
        except ValueError as error:
            failures[order] = str(error)

    hint = next((order for order, form in _HINTS.items() if re.search(form, label.lower())), "")
    question = f"{quote(example)} may have the day or the month first; {_ADVICE}"
    if len(timelines) == 2 and not _agree(*timelines.values()) and not hint:
        raise ValueError(question)
    if timelines:
        return timelines.get(hint) or next(iter(timelines.values()))
    with suppress(ValueError):  # A two-digit year may come first.
        return place(days("ymd"))
    causes = uneven or not_dates
    if hint in causes or len(set(causes.values())) == 1:
        raise ValueError(causes.get(hint) or next(iter(causes.values())))
    if uneven:
        raise ValueError(f"the rows are not evenly spaced, and {question}")
    raise ValueError("; ".join(causes.values()))


def _agree(one: Timeline, other: Timeline) -> bool:
    return one.step == other.step and np.array_equal(one.slots, other.slots)
