"""Files in the named formats, checked against pvlib reading the clean file."""

import re
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from eh_aoi_env import extras
from eh_aoi_env.traces import read_trace

pvlib = pytest.importorskip("pvlib")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DATA = Path(pvlib.__file__).parent / "data"
GREENSBORO = (DATA / "723170TYA.CSV").read_text().splitlines()
TMY3_HEAD, TMY3_ROWS = GREENSBORO[:2], GREENSBORO[2:]

EPW_HEAD = [
    "LOCATION,Zürich,-,CHE,IWEC Data,066600,47.38,8.57,1.0,556.0",
    "DESIGN CONDITIONS,0",
    "TYPICAL/EXTREME PERIODS,0",
    "GROUND TEMPERATURES,1,.5,,,,6.55,4.47,3.90",
    "HOLIDAYS/DAYLIGHT SAVINGS,No,0,0,0",
    'COMMENTS 1,"Solar radiation; measured, then modelled"',
    "COMMENTS 2,",
    "DATA PERIODS,1,1,Data,Sunday, 1/ 1,12/31",
]
NSRDB_HEAD = [
    "Source,Location ID,City,Latitude,Longitude,Time Zone,Elevation,Local Time Zone,GHI Units",
    "NSRDB,145809,-,39.73,-105.18,-7,1820,-7,w/m2",
    "Year,Month,Day,Hour,Minute,Clearsky GHI,DNI,GHI,Cloud Type,Temperature",
]
SURFRAD_HEAD = [" Alamosa", "   37.70  105.92 2317 m version 1"]


def epw_row(year, month, day, hour, minute=60):
    return f"{year},{month},{day},{hour},{minute},?9?9?9,5.1,1.8,79,100100,0,1415,288," + (
        f"{10 * hour + minute}.5,{hour}" + ",0" * 20
    )


def surfrad_row(stamp, ghi, flag=0):
    return f" {stamp:%Y %j %m %d %H %M}  0.000  91.65 {ghi:7.1f} {flag}" + "    -0.8 0" * 19


# Two days on either side of a typical year's seam, without the leap day.
DAYS = [(1996, 2, 28), (1990, 3, 1)]
MINUTES = [datetime(2016, 1, 1, 18) + timedelta(minutes=minute) for minute in range(30)]
FILES = {
    "tmy3": (TMY3_HEAD, TMY3_ROWS[58 * 24 : 60 * 24]),
    "epw": (EPW_HEAD, [epw_row(*day, hour) for day in DAYS for hour in range(1, 25)]),
    "nsrdb_psm4": (
        NSRDB_HEAD,
        [f"{y},{m},{d},{h},30,900,{h},{h * 9.5},1,-2.5" for y, m, d in DAYS for h in range(24)],
    ),
    "surfrad": (SURFRAD_HEAD, [surfrad_row(stamp, 20 * stamp.minute - 1.8) for stamp in MINUTES]),
}
CLOCKS = dict.fromkeys(FILES, (3600, 0)) | {"surfrad": (60, 18 * 3600 - 60 - 105.92 * 240)}


def write(path, head, rows):
    path.write_text("\n".join([*head, *rows]) + "\n", encoding="ascii", errors="replace")
    return path


def with_delimiter(text, delimiter):
    return text.replace(",", delimiter) if "," in text else re.sub(r"(?<=\S) +", delimiter, text)


SAVED_AS = {
    "clean": str.encode,
    "byte-order mark and CRLF": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 and tabs": lambda text: with_delimiter(text, "\t").encode("utf-16"),
    "Latin-1 title": lambda text: f"Météo 2024\n\n{text}".encode("latin-1"),
    "decimal commas": lambda text: with_delimiter(text, ";").replace(".", ",").encode(),
    "blank rows and columns": lambda text: (
        with_delimiter(text, ",").replace("\n", ",,\n\n").encode()
    ),
    "lower case": lambda text: text.lower().encode(),
    "other dates": lambda text: re.sub(r"(\d\d)/(\d\d)/(\d{4})", r"\2.\1.\3", text).encode(),
}


@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
@pytest.mark.parametrize("name", FILES)
def test_a_weather_file_reads_as_pvlib_reads_the_clean_one(tmp_path, name, save):
    head, rows = FILES[name]
    frame, _ = getattr(pvlib.iotools, f"read_{name}")(write(tmp_path / "clean", head, rows))
    path = tmp_path / "saved"
    for ordered_rows in (rows, rows[::-1]):
        path.write_bytes(save("\n".join(head + ordered_rows)))
        trace = read_trace(path)
        np.testing.assert_allclose(trace.irradiance, frame["ghi"].clip(lower=0))
        assert (trace.step_seconds, trace.start_seconds) == pytest.approx(CLOCKS[name])


