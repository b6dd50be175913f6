"""Find the table in a file: its delimiter, its header and the rows that hold data."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise, zip_longest
from typing import Literal

from eh_aoi_env.traces.messages import quote, warn
from eh_aoi_env.traces.names import is_solar, is_time, words
from eh_aoi_env.traces.numerals import is_missing, is_number
from eh_aoi_env.traces.stamps import is_stamp
from eh_aoi_env.traces.table import SPACES, Row, Table, split_line, spread
from eh_aoi_env.traces.units import parse_unit

_MOST_ROWS_AROUND_DATA = 500
# Blank rows and comments. A lone "" is neither: pandas writes a missing value so.
_SKIPPED = re.compile(
    r'\n(?![\d-]|"\d|""\n)((?:[^\S\n]|[,;|"])*+(?=\n)|[ \t]*"?(?://|#(?!N/A|[A-Z/0]+!)).*)',
    re.IGNORECASE,
)
_WRAPPED = re.compile(r'(?<![^\n,;\t|])"[^"\n]*(\n[^"\n]*){1,9}"(?![^\n,;\t|])')
_STARTS_WITH_NUMBER = re.compile(r'[\s"+-]*\d')
# What loggers write below the names, besides units of light and power.
_BELOW_NAMES = re.compile(r"TS|RN|Avg|Min|Max|Smp|Tot|\W*(s|sec|min|h|UTC)\W*")

_Kind = Literal["number", "stamp", "missing", "text"]


def find_table(text: str) -> Table:
    """Split a file's text into its header, its rows of data and the notes around them."""
    if not text.strip(' \t\n,;|"'):
        raise ValueError("the file is empty")
    lines = text.split("\n")
    if '"' in text:
        _rejoin_wrapped(lines)
    skipped = {"", *_SKIPPED.findall(f"\n{text}\n")}
    places = [at for at, line in enumerate(lines) if line not in skipped]
    head = places[:_MOST_ROWS_AROUND_DATA]
    typical = _typical_lines([lines[at] for at in spread(places, _MOST_ROWS_AROUND_DATA)])
    delimiter = _find_delimiter(typical, [lines[at] for at in head])
    shape = _common_shape([split_line(line, delimiter) for line in typical])

    first = _first_data_row(lines, head, delimiter, shape)
    above = [line for line in lines[:first] if words(line)]
    repeats = {line for line in above if len(shape) > 1 or not is_number(line)}
    body = [at for at in places[head.index(first) :] if lines[at] not in repeats]
    _drop_footer(lines, body, delimiter, shape)
    if len(shape) == 1 and not all(map(str.strip, lines[body[0] : body[-1]])):
        warn("skipped blank lines between readings; write NaN for a missing reading")

    rows = [lines[at] for at in body]
    preamble = [split_line(line, delimiter) for line in above]
    widest = max(len(split_line(line, delimiter)) for line in spread(rows))
    width = len(shape) if delimiter == SPACES else widest
    names, units = _find_header(preamble, width, delimiter)
    if len(names) < width or not names[-1]:
        short, below = _find_header(preamble, width - 1, delimiter)
        if any(short) and _has_row_names(short, rows[0], delimiter):
            names, units = ["", *short], [[], *below]
    elif len(names) == width and _may_have_row_names(rows, above, delimiter):
        if not (is_time(names[0]) and is_stamp(split_line(rows[0], delimiter)[1])):
            raise ValueError(
                "each row has one cell more than the header, which may be R's row name or the "
                "empty cell at its end; write the file with row.names=FALSE"
            )
        names, units = ["", *names], [[], *units]
    site = {
        words(key): value
        for keys, values in pairwise(preamble)
        if any(map(is_number, values))
        for key, value in zip(keys, values, strict=False)
    }
    headers = [at for at, row in enumerate(preamble) if row[1:] and row[-1] in names]
    header = max(headers, default=len(above))
    notes = [
        line
        for at, line in enumerate(above)
        if at < header or len(preamble[at]) == 1 or (at > header and is_comment(line))
    ]
    notes += lines[body[-1] + 1 :][:_MOST_ROWS_AROUND_DATA]
    return Table(delimiter, names, units, rows, body, notes, site)


def is_comment(line: str) -> bool:
    """Tell whether a line starts with "#" or "//". "#,time,ghi" is a header with row numbers."""
    return bool(re.match(r'[\s"]*(//|#(?!"?[,;\t|]))', line))


def _rejoin_wrapped(lines: list[str]) -> None:
    """Rejoin the cells that hold line breaks in their quotes. Later lines keep their numbers."""
    odd = [at for at, line in enumerate(lines) if line.count('"') % 2]
    for first, last in zip(odd[::2], odd[1::2], strict=False):
        if last - first < 10 and _WRAPPED.search("\n".join(lines[first : last + 1])):
            lines[first : last + 1] = [" ".join(lines[first : last + 1])] + [""] * (last - first)


