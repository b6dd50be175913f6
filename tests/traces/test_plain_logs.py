"""Plain logs: the same readings however they are saved, and a clear message for bad input."""

import os
import subprocess
import sys
import warnings
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from eh_aoi_env.traces import read_trace

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*is taken as W/m²")

READINGS = [-0.25, 0.0, 12.5, 640.75, 1012.5, 3.0]
EXPECTED = [0.0, *READINGS[1:]]
STAMPS = [datetime(2023, 1, 31, 22, 30) + timedelta(minutes=30 * step) for step in range(6)]
HEADER = "DATE (MM/DD/YYYY),MST,Global CM3 (cor) [W/m^2]"
ROWS = [
    f"{stamp.month}/{stamp.day}/{stamp.year},{stamp:%H:%M},{reading}"
    for stamp, reading in zip(STAMPS, READINGS, strict=True)
]
LOG = "\n".join([HEADER, *ROWS])


@pytest.fixture
def read(tmp_path):
    def read_content(content, *arguments, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_trace(path, *arguments, **options)

    return read_content


def log(header, row):
    rows = [row.format(t=t, value=value) for t, value in zip(STAMPS, READINGS, strict=True)]
    return "\n".join([header, *rows])


def assert_is_the_log(trace):
    assert trace.irradiance.tolist() == EXPECTED
    assert (trace.step_seconds, trace.start_seconds) == (1800, 22.5 * 3600)


SAVED_AS = {
    "clean": LOG,
    "byte-order mark": LOG.encode("utf-8-sig"),
    "UTF-16": LOG.encode("utf-16"),
    "UTF-16 without a mark": LOG.encode("utf-16-be"),
    "UTF-32": LOG.encode("utf-32"),
    "Latin-1": LOG.replace("^2", "²").encode("latin-1"),
    "CRLF": LOG.replace("\n", "\r\n"),
    "CR": LOG.replace("\n", "\r"),
    "semicolons and decimal commas": LOG.replace(",", ";").replace(".", ","),
    "tabs": LOG.replace(",", "\t"),
    "spaces": log("date time ghi (W/m2)", "{t:%Y-%m-%d}  {t:%H:%M} {value:8}"),
    "spaces and decimal commas": log("timestamp ghi", "{t} {value}").replace(".", ","),
    "padded cells": LOG.replace(",", " , "),
    "quotes": '"' + LOG.replace(",", '","').replace("\n", '"\n"') + '"',
    "titles": f"Solar radiation, Golden\n2023-02-02\nLatitude,39.7,north\n\n{LOG}",
    "comments": f"# exported 2023\n# {HEADER}\n" + "\n# note\n".join(ROWS),
    "a comment above": log("# time of day, solar sensor\nt,x", "{t},{value}"),
    "a comment below": log("time,ghi\n# time reset, solar panel cleaned", "{t},{value}"),
    "a comment between spaces": log("t x\n# panel cleaned", "{t:%FT%T} {value}"),
    "a format in a comment": f"# TOA5 export, converted\n{LOG}",
    "row names from R": "\n".join(
        ['"date","time","x"', *(f'"{n}",{row}' for n, row in enumerate(ROWS))]
    ),
    "row names and an empty last column": "\n".join(
        ['"date","time","x","note"', *(f'"{n}",{row},' for n, row in enumerate(ROWS, 1))]
    ),
    "a named counter and an empty last column": "\n".join(
        ['"id","date","time","ghi","note"', *(f'"{n}",{row},' for n, row in enumerate(ROWS, 1))]
    ),
    "row names without quotes": log("time\tghi\tT", "7\t{t}\t{value}\t3"),
    "times as row names": log('"T" "ghi"', '"{t}" 3 {value}'),
    "horizontal first": log("time,Global tilted,Global horizontal", "{t},1,{value}"),
    "irradiance first": log("time,solar_panel,irradiance", "{t},1,{value}"),
    "units row": log("Date,Time,Sensor,Air\n,,W/m²,°C", "{t:%F},{t:%R},{value},4"),
    "logger header": log(
        'TOA5,roof,CR1000\n"TIMESTAMP","RECORD","SlrW_Avg"\n"TS","RN","W/m^2"\n"","","Avg"',
        '"{t}",7,{value}',
    ).replace("TOA5", "Logger"),
    "wrapped header": log('time,"GHI\n(W/m2)",wind', "{t},{value},3"),
    "repeated header": "\n".join([HEADER, *ROWS[:3], HEADER, *ROWS[3:]]),
    "blank rows": LOG.replace("\n", "\n\n,,\n"),
    "empty columns": LOG.replace("\n", ",,\n"),
    "upper case": LOG.upper(),
    "newest first": "\n".join([HEADER, *ROWS[::-1]]),
    "no header": "\n".join(ROWS),
    "row numbers": "\n".join([",date,time,x", *(f"{n},{row}" for n, row in enumerate(ROWS))]),
    "other columns": log("site,GHI flag,DNI,GHI,T,time", "roof,0,5,{value},3,{t}"),
    "thousands": log("time,ghi", '{t},"{value:,}"'),
    "minus sign": LOG.replace("-", "\N{MINUS SIGN}"),
    "parts": log("Year,Month,Day,Hour,Minute,GHI", "{t:%Y, %m, %d, %H, %M}, {value}"),
    "short parts": log("YY,MM,DD,hh,mm,GHI", "{t:%y,%m,%d,%H,%M},{value}"),
    "dates at midnight": log("date,time,ghi", "{t:%F} 00:00:00,{t:%T},{value}"),
    "day of year": log("Year,DOY,MST,GHI", "{t:%Y,%j,%H%M},{value}"),
    "no date": log("time,ghi", "{t:%H:%M},{value}"),
}


@pytest.mark.parametrize("content", SAVED_AS.values(), ids=SAVED_AS)
def test_a_log_reads_the_same_however_it_is_saved(read, content):
    assert_is_the_log(read(content))


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S",
        "%Y-%m-%d %H:%M:%S.000-07:00",
        "%Y/%m/%d;%H:%M MST",
        "%d.%m.%Y %H:%M",
        "%d.%m.%Y %H:%M:%S,000",
        "%d/%m/%y;%H:%M:%S",
        "%y-%m-%d %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%m/%d/%Y;%I:%M;%p",
        "%d-%b-%y %Hh%M",
        "%A, %B %d, %Y %H:%M",
        "%a %b %d %H:%M:%S %Y",
        "%Y%m%d%H%M",
        "%Y%m%d:%H%M",
        "%H:%M;%Y%m%d",
    ],
)
def test_date_spellings(read, spelling):
    assert_is_the_log(read(log("", f"{{t:{spelling}}};{{value}}")))


