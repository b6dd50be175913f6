"""Spacing, gaps, calendars and the rules for missing readings."""

import warnings
from datetime import datetime, timedelta

import numpy as np
import pytest

from eh_aoi_env.traces import clean_readings, read_trace

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*is taken as W/m²")


@pytest.fixture
def read(tmp_path):
    """Read a log whose readings are 0, 1, 2, ... at the given stamps."""

    def read_stamps(stamps, header="time", **options):
        rows = [f"{stamp},{index}" for index, stamp in enumerate(stamps)]
        path = tmp_path / "log.csv"
        path.write_text("\n".join([f"{header},ghi", *rows]))
        return read_trace(path, **options)

    return read_stamps


@pytest.mark.parametrize(
    "stamps",
    [
        ["1988-01-31 22:00", "1988-01-31 23:00", "1996-02-01 00:00", "1996-02-01 01:00"],
        ["1996-02-28 23:00", "1996-02-28 24:00", "1990-03-01 01:00", "1990-03-01 02:00"],
        ["1996-02-28 23:00", "1996-02-29 00:00", "1990-03-01 01:00", "1990-03-01 02:00"],
        ["1996-02-29 22:00", "1996-02-29 23:00", "1990-03-01 00:00", "1990-03-01 01:00"],
        ["1988-01-31 23:00", "1988-02-01 00:00", "1996-02-01 01:00", "1996-02-01 02:00"],
        ["1980-12-31 22:00", "1980-12-31 23:00", "1988-01-01 00:00", "1988-01-01 01:00"],
        ["2020-02-28 22:00", "2020-02-28 23:00", "2020-03-01 00:00", "2020-03-01 01:00"],
        ["2020-02-28 22:00", "2020-02-28 23:00", "2020-02-29 00:00", "2020-02-29 01:00"],
        [f"2023-10-29 {time}" for time in ("01:00+02", "02:00+02", "02:00+01", "03:00+01")],
    ],
)
def test_seams_leap_days_and_clock_changes_leave_no_gap(read, stamps):
    trace = read(stamps)
    assert (trace.irradiance.tolist(), trace.step_seconds) == ([0, 1, 2, 3], 3600)
    assert read(stamps[::-1]).irradiance.tolist() == [3, 2, 1, 0]


def test_a_real_leap_day_is_kept(read):
    stamps = [datetime(2024, 2, 28) + timedelta(hours=hour) for hour in range(72)]
    assert read(stamps).irradiance.tolist() == list(range(72))


def test_stamps_that_end_their_step(read):
    assert read(f"2023-01-01 {hour:02}:00" for hour in range(1, 25)).start_seconds == 0
    assert read(range(1, 25), header="Hour").start_seconds == 0
    assert read(["10:00", "10:30"], header="Period end").start_seconds == 9.5 * 3600


def test_jitter_is_evened_out(read):
    assert read(["10:00:00", "10:01:01", "10:02:00", "10:02:59"]).step_seconds == 60


def test_missing_rows_are_filled(read):
    with pytest.warns(UserWarning, match="filled 1 of 5"):
        trace = read(["10:00", "10:10", "10:30", "10:40"])
    assert trace.irradiance.tolist() == [0, 1, 1.5, 2, 3]


@pytest.mark.parametrize(
    ("stamps", "cause"),
    [
        (["10:00", "10:10", "10:20", "13:00"], "gap of 2.5 hours starts at reading 4.*trace_gaps"),
        (
            ["2020-05-05 10:00", "2020-05-05 11:00", "2021-05-05 12:00"],
            "365 days starts at reading 3",
        ),
        (["10:00", "10:10", "10:10", "10:20"], "line 4: the time repeats"),
        (["2023-01-01", "2023-02-01", "2023-03-01"], "longest step is one day"),
        (["2023-02-28 23:00", "2023-02-29 00:00", "2023-03-01 00:00"], "line 3: .* not a date"),
        (["01/02/2023 23:00", "01/02/2023 23:30", "03/02/2023 00:00"], "trace_date_order"),
    ],
)
def test_unusable_times_are_refused(read, stamps, cause):
    with pytest.raises(ValueError, match=cause):
        read(stamps)


@pytest.mark.parametrize("next_day", ["02/02/2023", "01/03/2023"])
def test_even_spacing_settles_the_date_order(read, next_day):
    assert read(["01/02/2023 23:00", f"{next_day} 00:00"]).step_seconds == 3600


def test_an_order_that_spacing_leaves_open_is_asked_for(read):
    stamps = ["01/02/2023", "02/02/2023", "03/02/2023", "05/02/2023"]
    with pytest.raises(ValueError, match="trace_date_order"):
        read(stamps)
    for options in ({"date_order": "dmy"}, {"header": "Time (DD/MM/YYYY)"}):
        with warnings.catch_warnings(action="ignore"):
            assert read(stamps, **options).step_seconds == 86_400


def test_cleaning_copies_clips_and_fills():
    values = np.array([np.nan, -3.0, -9999.0, 10.0, np.inf])
    with pytest.warns(UserWarning, match="^my array: filled 3 of 7"):
        cleaned = clean_readings(np.insert(values, 1, [4, 4]), 3600, "my array")
    assert cleaned.tolist() == [4, 4, 4, 0, 5, 10, 10]
    assert not cleaned.flags.writeable
    original = np.array([-1.0, 2.0])
    assert clean_readings(original, 1, "my array").tolist() == [0, 2]
    assert original.tolist() == [-1, 2]
    assert original.flags.writeable


def test_masked_readings_are_missing():
    with pytest.warns(UserWarning, match="filled 1"):
        assert clean_readings(np.ma.masked_equal([1, 99, 3], 99), 1, "my array")[1] == 2


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ([], "no readings"),
        ([[1, 2]], "one dimension"),
        (["a"], "real numbers"),
        ([1j], "real numbers"),
        ([-9999, np.nan, 1], "2 of 3"),
        ([1, 1, np.nan, np.nan, np.nan, 1, 1], "gap of 3 hours starts at reading 3"),
    ],
)
def test_cleaning_refuses(values, cause):
    with pytest.raises(ValueError, match=f"^my array: .*{cause}"):
        clean_readings(values, 3600, "my array")
