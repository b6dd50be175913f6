"""TMY3, EPW, NSRDB and SURFRAD files, checked against pvlib reading the clean file."""

import re
from datetime import datetime, timedelta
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
    np.testing.assert_array_equal(read_trace(tmp_path / "exported.csv").irradiance, frame["ghi"])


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