def test_midnight_may_be_a_bare_date(read):
    assert_is_the_log(read(log("time,ghi", "{t},{value}").replace(" 00:00:00", "")))


def test_spreadsheet_day_numbers(read):
    days = [(stamp - datetime(1899, 12, 30)) / timedelta(days=1) for stamp in STAMPS]
    rows = [f"{day:.6f},{value}" for day, value in zip(days, READINGS, strict=True)]
    assert_is_the_log(read("\n".join(["Date,GHI", *rows])))


@pytest.mark.parametrize(
    "content",
    ["time,ghi\n1672534800,1\n1672534860,2", "2023-01-01T01:00Z,1\n2023-01-01T01:01Z,2"],
)
def test_a_utc_clock_is_pointed_out(read, content):
    with pytest.warns(UserWarning, match="UTC"):
        trace = read(content)
    assert (trace.step_seconds, trace.start_seconds) == (60, 3600)


@pytest.mark.parametrize(
    "content",
    [
        "0\n12.5\n640",
        "GHI in W/m2\n0\n12,5\n640\n\n",
        "0\n12,5\n640",
        "ghi\n0,0\n12,5\n640,0",
        "T,GHI\n3,0\n2,12.5\n4,640",
        "date,ghi\n2023-01-01,0\n2023-01-01,12.5\n2023-01-02,640",
    ],
)
def test_readings_without_times_need_the_step(read, content):
    trace = read(content, step_seconds=10)
    assert trace.irradiance.tolist() == [0, 12.5, 640]
    assert (trace.step_seconds, trace.start_seconds) == (10, None)
    with pytest.raises(ValueError, match="trace_step_seconds"):
        read(content)


