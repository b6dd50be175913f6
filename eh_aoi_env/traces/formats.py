"""The formats with a name: how each is recognised, and what its publisher says of its clock."""

import re
from importlib import import_module
from importlib.util import find_spec
from typing import NamedTuple

from eh_aoi_env.extras import require
from eh_aoi_env.traces.layout import find_table, is_comment
from eh_aoi_env.traces.messages import warn
from eh_aoi_env.traces.names import words
from eh_aoi_env.traces.table import Table
from eh_aoi_env.traces.units import SUNLIGHT


class Format(NamedTuple):
    """A kind of file.

    Attributes:
        mark: A pattern for the words of its first lines, comments apart.
        stamp: What a timestamp marks in its step, unless the file says otherwise.
        zone: "local" or "utc", if the format settles it.
        pvlib: The module of `pvlib.iotools` that knows its columns.
        unit: The unit of its irradiance, or None if each file states its own.
    """

    name: str
    mark: str
    stamp: str | None = None
    zone: str | None = None
    pvlib: str | None = None
    unit: str | None = SUNLIGHT


# The readings of PVGIS are instants, this many hours after stamps that are in UTC, even in an EPW.
INSTANT_OFFSET = "irradiance time offset"
_PVGIS_OFFSET = re.compile(rf"{INSTANT_OFFSET} \(h\):\s*(-?\d+\.\d+)", re.IGNORECASE)

_PARTS = "".join(rf"(?=.*\b{part}\b)" for part in ("year", "month", "day", "hour"))
_WITHOUT_NAMES = ("TMY2", "EPW", "SURFRAD", "SOLRAD", "CRN", "SRML", "BSRN")  # pvlib reads these.
LOG = Format("plain log", "", unit=None)
_FORMATS = (
    Format("TMY3", r"^(?=.*\betrn\b).*\bghi source", "end", "local", "tmy"),
    Format("TMY2", r"^\d{20}[\w ]{100,}$", "end", "local", "tmy"),
    Format("EPW", r"^location\b(.*\n)+?data periods", "end", "local", "epw"),
    Format("NSRDB", rf"location id(.*\n)+?{_PARTS}", "middle", None, "psm4"),
    Format("SURFRAD", r"^[\d ]+ m version \d+$", "end", "utc", "surfrad"),
    Format("SOLRAD", r"^[\d ]+ version \d+$", "end", "utc", "solrad"),
    Format("CRN", r"^\d{5}( \d{8} \d{1,4}){2}( \w+){18,32}$", "end", "local", "crn"),
    Format("SRML", r"^\d{5} (19|20)\d\d( \d{4} \d)+\n\d{1,3} \d{1,4} ", "end", "local", "srml"),
    Format("BSRN", r"\A[uc]0001$", "start", "utc", "bsrn"),
    Format("CAMS", r"^title cams", "start", None, "sodapro", unit=None),
    Format("SolarAnywhere", r"data version.*\nobservationtime", "end", "local", "solaranywhere"),
    Format("NSRDB export", rf"^{_PARTS}.*(clearsky ghi|fill flag|surface albedo)", "middle"),
    Format("NASA POWER", r"^begin header$", "start", unit=None),
    Format("Open-Meteo", r"\butc offset seconds\b", "end", unit=None),
    Format("PVGIS", r"^radiation database pvgis", "middle", "utc", unit=None),
    Format("TOA5", r"^toa5\b", "end", unit=None),
)


def open_table(text: str) -> tuple[Format, Table]:
    """Recognise the format of a file's text, and find its table."""
    # CAMS alone writes its whole header as comments.
    lines = text[:50_000].split("\n")[:100]
    lines = [line for line in lines if not is_comment(line) or words(line).startswith("title cams")]
    head = "\n".join(filter(None, map(words, lines)))
    found = next((each for each in _FORMATS if re.search(each.mark, head, re.MULTILINE)), LOG)
    if found.name in _WITHOUT_NAMES:
        require("solar", f"Reading the {found.name} format")
        from eh_aoi_env.traces.pvlib_bridge import read_with_pvlib

        try:
            table = read_with_pvlib(found.name, text)
        except ValueError as error:
            warn(f"{error}, so the file is tried as a plain table")
            found, table = LOG, find_table(text)
    else:
        table = find_table(text)
    if offset := _PVGIS_OFFSET.search(text, 0, 5_000):
        table.site.update({INSTANT_OFFSET: offset[1], "time zone": "0"})
    return found, table


def pvlib_names(found: Format) -> dict[str, str]:
    """Return pvlib's name for each column that it knows, by the words of the file's name for it."""
    if not found.pvlib or not find_spec("pvlib"):
        return {}
    module = import_module(f"pvlib.iotools.{found.pvlib}")
    return {words(name): alias for name, alias in getattr(module, "VARIABLE_MAP", {}).items()}