@pytest.mark.parametrize("name", FILES)
def test_another_column(tmp_path, name):
    path = write(tmp_path / "weather", *FILES[name])
    frame, _ = getattr(pvlib.iotools, f"read_{name}")(path)
    np.testing.assert_allclose(read_trace(path, "DNI").irradiance, frame["dni"].clip(lower=0))
    with pytest.raises(ValueError, match="no trace_column='moon'; the columns are"):
        read_trace(path, "moon")


@pytest.mark.parametrize("file_name", ["723170TYA.CSV", "703165TY.csv"])
def test_a_whole_typical_year(file_name):
    frame, _ = pvlib.iotools.read_tmy3(DATA / file_name)
    trace = read_trace(DATA / file_name)
    np.testing.assert_array_equal(trace.irradiance, frame["ghi"])
    assert (trace.step_seconds, trace.start_seconds) == (3600, 0)


def test_plain_logs_cut_from_a_typical_year(tmp_path):
    frame, _ = pvlib.iotools.read_tmy3(DATA / "723170TYA.CSV")
    rows = [",".join(row.split(",")[:5]) for row in GREENSBORO[1:]]
    trace = read_trace(write(tmp_path / "cut.csv", [], rows))
    np.testing.assert_array_equal(trace.irradiance, frame["ghi"])
    assert trace.start_seconds == 0
    frame["ghi"].to_csv(tmp_path / "exported.csv")
    exported = read_trace(tmp_path / "exported.csv", unit="W/m2")
    np.testing.assert_array_equal(exported.irradiance, frame["ghi"])


def test_a_few_tmy3_hours_still_end_at_their_stamps(tmp_path):
    trace = read_trace(write(tmp_path / "morning", TMY3_HEAD, TMY3_ROWS[8:12]))
    assert trace.start_seconds == 8 * 3600


def test_epw_leap_day_in_quarter_hours(tmp_path):
    days = [(2020, 2, 28), (2020, 2, 29), (2020, 3, 1)]
    times = [(hour, minute) for hour in range(1, 25) for minute in (15, 30, 45, 60)]
    rows = [epw_row(*day, *time) for day in days for time in times]
    trace = read_trace(write(tmp_path / "weather", EPW_HEAD, rows))
    assert (trace.irradiance.size, trace.step_seconds, trace.start_seconds) == (288, 900, 0)


def test_nsrdb_in_utc_starts_on_the_local_clock(tmp_path):
    head = [line.replace("-7,1820,-7", "0,1820,5.5") for line in NSRDB_HEAD]
    trace = read_trace(write(tmp_path / "weather", head, FILES["nsrdb_psm4"][1]))
    assert trace.start_seconds == 5.5 * 3600


def test_surfrad_markers_flags_and_signed_longitude(tmp_path):
    readings = [(10, 0), (-9999.9, 1), (900, 1), (40, 0), (50, 2)]
    rows = [surfrad_row(MINUTES[index], *reading) for index, reading in enumerate(readings)]
    head = [line.replace(" 105", "-105") for line in SURFRAD_HEAD]
    with pytest.warns(UserWarning, match="filled 2 of 5"):
        trace = read_trace(write(tmp_path / "weather", head, rows))
    assert trace.irradiance.tolist() == [10, 20, 30, 40, 50]
    assert trace.start_seconds == pytest.approx(CLOCKS["surfrad"][1])


def test_text_in_the_chosen_column_is_reported(tmp_path):
    rows = [row.replace(",19.0,", ",fault,") for row in FILES["nsrdb_psm4"][1]]
    with pytest.raises(ValueError, match="line 6: 'fault'"):
        read_trace(write(tmp_path / "weather", NSRDB_HEAD, rows))


@pytest.mark.parametrize("name", ["epw", "surfrad"])
def test_a_name_like_a_url_is_a_local_file(tmp_path, monkeypatch, name):
    monkeypatch.setattr(getattr(pvlib.iotools, name), "urlopen", pytest.fail)
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "http_download", *FILES[name])
    assert read_trace("http_download").irradiance.size == len(FILES[name][1])


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda module: None)
    with pytest.raises(extras.MissingExtraError, match="the EPW format needs the solar"):
        read_trace(write(tmp_path / "weather", *FILES["epw"]))


def solrad_row(stamp, ghi):
    day = (
        f" {stamp.year} {stamp.day:3} {stamp.month:2} {stamp.day:2} {stamp.hour:2} {stamp.minute:2}"
    )
    return f"{day} 18.000  79.30 {ghi:7.1f} 0" + "    60.5 0" * 4 + "     0.382" * 4


