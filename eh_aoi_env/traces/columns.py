"""Choose the column of readings, or the columns whose sum or product they are."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from numbers import Integral

from eh_aoi_env.traces.messages import quote
from eh_aoi_env.traces.names import is_global, is_harvest, is_other_quantity, is_solar, stem, words
from eh_aoi_env.traces.numerals import is_number
from eh_aoi_env.traces.stated_unit import unit_in_header
from eh_aoi_env.traces.table import Table
from eh_aoi_env.traces.units import LUX, POWER, RELATIVE, SUNLIGHT, Unit

_MOST_COLUMNS_LISTED = 20
_BEST_NAMES = (r"\bghi\b|\bglob\w* hor", r"^(solar |global )?irradiance\b")
_SENSOR = re.compile(r"(entity|sensor|device|station|node|site|mote)( ?(id|name))?")


def choose_columns(
    table: Table, wanted: str | int | None, reserved: Collection[int], aliases: Mapping[str, str]
) -> tuple[list[int], str]:
    """Return the positions of the `wanted` or likely columns, and "+", "×" or "" to join them.

    `reserved` lists the columns that hold the time, and `aliases` gives columns other names.
    """
    labels = [table.label(index) for index in range(len(table.names))]
    for index, name in enumerate(table.names):
        cells = set(table.examples(index))
        is_label = words(name).endswith("id") or not any(map(is_number, cells))
        if _SENSOR.fullmatch(stem(name)) and len(cells) > 1 and is_label:
            raise ValueError(f"column {quote(name)} names several sensors; keep the rows of one")
    if wanted is None:
        free = [at for at in range(len(labels)) if at not in reserved]
        chosen = _likely(table, [at for at in free if _has_readings(table, at)])
        return chosen, "×" if chosen[1:] else ""

    parts: Sequence[str | int] = [wanted]
    sign = ""
    if isinstance(wanted, str) and wanted not in table.names:
        if re.search("[*×]", wanted):
            parts, sign = re.split(r" *[*×] *", wanted, maxsplit=1), "×"
        elif "+" in wanted and words(wanted) not in [*map(words, labels), *map(stem, labels)]:
            parts, sign = re.split(r" *\+ *", wanted), "+"
    others = [aliases.get(words(name), "") for name in table.names]
    chosen = [_find(table, [labels, others], part) for part in parts]
    if set(chosen) & set(reserved):
        raise ValueError(f"trace_column={wanted!r} holds the time; {_listing(table)}")
    return chosen, sign


def _likely(table: Table, numeric: list[int]) -> list[int]:
    units = {at: unit_in_header(table, at) or Unit("", RELATIVE) for at in numeric}

    def having(test: Callable[[str], object], *bases: str) -> list[int]:
        return [at for at in numeric if test(table.label(at)) or units[at].base in bases]

    volts = having(lambda label: "volt" in words(label), "V")
    amps = having(lambda label: "current" in words(label), "A")
    plain = [at for at in numeric if not is_other_quantity(table.label(at))]
    for named in (having(is_global), having(is_solar, SUNLIGHT), having(is_harvest, POWER, LUX)):
        if candidates := [at for at in named if at in plain and at not in volts + amps]:
            candidates = [at for at in candidates if not units[at].is_energy] or candidates
            for best in _BEST_NAMES:
                named = [at for at in candidates if re.search(best, words(table.names[at]))]
                candidates = named or candidates
            break
    else:
        if len(volts) == len(amps) == 1 and "batt" not in words(table.label(volts[0])):
            return volts + amps
        candidates = having(is_solar) or numeric
    if len(candidates) == 1 and candidates[0] in plain:
        return candidates
    cause = "found no column of global irradiance, light or power"
    if len(candidates) > 1:
        cause = "several columns could be the irradiance or the power"
    joined = '"voltage*current" for a product' if volts and amps else 'one, or "a+b" for a sum'
    raise ValueError(f"{cause}, so set trace_column, as {joined}; {_listing(table)}")


def _find(table: Table, aliases: list[list[str]], wanted: object) -> int:
    """Find a column by position, or by name or alias in any case, with or without its unit."""
    position, names = wanted, table.names
    if isinstance(wanted, str):
        loose = [*(map(words, each) for each in (names, *aliases)), map(stem, names)]
        for spellings, target in [(names, wanted), *((each, words(wanted)) for each in loose)]:
            matches = [index for index, name in enumerate(spellings) if name and name == target]
            if len(matches) == 1:
                return matches[0]
            if matches:
                raise ValueError(f"trace_column={wanted!r} fits several columns; {_listing(table)}")
        position = int(wanted) if wanted.isdecimal() else -1
    if isinstance(position, bool) or not isinstance(position, Integral):
        raise ValueError(f"trace_column must be a name or a position from 0, not {wanted!r}")
    if int(position) not in range(len(names)):
        raise ValueError(f"there is no trace_column={wanted!r}; {_listing(table)}")
    return int(position)


def _listing(table: Table) -> str:
    names = [
        f"{at} {quote(table.label(at) or f'no name, starts with {cell}')}"
        for at, cell in enumerate(table.sample[0][: len(table.names)])
    ]
    if more := names[_MOST_COLUMNS_LISTED:]:
        names[_MOST_COLUMNS_LISTED:] = [f"and {len(more)} more"]
    return f"the columns are {', '.join(names)}"


def _has_readings(table: Table, index: int) -> bool:
    label = table.label(index)
    is_row_counter = (index == 0 and not label and any(table.names)) or label == "RECORD RN"
    # A column named as irradiance stays a candidate when it is empty, so no other takes its place.
    return is_global(label) or (any(map(is_number, table.examples(index))) and not is_row_counter)
