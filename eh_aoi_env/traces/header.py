"""Pick the names and units of the columns out of the rows above the data."""

import re

from eh_aoi_env.traces.names import is_solar, is_time
from eh_aoi_env.traces.numerals import is_number
from eh_aoi_env.traces.stamps import is_stamp
from eh_aoi_env.traces.table import SPACES, Row
from eh_aoi_env.traces.units import parse_unit

# What loggers write below the names, besides units of light and power.
_BELOW_NAMES = re.compile(r"TS|RN|Avg|Min|Max|Smp|Tot|\W*(s|sec|min|h|UTC)\W*")


def find_header(preamble: list[Row], width: int, delimiter: str) -> tuple[Row, list[Row]]:
    """Return a name for each column, empty where the file gives none, and the cells below it.

    The header is the row that looks most like one, and the last of equals. Rows between it and
    the data hold units.
    """
    rows = [_without_comment_mark(row) for row in preamble]
    if delimiter == SPACES:
        rows = [row for row in (_align(row, width) for row in rows) if len(row) == width]
    rows = [row for row in rows if _could_be_header(row, width)]
    if not rows:
        return [""] * width, [[]] * width
    best = max(reversed(range(len(rows))), key=lambda at: _resemblance(rows[at]))
    names = rows[best]
    # Between commas, cells beyond the header may be halves of numbers, which `Table` refuses.
    if delimiter != ",":
        names = names + [""] * (width - len(names))
    below = rows[best + 1 :]
    return names, [[row[at] for row in below if any(row[at : at + 1])] for at in range(len(names))]


def _without_comment_mark(row: Row) -> Row:
    return [row[0].lstrip("#/ "), *row[1:]] if row else row


def _align(row: Row, width: int) -> Row:
    """Match words between spaces to columns: units join their name, "timestamp" covers two."""
    names: Row = []
    for word in filter(None, row):
        if names and word.startswith(("(", "[")) and not names[-1].endswith((")", "]")):
            names[-1] += f" {word}"
        else:
            names.append(word)
    if len(names) == width - 1 and names and is_time(names[0]):
        names.insert(1, "")
    return names


def _could_be_header(row: Row, width: int) -> bool:
    if any(is_number(cell) or is_stamp(cell) for cell in row):
        return False
    return len(row) >= min(width, 2) and 2 * len(row) >= width


def _resemblance(row: Row) -> tuple[int, bool]:
    names = [cell for cell in row if not (parse_unit(cell) or _BELOW_NAMES.fullmatch(cell))]
    return any(map(is_time, names)) + any(map(is_solar, names)), len(names) == len(row)
