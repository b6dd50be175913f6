"""Choose the irradiance column, and find its unit."""

import re
from collections.abc import Collection, Sequence
from numbers import Integral

from eh_aoi_env.traces.messages import quote
from eh_aoi_env.traces.names import is_global, is_other_quantity, is_solar, stem, words
from eh_aoi_env.traces.numerals import is_missing, is_number
from eh_aoi_env.traces.table import Table

_MOST_COLUMNS_LISTED = 20
_POWER_UNITS = {r"\b(kw|kilowatts?) ?m ?2\b": 1_000.0, r"\bmw ?cm ?2\b": 10.0}
_HOURLY_ENERGY_UNITS = {r"\bw ?hr? ?m ?2\b": 1.0, r"\bkw ?hr? ?m ?2\b": 1_000.0}
_OTHER_UNITS = re.compile(
    r"\b([km]?w ?hr?|[km]?j ?c?m ?2|[mμu]w ?c?m ?2|k?lux|lx|mv|[μu]mol|btu)\b"
)


def choose_column(table: Table, wanted: str | int | None, reserved: Collection[int]) -> int:
    """Return the position of the `wanted` column, or of the only one that can be irradiance.

    `reserved` lists the columns that hold the time.
    """
    labels = [table.label(index) for index in range(len(table.names))]
    firsts = zip(labels, table.sample[0], strict=True)
    listing = list_columns([label or f"no name, starts with {cell}" for label, cell in firsts])
    if wanted is not None:
        index = find_column(table.names, labels, wanted, listing)
        if index in reserved:
            raise ValueError(f"trace_column={wanted!r} holds the time; {listing}")
        return index

    numeric = [
        index
        for index in range(len(labels))
        if index not in reserved and _holds_readings(table, index, labels[index])
    ]
    for fits in (is_global, is_solar):
        if named := [index for index in numeric if fits(labels[index])]:
            break
    candidates = named or numeric
    if len(candidates) > 1:
        raise ValueError(f"several columns could be the irradiance, so set trace_column; {listing}")
    if not candidates or is_other_quantity(labels[candidates[0]]):
        raise ValueError(f"found no column of global irradiance, so set trace_column; {listing}")
    return candidates[0]


def find_column(names: Sequence[str], aliases: Sequence[str], wanted: object, listing: str) -> int:
    """Find a column by position, or by name or alias in any case, with or without its unit."""
    position = wanted
    if isinstance(wanted, str):
        for spellings, target in (
            (names, wanted),
            (map(words, names), words(wanted)),
            (map(words, aliases), words(wanted)),
            (map(stem, names), words(wanted)),
        ):
            matches = [index for index, name in enumerate(spellings) if name and name == target]
            if len(matches) == 1:
                return matches[0]
            if matches:
                raise ValueError(f"trace_column={wanted!r} fits several columns; {listing}")
        position = int(wanted) if wanted.isdecimal() else -1
    if isinstance(position, bool) or not isinstance(position, Integral):
        raise ValueError(f"trace_column must be a name or a position from 0, not {wanted!r}")
    if int(position) not in range(len(names)):
        raise ValueError(f"there is no trace_column={wanted!r}; {listing}")
    return int(position)


def list_columns(names: Sequence[str]) -> str:
    listed = [f"{index} {quote(name)}" for index, name in enumerate(names[:_MOST_COLUMNS_LISTED])]
    if len(names) > len(listed):
        listed.append(f"and {len(names) - len(listed)} more")
    return f"the columns are {', '.join(listed)}"


def watts_per_unit(label: str, step_seconds: float) -> float:
    """Return the factor from the unit in a column's label to W/m²."""
    text = words(label)
    units = _POWER_UNITS | (_HOURLY_ENERGY_UNITS if step_seconds == 3_600 else {})
    for unit, factor in units.items():
        if re.search(unit, text):
            return factor
    if _OTHER_UNITS.search(text):
        raise ValueError(f"column {quote(label)} is not in W/m²; convert it or set trace_column")
    return 1.0


def _holds_readings(table: Table, index: int, label: str) -> bool:
    cells = [cell for cell in table.examples(index) if not is_missing(cell)]
    is_row_counter = index == 0 and not label and any(table.names)
    # A column named as irradiance stays a candidate when it is empty, so no other takes its place.
    return is_global(label) or (any(map(is_number, cells)) and not is_row_counter)
