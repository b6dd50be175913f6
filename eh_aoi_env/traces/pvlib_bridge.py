"""Have pvlib read the formats whose files do not name their columns.

pvlib reads each format only as its publisher writes it, and fetches names that look like URLs.
So it never sees the user's path: it gets a tidy copy of the rows, under a placeholder for the site.
The times come from the rows, because pvlib's index drops minutes (EPW) or assumes an order (SRML).
"""

import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from warnings import catch_warnings

import numpy as np
import pandas as pd
from pvlib import iotools
from pvlib.iotools import crn, solrad

from eh_aoi_env.traces.stamps import ANY_YEAR
from eh_aoi_env.traces.table import SPACES, Row, Table, split_line

_BAD_FLAGS = (1, 3)
_SURFRAD_HEAD = ("site", "0 0 0 m version 1")
# Latitude, longitude, elevation, and "m" (SURFRAD) or the hours ahead of UTC (SOLRAD).
_LOCATION = re.compile(r"\S+ -?(?P<west>\S+) \S+ (?P<zone>\S+) version \d+", re.IGNORECASE)


def read_with_pvlib(name: str, text: str) -> Table:
    """Return the file as a table with pvlib's names, and with readings flagged as bad left out."""
    lines = text.split("\n")
    try:
        frame, places, site = _bsrn(lines) if name == "BSRN" else _by_rows(name, lines)
    except (ValueError, TypeError, LookupError, OverflowError) as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(f"pvlib cannot read the rows as {name} ({cause})") from None
    for column in frame.columns:
        if f"{column}_flag" in frame:
            frame[column] = frame[column].mask(frame[f"{column}_flag"].isin(_BAD_FLAGS))
    body = frame.to_csv(header=False, index=False).splitlines()
    names = list(frame.columns)
    return Table(",", names, [[]] * len(names), body, places[len(places) - len(body) :], site=site)


def _by_rows(name: str, lines: list[str]) -> tuple[pd.DataFrame, Sequence[int], dict[str, str]]:
    """Return pvlib's frame, the places of the rows in the file, and what is said of the site."""
    numeric = [line for line in lines if re.search(r"\d\W+\d+\W+\d|\d{20}", line)]
    typical = numeric[len(numeric) * 2 // 3] if numeric else ""
    delimiter = next((mark for mark in "\t;," if mark in typical), SPACES)
    cells = [
        split_line(line.replace(",", ".") if delimiter != "," else line, delimiter)
        for line in lines
    ]
    start = r"\d{20}" if name == "TMY2" else r"\d+ \d+ \d+ \S"
    places = [at for at, row in enumerate(cells) if re.match(start, " ".join(row[:4]))]
    if not places:
        raise ValueError("there are none")
    site = {}
    for row in filter(None, cells[: places[0]]):
        if location := _LOCATION.fullmatch(" ".join(" ".join(row).split())):
            # Every station is west of Greenwich, and the files differ on the sign they give it.
            site = {"longitude": f"-{location['west']}", "local time zone": location["zone"]}
        elif row[0].upper() == "LOCATION" and len(row) > 8:
            site = {"time zone": row[8], "local time zone": row[8]}
    rows = [[lines[at].strip()] if name == "TMY2" else cells[at] for at in places]
    return _ROW_READERS[name](rows), places, site


def _bsrn(lines: list[str]) -> tuple[pd.DataFrame, Sequence[int], dict[str, str]]:
    """A minute takes two lines here, and the month stands above them, so pvlib gets every line."""
    frame, about = _read("bsrn", filter(None, lines))
    first = [line[2:6] for line in lines].index("0100") + 1
    frame = frame.tz_localize(None).rename_axis("time").reset_index()
    return frame, range(first, first + 2 * len(frame), 2), {"longitude": f"{about['longitude']:f}"}


def _read(
    name: str, lines: Iterable[str], file_name: str = "rows", **options: int
) -> tuple[pd.DataFrame, dict[str, object]]:
    """Return what `pvlib.iotools.read_<name>` makes of these lines: a frame and its metadata."""
    # pandas warns of deprecated calls in pvlib, which our users cannot mend.
    with TemporaryDirectory() as folder, catch_warnings(action="ignore"):
        path = Path(folder).resolve() / file_name
        path.write_text("\n".join([*lines, ""]), encoding="ascii", errors="replace")
        result = getattr(iotools, f"read_{name}")(str(path), **options)
    return result if isinstance(result, tuple) else (result, {})


def _aligned(rows: list[Row], widths: Sequence[int]) -> list[str]:
    return ["".join(map(str.rjust, row, widths)) for row in rows]


def _tmy2(rows: list[Row]) -> pd.DataFrame:
    frame, _ = _read("tmy2", ["0 site state 0 N 0 0 W 0 0 0", *(f" {row[0]}" for row in rows)])
    return frame.assign(year=frame["year"] + 1900)


def _epw(rows: list[Row]) -> pd.DataFrame:
    head = ["LOCATION,site,state,country,source,0,0,0,0,0"] * 8
    frame, _ = _read("epw", head + [",".join(row[:35]) for row in rows], coerce_year=ANY_YEAR)
    # Hours run from 1 to 24, and minutes count to the end of the step within that hour or, if
    # each hour opens with 0, to its beginning. Hourly files write any one minute.
    minutes = frame["minute"].to_numpy()
    if np.ptp(minutes) == 0:
        minutes = np.full(minutes.size, 60)
    elif minutes[0] == 0 and minutes[1] == np.unique(minutes)[1] and rows[0][3] == rows[1][3]:
        minutes = minutes + minutes[1]
    years, minutes = [row[0] for row in rows], np.where(minutes == 0, 60, minutes)
    return frame.assign(year=years, hour=frame["hour"] - 1, minute=minutes)


def _solrad(rows: list[Row]) -> pd.DataFrame:
    # pvlib tells the wider rows of Madison by the name of the file.
    is_wide = len(rows[0]) > len(solrad.WIDTHS)
    lines = _aligned(rows, solrad.MADISON_WIDTHS if is_wide else solrad.WIDTHS)
    return _read("solrad", ["site", "0 0 0 0", *lines], "msn" if is_wide else "rows")[0]


def _crn(rows: list[Row]) -> pd.DataFrame:
    frame, _ = _read("crn", _aligned(rows, crn.WIDTHS))
    return frame.assign(hour=frame["LST_TIME"] // 100, minute=frame["LST_TIME"] % 100)


def _srml(rows: list[Row]) -> pd.DataFrame:
    header, *body = rows
    frame, _ = _read("srml", map("\t".join, [header, *(["1", "100", *row[2:]] for row in body)]))
    days, clock = np.array([row[:2] for row in body], dtype=int).T
    frame.insert(0, "doy", days)
    frame.insert(1, "hour", clock // 100)
    return frame.assign(minute=clock % 100, year=header[1])


_ROW_READERS: dict[str, Callable[[list[Row]], pd.DataFrame]] = {
    "TMY2": _tmy2,
    "SURFRAD": lambda rows: _read("surfrad", [*_SURFRAD_HEAD, *map(" ".join, rows)])[0],
    "EPW": _epw,
    "SOLRAD": _solrad,
    "CRN": _crn,
    "SRML": _srml,
}
