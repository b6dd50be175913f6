"""The files in cases/ are made up, each in the shape of a public file that is easy to misread."""

import warnings
from pathlib import Path

import pytest

from eh_aoi_env.traces import read_trace

FOLDER = Path(__file__).parent / "cases"
SUN, HOUR = 255.376667, 3600

# The mean, its unit, the step, the start, the length, and a word from each warning.
RIGHT = {
    "blocks_newest_first.csv": (SUN, "W/m²", HOUR, 0, 48, "sorted"),
    "clocks_go_back.csv": (245.1616, "W/m²", HOUR, 0, 25, "summer"),
    "end_of_period.csv": (SUN, "W/m²", HOUR, 0, 48, ""),
    "energy_wh.csv": (SUN, "W", HOUR, 0, 48, ""),
    "epw_quarter_hours_from_0.epw": (254.693375, "W/m²", 900, 0, 96, ""),
    "forecast_hour_ending.csv": (SUN, "W/m²", HOUR, 0, 48, ""),
    "light_kw_name.csv": (SUN, "W/m²", HOUR, 0, 48, ""),
    "line_break_in_first_row.csv": (SUN, "W/m²", HOUR, 0, 48, ""),
    "lux.csv": (127.75, "lx", HOUR, 0, 48, ""),
    "night_gap.csv": (SUN, "W/m²", HOUR, 0, 48, "filled"),
    "nights_nan.csv": (SUN, "W/m²", HOUR, 0, 48, "zeros"),
    "nsrdb_on_the_hour.csv": (253.19175, "W/m²", HOUR, 84_600, 48, ""),
    "on_change.csv": (SUN, "W/m²", HOUR, 0, 48, "trace_utc_offset holds filled"),
    "one_late_row.csv": (254.647528, "W/m²", 300, 0, 288, "resampled"),
    "power_mw.csv": (2.553767e-3, "W", HOUR, 0, 48, ""),
    "power_uw_clipped.csv": (842.743e-6, "W", HOUR, 0, 48, ""),
    "power_v_and_i.csv": (5.36291e-3, "W", HOUR, 0, 48, ""),
    "site_row_as_data.txt": (255.333333, "W/m²", HOUR, 0, 24, ""),
    "tmy2.tm2": (255.333333, "W/m²", HOUR, 0, 48, ""),
    "toa5_units_lost.dat": (SUN, "W/m²", HOUR, 0, 48, ""),
    "trailing_missing.csv": (SUN, "W/m²", HOUR, 0, 48, "cut"),
    "unit_above_daily_kwh.csv": (207.916667, "W/m²", 86_400, 0, 10, ""),
    "unit_above_minute_wh.csv": (789.0, "W/m²", 60, 39_600, 6, "trace_utc_offset"),
    "unit_microw_cm2.txt": (0.255375, "W/m²", HOUR, None, 48, ""),
    "unit_microw_cm2_parts.txt": (0.429538, "W/m²", 30, 32_400, 130, ""),
    "utc_above_header.csv": (SUN, "W/m²", HOUR, 57_600, 48, ""),
}
WITHOUT_A_UNIT = {
    *("blocks_newest_first.csv", "clocks_go_back.csv", "line_break_in_first_row.csv"),
    *(
        "night_gap.csv",
        "nights_nan.csv",
        "on_change.csv",
        "one_late_row.csv",
        "trailing_missing.csv",
    ),
}


@pytest.mark.parametrize("name", RIGHT)
def test_a_case_reads_from_the_path_alone(name):
    mean, *facts, expected_words = RIGHT[name]
    with warnings.catch_warnings(record=True, action="always") as caught:
        trace = read_trace(FOLDER / name)
    assert trace.irradiance.mean() == pytest.approx(mean, rel=2e-6)
    assert [trace.unit, trace.step_seconds, trace.start_seconds, trace.irradiance.size] == facts
    said = [str(each.message).removeprefix(str(FOLDER / name)) for each in caught]
    words = expected_words.split() + ["trace_unit"] * (name in WITHOUT_A_UNIT)
    assert all(word in text for word, text in zip(words, said, strict=True))


# The keywords that a file needs, then its mean, unit, step and start.
WITH_KEYWORDS = {
    "diffuse_plus_direct.csv": (
        {"column": "dhi+dirhi", "unit": "W/m2"},
        189.933333,
        "W/m²",
        HOUR,
        0,
    ),
    "dwd_ten_minutes.txt": (
        {"column": "GS_10", "unit": "J/cm2", "stamp": "end"},
        200.532407,
        "W/m²",
        600,
        85_800,
    ),
    "global_horizontal.csv": ({"unit": "W/m2"}, 189.933333, "W/m²", HOUR, 0),
    "jma_shift_jis.csv": (
        {"column": 4, "step_seconds": HOUR, "unit": "MJ/m2", "start_seconds": 0},
        189.891975,
        "W/m²",
        HOUR,
        0,
    ),
    "modelica_table.txt": ({"column": 8, "step_seconds": HOUR}, 189.694444, "W/m²", HOUR, None),
    "ninja_pv.csv": ({"column": "electricity"}, 1899.333333, "W", HOUR, HOUR),
    "pipe_lux_no_header.txt": ({"column": 8, "unit": "lux"}, 716, "lx", 900, 47_940),
    "r_row_names.txt": ({"unit": "lux"}, 439.666667, "lx", 60, 32_400),
    "unnamed_time_parts.csv": (
        {"column": 5, "step_seconds": 1800, "start_seconds": 1800, "stamp": "end"},
        172.80625,
        "W/m²",
        1800,
        0,
    ),
    "yield_per_kw.csv": ({}, 189.933333, "relative", HOUR, 82_800),
}


@pytest.mark.parametrize("name", WITH_KEYWORDS)
def test_a_case_reads_with_keywords(read_warned, name):
    keywords, mean, *facts = WITH_KEYWORDS[name]
    trace, _ = read_warned(FOLDER / name, **keywords)
    assert trace.irradiance.mean() == pytest.approx(mean, rel=2e-6)
    assert [trace.unit, trace.step_seconds, trace.start_seconds] == facts


@pytest.mark.parametrize(
    ("name", "column", "unit"),
    [
        ("dwd_ten_minutes.txt", "GS_10", "W/m²"),
        ("global_horizontal.csv", None, "W/m²"),
        ("yield_per_kw.csv", None, "relative"),
        ("tmy2.tm2", "GHillum", "relative"),
        ("epw_quarter_hours_from_0.epw", "global_hor_illum", "relative"),
    ],
)
def test_an_assumed_unit_is_pointed_out(read_warned, name, column, unit):
    trace, said = read_warned(FOLDER / name, column=column)
    assert trace.unit == unit
    assert "no known unit; set trace_unit" in said


@pytest.mark.filterwarnings("ignore:.*is taken as W/m²")
def test_unlabelled_kilowatts_are_pointed_out():
    path = FOLDER / "unit_kw_unlabelled.csv"
    with pytest.warns(UserWarning, match=r"peak is only 0\.793 W/m².*trace_unit"):
        read_trace(path)
    assert read_trace(path, unit="kW/m2").irradiance.mean() == pytest.approx(SUN)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("conflict_marker.csv", "line 26: '======='"), ("hourly.json", "JSON.* not read.* as CSV")],
)
def test_a_refusal_names_the_cause(name, cause):
    with pytest.raises(ValueError, match=f"{name}: {cause}.*pass the Series as trace=$"):
        read_trace(FOLDER / name)
