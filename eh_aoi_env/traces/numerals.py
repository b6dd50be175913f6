"""Numbers as people write them: 1234.5, 1,234.5, 1.234,5 or 1 234,5."""

import math
import re
from collections.abc import Collection

from eh_aoi_env.traces.messages import quote

_MARKERS = (
    "|—|?|.|nan|-nan|NaN|inf|+inf|-inf|infinity|-infinity|na|<na>|n/a|#n/a|n.a.|n.a|nd|n/d|null"
    "|none|nil|missing|m|no data|unknown|unavailable|\\n|#value!|#num!|#ref!|#div/0!|-|--|---|*"
)
MISSING = {spell(word) for word in _MARKERS.split("|") for spell in (str, str.upper, str.title)}
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{grouping} '’]\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)"
        r"([eE][+-]?\d+)?"
    )
    for mark, grouping in ((".", ","), (",", "."))
}
_PLAIN = {mark: re.compile(rf"-?\d+([{mark}]\d+)?") for mark in ".,"}
_GROUPING = re.compile(r"[ '’]")
_UNIT = re.compile(r" ?W/m(\^?2|²)$", re.IGNORECASE)
_THOUSANDS_OR_DECIMAL = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING or not cell.strip("-*")


def is_number(cell: str) -> bool:
    return _own_mark(_bare(cell)) is not None


def decimal_mark(cells: Collection[str]) -> str | None:
    """Return the decimal mark that the unambiguous numbers among `cells` agree on, if any."""
    bare = (_bare(cell) for cell in cells if "." in cell or "," in cell)
    sure = [cell for cell in bare if not _THOUSANDS_OR_DECIMAL.fullmatch(cell)]
    marks = {mark for cell in sure if (mark := _own_mark(cell)) and mark in cell}
    return marks.pop() if len(marks) == 1 else None


def parse_number(cell: str, mark: str | None) -> float:
    """Return the value of `cell`, NaN if marked missing; `mark` settles the likes of 1,234."""
    if mark and _PLAIN[mark].fullmatch(cell):  # Nearly every cell, so it is tried first.
        return float(cell.replace(",", "."))
    if is_missing(cell):
        return math.nan
    bare = _bare(cell)
    if not _THOUSANDS_OR_DECIMAL.fullmatch(bare):
        mark = _own_mark(bare)
        if mark is None:
            raise ValueError(f"{quote(cell)} is neither a number nor a missing-value marker")
    elif mark is None:
        whole, decimal = re.sub("[.,]", "", bare), bare.replace(",", ".")
        raise ValueError(
            f"{quote(cell)} could be {whole} or the decimal {decimal}; save the file without "
            "thousands separators, or with another number of decimals"
        )
    ungrouped = _GROUPING.sub("", bare).replace("," if mark == "." else ".", "")
    return float(ungrouped.replace(",", "."))


def _own_mark(bare: str) -> str | None:
    """Return the decimal mark with which `bare` is a number, taking a lone separator for one."""
    marks = ",." if "," in bare else ".,"
    return next((mark for mark in marks if _SPELLINGS[mark].fullmatch(bare)), None)


def _bare(cell: str) -> str:
    """Drop a unit after the number and a spreadsheet's apostrophe before it."""
    return _UNIT.sub("", cell).removeprefix("'")