def crn_row(stamp, ghi):
    times = f"{stamp:%Y%m%d %H%M} {stamp - timedelta(hours=7):%Y%m%d %H%M}"
    return (
        f"53131 {times}      3 -111.17   32.24     3.3     0.0 {ghi:6} 0     4.4 C 0    90 0 "
        "-99.000 -9999.0    24 0   0.78 0"
    )


BSRN_HEAD = [
    *("*U0001", " 99  1 2016  1", "         2", "*U0004", " -1 -1 -1", " 13  4", "Address"),
    *(
        "Telephone".ljust(40),
        "Mail".ljust(40),
        " 136.815 195.000  491 00000",
        " -1 -1 -1",
        "  53  2",
        "*U0100",
    ),
]
BSRN_ROW = (
    "  1 {:4} {:6}   0.1    0    0      0   0.0    0    0\n"
    "              0   0.2   -1    0    348   0.3  347  349      9.3 100.5  958"
)
CAMS_HEAD = [
    "# Title: CAMS Radiation Service v3.2 all-sky irradiation",
    "# Latitude (positive North, ISO 19115): 55.0",
    "# Longitude (positive East, ISO 19115): -30.0",
    "# Altitude (m): 39.00",
    "# Time reference: Universal time (UT)",
    "# Summarization (integration) period: 0 year 0 month 0 day 0 h 1 min 0 s",
    "# 3. Clear sky GHI. Clear sky global irradiation on horizontal plane (Wh/m2)",
    "# 4. GHI. Global irradiation on horizontal plane at ground level (Wh/m2)",
    "# Observation period;TOA;Clear sky GHI;GHI",
]
SOLARANYWHERE_HEAD = [
    '0,Town,NA,-5,44.4,-73.2,41,"Data Version: 3.6 / Type: Timeseries / LatLon Resolution: 0.005 '
    '/ Time Resolution: 1 minutes / Averaging Method: End of Period / Copyright"',
    "ObservationTime(LST),Global Horizontal Irradiance (GHI) W/m2,Clear Sky GHI",
]
# A file with readings stamped from 18:00, and the local time at which its first step begins.
OTHERS = {
    "solrad": (
        [" Albuquerque", "   35.03796 -106.62211 1617 -7  version 1"],
        [solrad_row(stamp, 20.5 * stamp.minute) for stamp in MINUTES],
        11 * 3600 - 60,
    ),
    "crn": ([], [crn_row(stamp, 20 * stamp.minute) for stamp in MINUTES[::5]], 11 * 3600 - 300),
    "srml": (
        ["94255\t2016\t2010\t0\t1000\t0"],
        [f"1\t{stamp:%H%M}\t7\t12\t{20 * stamp.minute}\t12" for stamp in MINUTES[1:]],
        18 * 3600,
    ),
    "bsrn": (BSRN_HEAD, [BSRN_ROW.format(1080 + at, 20 * at) for at in range(30)], 19 * 3600),
    "cams": (
        CAMS_HEAD,
        [f"{a:%FT%T}.0/{b:%FT%T}.0;18.1;14.1;{a.minute % 2 + 9}" for a, b in pairwise(MINUTES)],
        16 * 3600,
    ),
    "solaranywhere": (
        SOLARANYWHERE_HEAD,
        [f"{stamp:%m/%d/%Y %H:%M},{20 * stamp.minute},900" for stamp in MINUTES],
        18 * 3600 - 60,
    ),
}


@pytest.mark.parametrize("name", OTHERS)
def test_other_formats_read_as_pvlib_reads_them(tmp_path, name):
    head, rows, start = OTHERS[name]
    path = write(tmp_path / "weather", head, rows)
    frame = getattr(pvlib.iotools, f"read_{name}")(str(path))
    right = (frame[0] if isinstance(frame, tuple) else frame)["ghi_0" if name == "srml" else "ghi"]
    assert right.max() >= 400
    for content in (path.read_bytes(), path.read_text().replace("\n", "\r\n").encode("utf-16")):
        path.write_bytes(content)
        trace = read_trace(path)
        np.testing.assert_allclose(trace.irradiance, right)
        assert trace.start_seconds == start


def test_an_epw_from_pvgis_has_instants_in_utc(tmp_path):
    head = [*EPW_HEAD[:6], "COMMENTS 2,Irradiance Time Offset (h):-0.75", EPW_HEAD[7]]
    # Hour 1 is then the instant 00:15 UTC, which is 01:15 at the site.
    assert read_trace(write(tmp_path / "weather", head, FILES["epw"][1])).start_seconds == 45 * 60
