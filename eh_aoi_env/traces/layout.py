"""Find the table in a file: its delimiter, its header and the rows that hold data."""

import re
from collections import Counter
from collections.abc import Sequence
from enum import Enum, auto
from itertools import zip_longest

from eh_aoi_env.traces.dates import is_stamp
from eh_aoi_env.traces.header import find_header
from eh_aoi_env.traces.messages import quote, warn
from eh_aoi_env.traces.numerals import is_missing, is_number
from eh_aoi_env.traces.table import SPACES, Row, Table, split_line

_SAMPLE_ROWS = 60
_MOST_ROWS_AROUND_DATA = 500
_CONTENT = re.compile(r'[^\s,;|"]')
_COMMENT = re.compile(r'\s*"?(//|#(?!N/A|[A-Z/0]+!))', re.IGNORECASE)
_STARTS_WITH_NUMBER = re.compile(r'[\s"+-]*\d')
_DIGIT = re.compile(r"\d")


class _Kind(Enum):
    NUMBER = auto()
    STAMP = auto()
    MISSING = auto()
    TEXT = auto()


def find_table(lines: list[str], source: str) -> Table:
    filled = [at for at, line in enumerate(lines) if _is_filled(line)]
    if not filled:
        raise ValueError("the file is empty")
    candidates = [at for at in filled if not _COMMENT.match(lines[at])]
    typical = _typical_lines([lines[at] for at in candidates])
    delimiter = _find_delimiter(typical, [lines[at] for at in candidates[:_MOST_ROWS_AROUND_DATA]])
    shape = _common_shape([split_line(line, delimiter) for line in typical])

    first = _first_data_row(lines, candidates, delimiter, shape)
    above = [lines[at] for at in filled if at < first]
    repeats = {line for line in above if len(shape) > 1 or not is_number(line)}
    body = [at for at in candidates if at >= first and lines[at] not in repeats]
    _drop_footer(lines, body, delimiter, shape, source)
    if len(shape) == 1 and _has_inner_blanks(lines, body):
        warn(source, "skipped blank lines between readings; write NaN for a missing reading")

    sample = [split_line(lines[at], delimiter) for at in _spread(body)]
    preamble = [split_line(line, delimiter) for line in _rejoin_wrapped(above)]
    width = len(shape) if delimiter == SPACES else max(map(len, sample))
    names, units = find_header(preamble, width, delimiter)
    return Table(
        source=source,
        delimiter=delimiter,
        preamble=preamble,
        names=names,
        units=units,
        lines=[lines[at] for at in body],
        line_numbers=[at + 1 for at in body],
        sample=[(row + [""] * len(names))[: len(names)] for row in sample],
    )


def _is_filled(line: str) -> bool:
    # A lone "" is how pandas writes a missing value in a single column.
    return line == '""' or _CONTENT.search(line) is not None


def _spread(positions: Sequence[int]) -> Sequence[int]:
    """Pick positions at an odd stride, which does not lock on to one hour of the day."""
    return positions[:: len(positions) // _SAMPLE_ROWS | 1]


def _typical_lines(lines: list[str]) -> list[str]:
    """Return lines that are mostly data, before anything is known about the file."""
    with_digits = [at for at, line in enumerate(lines) if _DIGIT.search(line)]
    later = [lines[at] for at in _spread(with_digits[len(with_digits) // 2 :])]
    numeric = [line for line in later if _STARTS_WITH_NUMBER.match(line)]
    return numeric if 5 * len(numeric) >= len(later) else later


def _find_delimiter(typical: list[str], head: list[str]) -> str:
    for delimiter in "\t;|":
        if 2 * sum(delimiter in line for line in typical) > len(typical):
            return delimiter
    if all(is_number(line.strip()) and len(line.split()) == 1 for line in typical):
        # "12,5" is two columns, unless the header or some row has only one.
        title_rows = [line for line in head if not _STARTS_WITH_NUMBER.match(line)]
        return "," if all("," in line for line in typical + title_rows[-1:]) else ";"
    unquoted = [re.sub(r'"[^"]*"', "0", line) for line in typical]
    splits_cleanly = [
        len(tokens) > 1 and not any(map(_has_separating_comma, tokens))
        for tokens in map(str.split, unquoted)
    ]
    return SPACES if 2 * sum(splits_cleanly) > len(typical) else ","


def _has_separating_comma(token: str) -> bool:
    return token.endswith(",") or ("," in token and not is_number(token))


def _kind(cell: str) -> _Kind:
    if is_number(cell):
        return _Kind.NUMBER
    if is_missing(cell):
        return _Kind.MISSING
    return _Kind.STAMP if is_stamp(cell) else _Kind.TEXT


def _common_shape(rows: list[Row]) -> list[_Kind]:
    """Return the usual kind of cell in each column that at least half of the rows reach."""
    columns = [Counter(map(_kind, cells)) for cells in zip_longest(*rows, fillvalue="")]
    width = sorted(map(len, rows))[len(rows) // 2] if rows else 0
    return [kinds.most_common(1)[0][0] for kinds in columns[:width]]


def _is_data(row: Row, shape: list[_Kind]) -> bool:
    """Tell data from titles: by its stamps or, in a table without any, by its numbers."""
    pairs = list(zip(shape, map(_kind, row + [""] * len(shape)), strict=False))
    if _Kind.STAMP in shape:
        return all(found is _Kind.STAMP for usual, found in pairs if usual is _Kind.STAMP)
    kinds = [found for usual, found in pairs if usual is _Kind.NUMBER]
    if len(shape) > 1 and _Kind.NUMBER not in kinds:
        return False
    # One stray word in a row of numbers is an error to report, not a reason to skip the row.
    strays = sum(kind in (_Kind.TEXT, _Kind.STAMP) for kind in kinds)
    is_full_row = len(row) >= len(shape) and len(kinds) > 3 and kinds[0] is _Kind.NUMBER
    return bool(kinds) and strays <= (1 if is_full_row else 0)


def _first_data_row(lines: list[str], places: list[int], delimiter: str, shape: list[_Kind]) -> int:
    head = places[:_MOST_ROWS_AROUND_DATA]
    for at, following in zip(head, head[1:] + head[-1:], strict=True):
        row = split_line(lines[at], delimiter)
        if _is_data(row, shape):
            # A title can be a bare date or number, but then no data follows it directly.
            is_short = 2 * len(row) <= len(shape)
            if not is_short or _is_data(split_line(lines[following], delimiter), shape):
                return at
    raise ValueError("found no rows of readings; expected a table of numbers")


def _drop_footer(
    lines: list[str], body: list[int], delimiter: str, shape: list[_Kind], source: str
) -> None:
    for count, at in enumerate(reversed(body[-_MOST_ROWS_AROUND_DATA:])):
        if _is_data(split_line(lines[at], delimiter), shape):
            if count:
                start = body[-count]
                warn(source, f"ignored the rest from line {start + 1}, {quote(lines[start])}")
                del body[-count:]
            return


def _has_inner_blanks(lines: list[str], body: list[int]) -> bool:
    return not all(map(_is_filled, lines[body[0] : body[-1]]))


def _rejoin_wrapped(lines: list[str]) -> list[str]:
    """Rejoin header cells that hold a line break inside their quotes."""
    joined: list[str] = []
    for line in lines:
        if joined and joined[-1].count('"') % 2 and line.count('"'):
            joined[-1] += f" {line}"
        else:
            joined.append(line)
    return joined