def test_elapsed_time_gives_a_step_but_no_clock(read):
    trace = read("Time (min),GHI\n0,1\n5,2\n10,3")
    assert (trace.step_seconds, trace.start_seconds) == (300, None)


@pytest.mark.parametrize("column", ["East [W/m2]", "east", 2, "2"])
def test_a_column_by_name_or_position(read, column):
    assert_is_the_log(read(log("time,West [W/m2],East [W/m2]", "{t},1,{value}"), column))


def test_a_sum_of_columns(read):
    content = log("time,a (W/m2),b+c (W/m2),d (W/m2),e (kW/m2),f (dBm)", "{t},{value},5,-5,0,0")
    assert_is_the_log(read(content, "a + 2 + d"))
    assert set(read(content, "B+C").irradiance) == {5}
    for column, cause in (("a+e", "differ in unit"), ("f+f", "dBm cannot be added")):
        with pytest.raises(ValueError, match=cause):
            read(content, column)


def test_a_table_under_the_head_of_another_format(read):
    pytest.importorskip("pvlib")
    with pytest.warns(UserWarning, match="as EPW.*tried as a plain table"):
        assert_is_the_log(read(f"LOCATION Golden\nDATA PERIODS 1\n{LOG}"))


def test_elapsed_time_takes_a_clock(read):
    assert read("Time (min),GHI\n5,1\n10,2\n15,3", start_seconds=600).start_seconds == 600


def test_other_numbers_tell_thousands_from_decimals(read):
    trace = read("sec\tlux\n0\t0.25\n3,600\t12,345\n7,200\t3\n10,800\t4")
    assert (trace.irradiance.tolist(), trace.step_seconds) == ([0.25, 12_345, 3, 4], 3600)
    assert read("time;ghi\n10:00;12,345\n10:01;1,500").irradiance.tolist() == [12.345, 1.5]


@pytest.mark.parametrize("marker", ["-9999", "-999", "-7999", "9999", "NaN", "NA", "#N/A", ""])
def test_markers_are_filled_with_a_warning(read, marker):
    with pytest.warns(UserWarning, match=r"log\.csv: filled 1 of 6"):
        trace = read(LOG.replace("640.75", marker))
    assert trace.irradiance[3] == (12.5 + 1012.5) / 2


def test_a_footer_is_dropped_with_a_warning(read):
    with pytest.warns(UserWarning, match="line 8, 'Total"):
        assert_is_the_log(read(f"{LOG}\nTotal,,1668.5"))