def _typical_lines(lines: list[str]) -> Sequence[str]:
    """Return lines that are mostly data, before anything is known about the file."""
    with_digits = [line for line in lines if re.search(r"\d", line)]
    later = spread(with_digits[len(with_digits) // 2 :])
    numeric = [line for line in later if _STARTS_WITH_NUMBER.match(line)]
    return numeric if 5 * len(numeric) >= len(later) else later


def _find_delimiter(typical: Sequence[str], head: list[str]) -> str:
    for delimiter in "\t;|":
        if 2 * sum(delimiter in line for line in typical) > len(typical):
            return delimiter
    if all(is_number(line.strip()) and len(line.split()) == 1 for line in typical):
        # "12,5" is two columns, unless the header or some row has only one.
        title_rows = [line for line in head if not _STARTS_WITH_NUMBER.match(line)]
        return "," if all("," in line for line in [*typical, *title_rows[-1:]]) else ";"
    unquoted = [re.sub(r'"[^"]*"', "0", line).split() for line in typical]
    # Between spaces, the only commas are those inside numbers.
    splits_cleanly = sum(
        len(cells) > 1 and all(is_number(cell) and cell[-1] != "," for cell in cells if "," in cell)
        for cells in unquoted
    )
    return SPACES if 2 * splits_cleanly > len(typical) else ","


def _kind(cell: str) -> _Kind:
    if is_number(cell):
        return "number"
    if is_missing(cell):
        return "missing"
    return "stamp" if is_stamp(cell) else "text"


def _common_shape(rows: list[Row]) -> list[_Kind]:
    """Return the usual kind of cell in each column that at least half of the rows reach."""
    columns = [Counter(map(_kind, cells)) for cells in zip_longest(*rows, fillvalue="")]
    width = sorted(map(len, rows))[len(rows) // 2] if rows else 0
    return [kinds.most_common(1)[0][0] for kinds in columns[:width]]


def _is_data(row: Row, shape: list[_Kind]) -> bool:
    """Tell data from titles: by its stamps or, in a table without any, by its numbers."""
    pairs = list(zip(shape, map(_kind, row + [""] * len(shape)), strict=False))
    if "stamp" in shape:
        return all(found == "stamp" for usual, found in pairs if usual == "stamp")
    kinds = [found for usual, found in pairs if usual == "number"]
    if len(shape) > 1 and "number" not in kinds:
        return False
    # One stray word in a row of numbers is an error to report, not a reason to skip the row.
    strays = sum(kind in ("text", "stamp") for kind in kinds)
    is_full_row = len(row) >= len(shape) and len(kinds) > 3 and kinds[0] == "number"
    return bool(kinds) and strays <= (1 if is_full_row else 0)


def _first_data_row(lines: list[str], head: list[int], delimiter: str, shape: list[_Kind]) -> int:
    row: Row = []
    for at, following in zip(head, head[1:] + head[-1:], strict=True):
        above, row = row, split_line(lines[at], delimiter)
        data_follows = _is_data(split_line(lines[following], delimiter), shape)
        # A row that starts with a number, between the names and the data, is damaged data.
        is_damaged = (
            set(shape) == {"number"}
            and len(above) == len(row) == len(shape) > 1
            and is_number(row[0])
            and not any(map(is_number, above))
        )
        # A title can be a bare date or a site's numbers, but then no data follows it directly.
        is_odd = 2 * len(row) <= len(shape) or (len(row) > len(shape) and "stamp" not in shape)
        if (is_damaged and data_follows) or (_is_data(row, shape) and (data_follows or not is_odd)):
            return at
    raise ValueError("found no rows of readings; expected a table of numbers")


def _drop_footer(lines: list[str], body: list[int], delimiter: str, shape: list[_Kind]) -> None:
    for count, at in enumerate(reversed(body[-_MOST_ROWS_AROUND_DATA:])):
        if _is_data(split_line(lines[at], delimiter), shape):
            if count:
                start = body[-count]
                warn(f"ignored the rest from line {start + 1}, {quote(lines[start])}")
                del body[-count:]
            return


def _find_header(preamble: list[Row], width: int, delimiter: str) -> tuple[Row, list[Row]]:
    """Return a name for each column, empty where the file gives none, and the cells below it.

    The header is the row that looks most like one, and the last of equals. Rows between it and
    the data hold units.
    """
    # A comment is no header where a plain row names the time, or stands right above the data.
    plain = [row for row in preamble if _could_be_header(row, width) and not _is_remark(row)]
    plain = [row for row in plain if _resemblance(row)[1]]
    if any(any(map(is_time, row)) or row is preamble[-1] for row in plain):
        preamble = [row for row in preamble if not _is_remark(row)]
    rows = [[row[0].lstrip("#/ "), *row[1:]] for row in preamble if row]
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


def _is_remark(row: Row) -> bool:
    """Tell a comment in prose from a plain row, and from a row of units behind a comment mark."""
    return is_comment(" ".join(row)) and not any(map(parse_unit, row))


def _has_row_names(names: Row, line: str, delimiter: str) -> bool:
    """Tell whether a row starts with a label that the header leaves out, as R writes it."""
    label, second, *_ = [*split_line(line, delimiter), ""]
    if label.isdecimal():
        return line.startswith('"') or (is_time(names[0]) and is_stamp(second))
    # Between commas, the extra cell could as well be the decimals of a number.
    return (
        line.startswith('"')
        and not any(map(is_time, names))
        and (delimiter != "," or "." in second)
    )


def _may_have_row_names(rows: list[str], above: list[str], delimiter: str) -> bool:
    """Tell whether the rows start as R's do, and end in an empty cell that the header lacks."""
    ends = (delimiter, f'{delimiter}""')
    if not above or above[-1].endswith(ends) or not rows[0].startswith(f'"1"{delimiter}'):
        return False
    return len(split_line(rows[0], delimiter)) > 1 and all(x.endswith(ends) for x in spread(rows))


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
    """Return how many of time and sunlight a row names, and whether it is free of units."""
    names = [cell for cell in row if not (parse_unit(cell) or _BELOW_NAMES.fullmatch(cell))]
    return any(map(is_time, names)) + any(map(is_solar, names)), len(names) == len(row)
