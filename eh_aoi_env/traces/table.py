"""The rows of a delimited file, and how pandas reads the columns that are needed."""

import csv
import io
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.arrays import Floats
from eh_aoi_env.traces.messages import quote
from eh_aoi_env.traces.numerals import MISSING, decimal_mark, parse_number

Row = list[str]
Columns = dict[int, NDArray[np.generic]]  # By position: numbers, or texts as bytes.
Item = TypeVar("Item")

SPACES = " "


def split_line(line: str, delimiter: str) -> Row:
    """Split one line into trimmed cells, without empty ones at its end."""
    if '"' not in line:
        cells = line.split(None if delimiter == SPACES else delimiter)
    else:
        try:
            cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise ValueError(f"{quote(line)} is not a row of a table ({error})") from None
    while cells and not cells[-1].strip():
        cells.pop()
    return [cell.strip() for cell in cells]


def spread(items: Sequence[Item], count: int = 60) -> Sequence[Item]:
    """Pick about `count` items at an odd stride, which does not lock on to one hour of the day."""
    return items[:: len(items) // count | 1]


@dataclass(frozen=True)
class Table:
    """The rows of data in a file, and what stands around them.

    Attributes:
        names: One per column; empty where the file gives none.
        units: For each column, its cells in the rows between the header and the data.
        lines: The rows of data, not yet split.
        places: Where each of them is in the file, from 0.
        notes: The lines above the header and below the data.
        site: What a row of keys with a row of values below it says.
    """

    delimiter: str
    names: Row
    units: list[Row]
    lines: list[str]
    places: Sequence[int]
    notes: list[str] = field(default_factory=list)
    site: dict[str, str] = field(default_factory=dict)

    @cached_property
    def sample(self) -> list[Row]:
        """Some rows from all over the data, each with at least one cell per column."""
        padding = [""] * len(self.names)
        return [split_line(line, self.delimiter) + padding for line in spread(self.lines)]

    def label(self, index: int) -> str:
        """Return a column's name together with the cells below it, such as its unit."""
        return " ".join([self.names[index], *self.units[index]]).strip()

    def examples(self, index: int) -> list[str]:
        return [row[index] for row in self.sample if row[index]]

    def error(self, row: int | np.intp, cause: object) -> ValueError:
        return ValueError(f"line {self.places[int(row)] + 1}: {cause}")

    def read(self, numbers: Collection[int], texts: Collection[int]) -> Columns:
        """Read some columns as numbers, NaN where marked missing, and some as bytes."""
        self._refuse_shifted_cells()
        kinds = {at: f"S{max(map(len, self.examples(at)), default=0) + 16}" for at in texts}
        mark = decimal_mark({cell for row in self.sample for cell in row})
        try:
            if mark is None and self.delimiter != ",":
                raise ValueError("1.234 may be a thousand")
            decimal = "," if mark == "," != self.delimiter else "."
            return self._columns(kinds | dict.fromkeys(numbers, "float64"), decimal)
        except ValueError:  # Some number is spelt in a way that pandas does not know.
            columns = self._columns(kinds | dict.fromkeys(numbers, "object"), ".")
            return columns | {at: self._numbers(columns[at], mark) for at in numbers}

    def parse(
        self, cells: NDArray[np.generic], parser: Callable[[str], Item]
    ) -> tuple[list[Item], NDArray[np.intp]]:
        """Parse each distinct cell once. Return the results, and which is each row's."""
        import pandas as pd

        starts = np.flatnonzero(np.append(True, cells[1:] != cells[:-1]))
        codes, distinct = pd.factorize(cells[starts].astype(object), use_na_sentinel=False)
        codes = np.repeat(codes, np.diff(starts, append=cells.size))
        parsed: list[Item] = []
        try:
            for cell in distinct:
                text = cell.decode(errors="replace") if isinstance(cell, bytes) else cell
                parsed.append(parser(text.strip() if isinstance(text, str) else ""))
        except ValueError as error:
            raise self.error(np.argmax(codes == len(parsed)), error) from None
        return parsed, codes

    def _columns(self, kinds: dict[int, str], decimal: str) -> Columns:
        import pandas as pd

        header = self.delimiter.join(map(str, range(len(self.names))))
        try:
            frame = pd.read_csv(
                io.BytesIO("\n".join([header, *self.lines, ""]).encode()),
                sep=r"\s+" if self.delimiter == SPACES else self.delimiter,
                usecols=list(kinds),
                dtype={str(at): kind for at, kind in kinds.items()},
                index_col=False,
                decimal=decimal,
                na_values=list(MISSING),
                skipinitialspace=True,
                skip_blank_lines=False,
            )
        except pd.errors.ParserError:
            frame = pd.DataFrame()
        if len(frame) != len(self.lines):
            row = np.argmax([line.count('"') % 2 for line in self.lines])
            raise self.error(row, "a quotation mark is not closed")
        return {at: np.array(frame[str(at)], dtype=kind) for at, kind in kinds.items()}

    def _numbers(self, column: NDArray[np.generic], usual_mark: str | None) -> Floats:
        cells, _ = self.parse(column, str)
        mark = decimal_mark(spread(cells, 2_000)) or usual_mark
        # Nothing but 12.345 and whole numbers: the mark is a decimal one, unless this looks like
        # 987 followed by 1.012 in a file that could be from a decimal-comma country.
        if mark is None:
            has_hundreds = any(len(cell) == 3 and cell.isdecimal() for cell in cells)
            if not any("," in cell for cell in cells):
                mark = None if has_hundreds and self.delimiter != "," else "."
            elif not has_hundreds and any(cell.find(",") > 1 for cell in cells):
                mark = ","
        values, codes = self.parse(column, lambda cell: parse_number(cell, mark))
        return np.array(values, dtype=np.float64)[codes]

    def _refuse_shifted_cells(self) -> None:
        """Check the rows whose delimiters are more or fewer than usual, and one of the others."""
        if self.delimiter == SPACES:
            counts = np.array([len(line.split()) for line in self.lines])
            advice = "between spaces, every value needs one word, such as NaN if it is missing"
        elif self.delimiter == ",":
            counts = np.array([line.count(",") for line in self.lines])
            advice = "name every column, and put numbers that contain a comma in quotes"
        else:
            return
        is_usual, width = counts == np.bincount(counts).argmax(), len(self.names)
        is_usual[is_usual.argmax()] = False
        for row in np.flatnonzero(~is_usual).tolist():
            count = len(split_line(self.lines[row], self.delimiter))
            if count > width or (count < width and self.delimiter == SPACES):
                number = self.places[row] + 1
                raise ValueError(f"line {number} has {count} cells for {width} columns; {advice}")