def test_blank_lines_in_a_single_column_are_pointed_out(read):
    with pytest.warns(UserWarning, match="blank lines"):
        assert read("1\n\n3", step_seconds=1).irradiance.tolist() == [1, 3]


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("", {}, "empty"),
        (HEADER, {}, "no rows"),
        (b"PK\x03\x04sheet", {}, "save it as CSV"),
        (b"\x89PNG\0\0\0\rIHDR1", {}, "not a text file"),
        (LOG.encode("utf-16")[:-1], {}, "damaged"),
        (log("time,a,b", "{t},1,{value}"), {}, "trace_column.*1 'a', 2 'b'"),
        (log("time,Temperature", "{t},{value}"), {}, "no column of global irradiance"),
        (log("time,ghi,x", "{t},,{value}"), {}, "6 of 6 readings"),
        (log("time,Light (µmol/m2/s)", "{t},{value}"), {}, "unknown unit 'µmol/m2/s'"),
        ("time,ghi\n10.00,4\n10.30,5\n11.00,6", {}, "write times as HH:MM"),
        ("12,5\n13,5", {"step_seconds": 1}, "trace_column"),
        ('"T","ghi","note"\n"1",20,5,\n"2",21,6,', {"step_seconds": 1}, "R's row name"),
        ('"T";"ghi";"note"\n"1";20;5;""\n"2";21;6;""', {"step_seconds": 1}, "R's row name"),
        (LOG, {"column": "dni"}, "no trace_column='dni'.*'MST'"),
        (LOG, {"column": 3}, "no trace_column=3"),
        (LOG, {"column": 1}, "holds the time"),
        (LOG, {"column": 1.5}, "name or a position"),
        (LOG, {"step_seconds": 60}, "1800 s apart"),
        (LOG, {"step_seconds": -1}, "trace_step_seconds must"),
        (LOG, {"date_order": "ydm"}, "trace_date_order must"),
        (LOG, {"date_order": "dmy"}, "line 2: '1/31/2023' is not a date"),
        (LOG.replace("640.75", "fault"), {}, "line 5: 'fault'"),
        (LOG.replace("640.75", "640,75"), {}, "line 5 has 4 cells"),
        (LOG.replace("23:00", "25:00"), {}, "line 3: '25:00'"),
        ("time;ghi\n10:00;987\n10:01;1,234", {}, "line 3: '1,234' could be 1234"),
        ("time;lux\n10:00;987\n10:01;12,345", {}, "line 3: '12,345' could be 12345"),
        ("sec,ghi\n0,about 3\n1,4\n2,5", {}, "line 2: 'about 3'"),
        ("time;ghi\n10:00;987\n10:01;1.234", {}, "line 3: '1.234' could be 1234"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_bad_input_names_the_file_and_the_cause(read, content, options, cause):
    with pytest.raises(ValueError, match=rf"^\S*log\.csv: .*{cause}") as error:
        read(content, **options)
    assert "\n" not in str(error.value)


def test_bad_paths(tmp_path):
    with pytest.raises(ValueError, match=r"absent\.csv: no such file"):
        read_trace(tmp_path / "absent.csv")
    with pytest.raises(ValueError, match="folder"):
        read_trace(tmp_path)
    with pytest.raises(ValueError, match="must be a path"):
        read_trace(3)
    huge = tmp_path / "huge.csv"
    huge.touch()
    os.truncate(huge, 256 * 2**20 + 1)
    with pytest.raises(ValueError, match="256 MiB"):
        read_trace(huge)


def test_pandas_loads_on_demand_and_a_plain_log_needs_no_more(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text(LOG)
    program = (
        "import sys; from eh_aoi_env.traces import read_trace; assert 'pandas' not in sys.modules; "
        "read_trace(sys.argv[1]); assert not {'pvlib', 'scipy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program, path], check=True)


@settings(derandomize=True, deadline=None, max_examples=100)
@given(
    hundredths=st.lists(st.integers(-2_000, 150_000), min_size=2, max_size=30),
    start=st.datetimes(datetime(1990, 1, 1), datetime(2040, 1, 1)),
    step=st.sampled_from([1, 60, 900, 3600]),
    dialect=st.sampled_from([",.", ";,", ";.", "\t,", " .", "|."]),
    spelling=st.sampled_from(["%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %H:%M:%S"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "latin-1"]),
    has_header=st.booleans(),
    direction=st.sampled_from([1, -1]),
)
def test_what_is_written_is_read_back(
    tmp_path_factory, hundredths, start, step, dialect, spelling, encoding, has_header, direction
):
    delimiter, mark = dialect
    values = np.array(hundredths) / 100
    rows = [
        f"{start + timedelta(seconds=step * index):{spelling}}{delimiter}"
        + f"{value:.2f}".replace(".", mark)
        for index, value in enumerate(values)
    ]
    path = tmp_path_factory.getbasetemp() / "written.txt"
    header = [f"time{delimiter}GHI (W/m²)"] * has_header
    path.write_text("\n".join(header + rows[::direction]), encoding=encoding)
    trace = read_trace(path)
    np.testing.assert_array_equal(trace.irradiance, np.maximum(values, 0))
    assert trace.step_seconds == step
    assert trace.start_seconds == 3600 * start.hour + 60 * start.minute + start.second


@settings(derandomize=True, deadline=None, max_examples=200)
@given(
    content=st.sampled_from([text for text in SAVED_AS.values() if isinstance(text, str)]),
    position=st.integers(0, 250),
    removed=st.integers(0, 40),
    inserted=st.text('019,;.:/-" \t\neT#²', max_size=5),
)
def test_a_damaged_log_is_read_or_refused(tmp_path_factory, content, position, removed, inserted):
    path = tmp_path_factory.getbasetemp() / "damaged.txt"
    path.write_bytes((content[:position] + inserted + content[position + removed :]).encode())
    try:
        with warnings.catch_warnings(action="ignore"):
            irradiance = read_trace(path).irradiance
    except ValueError:
        return
    assert np.all((irradiance >= 0) & np.isfinite(irradiance))
