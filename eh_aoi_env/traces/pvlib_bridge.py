"""Hand pvlib a tidy copy of a weather file.

pvlib reads each format only as its publisher writes it, and fetches names that look like URLs.
So it never sees the user's path: it gets the decoded table, written again with plain numbers under
a temporary absolute path. Sites and time stamps are the business of `formats`, so where pvlib
insists on its own spelling of them the copy has placeholders.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.traces.dates import ANY_YEAR
from eh_aoi_env.traces.names import words
from eh_aoi_env.traces.table import Table

# The values of each column under pvlib's name for it, in the order of the file.
Columns = dict[str, NDArray[np.float64]]

_EPW_HEADER_LINES = 8
_EPW_WIDTH = 35
_SURFRAD_WIDTH = 48


class TidyCopy:
    """The columns of a table as numbers. One that holds text is an error only if it is used."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.cells = table.columns(range(len(table.names)))
        self._errors: dict[int, str] = {}
        self._numbers = np.full((len(table.lines), len(table.names)), np.nan)
        for index, cells in self.cells.items():
            try:
                self._numbers[:, index] = table.numbers(cells)
            except ValueError as error:
                self._errors[index] = str(error)

    def check_column(self, index: int) -> None:
        if index >= len(self.cells):
            raise ValueError(f"the rows have only {len(self.cells)} columns")
        if index in self._errors:
            raise ValueError(self._errors[index])

    def time_parts(self, positions: Mapping[str, int]) -> Columns:
        for index in positions.values():
            self.check_column(index)
        return {part: self._numbers[:, index] for part, index in positions.items()}

    def read_tmy3(self) -> Columns:
        from pvlib.iotools import tmy

        header = self._header(tmy.VARIABLE_MAP) + ",Date (MM/DD/YYYY),Time (HH:MM)"
        head = ["0,site,state,0,0,0,0", header]
        return self._read(tmy.read_tmy3, head, row_end=",01/01/2001,01:00")

    def read_nsrdb(self) -> Columns:
        from pvlib.iotools import psm4

        header = self._header(psm4.VARIABLE_MAP) + ",Year,Month,Day,Hour,Minute"
        head = ["Time Zone,Local Time Zone,Latitude,Longitude,Elevation", "0,0,0,0,0", header]
        return self._read(psm4.read_nsrdb_psm4, head, row_end=",2001,1,1,0,0")

    def read_epw(self) -> Columns:
        from pvlib.iotools import read_epw

        head = ["LOCATION,site,state,country,source,0,0,0,0,0"] * _EPW_HEADER_LINES
        return self._read(partial(read_epw, coerce_year=ANY_YEAR), head, width=_EPW_WIDTH)

    def read_surfrad(self) -> Columns:
        from pvlib.iotools import read_surfrad

        head = ["site", "0 0 0 m version 1"]
        return self._read(read_surfrad, head, delimiter=" ", width=_SURFRAD_WIDTH)

    def _header(self, known_names: Iterable[str]) -> str:
        """Spell the names that pvlib knows as it expects them, each once, and number the rest."""
        spellings = {words(name): name for name in known_names}
        names = enumerate(self.table.names)
        return ",".join(spellings.pop(words(name), f"column {index}") for index, name in names)

    def _read(
        self,
        reader: Callable[[str], Any],
        head: list[str],
        *,
        delimiter: str = ",",
        row_end: str = "",
        width: int | None = None,
    ) -> Columns:
        numbers = self._numbers[:, :width]
        with TemporaryDirectory() as folder:
            path = Path(folder).resolve() / "weather.txt"
            with path.open("w", encoding="ascii", newline="\n") as file:
                file.writelines(f"{line}\n" for line in head)
                np.savetxt(file, numbers, "%.15g", delimiter, newline=f"{row_end}\n")
            try:
                frame, _ = reader(str(path))
            except (ValueError, TypeError, OverflowError) as error:
                cause = str(error).partition("\n")[0]
                raise ValueError(f"pvlib cannot read the rows ({cause})") from None
        names = frame.columns[: numbers.shape[1]]
        return {name: np.array(frame[name], dtype=np.float64) for name in names}
