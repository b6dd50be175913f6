"""The rows of a delimited file, split only as far as they are needed."""

import csv
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.traces.messages import quote
from eh_aoi_env.traces.numerals import decimal_mark, parse_number

Row = list[str]
Parsed = TypeVar("Parsed")

SPACES = " "


def split_line(line: str, delimiter: str) -> Row:
    """Split one line into trimmed cells, without empty ones at its end."""
    cells = [cell.strip() for cell in _raw_cells(line, delimiter)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _raw_cells(line: str, delimiter: str) -> Row:
    if '"' not in line:
        return line.split(None if delimiter == SPACES else delimiter)
    try:
        return next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"{quote(line)} is not a row of a table ({error})") from None


@dataclass(frozen=True)
class Table:
    """The rows of data in a file, and what stands above them.

    Attributes:
        source: The name of the file, for warnings.
        preamble: Every row above the data, the header included.
        names: One per column; empty where the file gives none.
        units: One per column, from the rows between the header and the data.
        lines: The rows of data, not yet split.
        line_numbers: Where each of them is in the file, from 1.
        sample: Some rows from all over the data, each with one cell per column.
    """

    source: str
    delimiter: str
    preamble: list[Row]
    names: Row
    units: Row
    lines: list[str]
    line_numbers: list[int]
    sample: list[Row]

    def label(self, index: int) -> str:
        return f"{self.names[index]} {self.units[index]}".strip()

    def examples(self, index: int) -> list[str]:
        return [row[index] for row in self.sample if row[index]]

    def rows(self) -> Iterator[Row]:
        """Yield every row with at least one untrimmed cell per column."""
        width = len(self.names)
        for number, line in zip(self.line_numbers, self.lines, strict=True):
            cells = _raw_cells(line, self.delimiter)
            if len(cells) != width:
                self._refuse_shifted_cells(number, split_line(line, self.delimiter))
                cells += [""] * (width - len(cells))
            yield cells

    def columns(self, indices: Collection[int]) -> dict[int, list[str]]:
        columns: dict[int, list[str]] = {index: [] for index in indices}
        # Most cells recur, and a wide file fits in memory only if they share one string.
        distinct: dict[str, str] = {}
        for row in self.rows():
            for index, cells in columns.items():
                cell = row[index].strip()
                cells.append(distinct.setdefault(cell, cell))
        return columns

    def parse(self, cells: Sequence[str], parser: Callable[[str], Parsed]) -> list[Parsed]:
        """Apply `parser` to a column, once per distinct cell; its errors gain a line number."""
        parsed = {}
        for cell in dict.fromkeys(cells):
            try:
                parsed[cell] = parser(cell)
            except ValueError as error:
                raise ValueError(f"line {self.line_numbers[cells.index(cell)]}: {error}") from None
        return [parsed[cell] for cell in cells]

    def numbers(self, cells: Sequence[str]) -> NDArray[np.float64]:
        """Read a column as numbers, with NaN for those marked missing."""
        mark = self._decimal_mark(cells)
        return np.array(self.parse(cells, lambda cell: parse_number(cell, mark)))

    @cached_property
    def _sample_mark(self) -> str | None:
        return decimal_mark({cell for row in self.sample for cell in row})

    def _decimal_mark(self, cells: Sequence[str]) -> str | None:
        mark = decimal_mark(cells) or self._sample_mark
        if mark or any("," in cell for cell in cells):
            return mark
        # Nothing but 1.234 and whole numbers: the point is a decimal one, unless this looks
        # like 987 followed by 1.012 in a file that could be from a decimal-comma country.
        reaches_hundreds = any(len(cell) == 3 and cell.isdecimal() for cell in cells)
        return None if reaches_hundreds and self.delimiter != "," else "."

    def _refuse_shifted_cells(self, line_number: int, cells: Row) -> None:
        width = len(self.names)
        if self.delimiter == SPACES and len(cells) != width:
            advice = "between spaces, every value needs one word, such as NaN if it is missing"
        elif self.delimiter == "," and len(cells) > width:
            advice = "name every column, and put numbers that contain a comma in quotes"
        else:
            return
        raise ValueError(f"line {line_number} has {len(cells)} cells for {width} columns; {advice}")
