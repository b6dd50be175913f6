"""What a stamp marks, UTC, and summer time."""

import numpy as np
import pandas as pd
import pytest

from eh_aoi_env.traces import read_trace

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*is taken as W/m²")

HOUR, DAY = 3600, 86_400


@pytest.mark.parametrize(
    ("header", "start"),
    [
        ("# timestamps mark the end of the interval\ntime", -900),
        ("# hour ending\ntime", -900),
        ("# averages over the preceding 15 minutes\ntime", -900),
        ("# right-labelled\ntime", -900),
        ("PeriodEnd", -900),
        ("# time is the centre of each interval\ntime", -450),
        ("# instantaneous values\ntime", -450),
        ("# Timezone: UTC\n# lon: -30\ntime", -2 * HOUR),
        ("# Longitude (deg W): 15\ntime_utc", -HOUR),
        ("# Time zone: UTC+02:00\ntime", 0),
        ("Longitude: 15\nIrradiance Time Offset (h): 0.25\ntime(UTC)", HOUR + 450),
        ("# Zones: time in UTC, local_time in Europe/Vienna\n# lon: 15\ntime", HOUR),
        ("# local_time: Europe/Vienna, time: UTC\n# lon: 15\ntime", HOUR),
        ("# stamped in UTC, not local time\n# lon: 15\ntime", HOUR),
        # These only look as if they spoke of the stamps.
        ("# Period start: 2023-06-01\n# Period end: 2023-06-03\ntime", 0),
        ("# Salt Lake City, UT\n# longitude -111.9\ntime", 0),
        ("# exported 2023-07-01 10:00 UTC\ntime", 0),
        ("# local standard time (UTC offset unknown)\n# lon: 15\ntime", 0),
        ("# times are not UTC\ntime", 0),
    ],
)
def test_what_the_file_says_is_honoured(write_log, header, start):
    assert read_trace(write_log(f"{header},ghi")).start_seconds == start % DAY


@pytest.mark.parametrize("is_unix", [False, True])
def test_open_meteo_in_either_time_format(tmp_path, days, is_unix):
    times = days.times.tz_localize("Europe/Berlin")
    stamps = [round(t.timestamp()) if is_unix else f"{t:%FT%R}" for t in times]
    head = [
        "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation",
        "52.52,13.42,38.0,7200,Europe/Berlin,CEST\n\ntime,shortwave_radiation (W/m²)",
    ]
    path = tmp_path / "forecast.csv"
    path.write_text("\n".join([*head, *map("{},{}".format, stamps, days.light)]), "utf-8")
    trace = read_trace(path)
    np.testing.assert_array_equal(trace.irradiance, days.light)
    assert trace.start_seconds == DAY - 900


def test_utc_beside_local_time(write_log, days):
    local = days.times + pd.Timedelta(hours=2)
    path = write_log(
        "# time in UTC, local_time in Europe/Vienna\ntime,local_time,ghi", local, days.light
    )
    assert read_trace(path).start_seconds == 2 * HOUR
    assert read_trace(path, utc_offset=1).start_seconds == HOUR


def test_keywords_overrule_the_file(write_log):
    path = write_log("period end (UTC),ghi")
    with pytest.warns(UserWarning, match="trace_utc_offset"):
        assert read_trace(path).start_seconds == DAY - 900
    assert read_trace(path, utc_offset=2.5, stamp="start").start_seconds == 2.5 * HOUR
    path = write_log("time,ghi", spelling="%Y-%m-%dT%H:%M+01:00")
    assert read_trace(path, utc_offset=2, stamp="middle").start_seconds == HOUR - 450


@pytest.mark.parametrize(
    ("header", "options", "cause"),
    [
        ("# hour ending\n# start of period\ntime", {}, "start and end; set trace_stamp"),
        ("local time", {"utc_offset": 1}, "local already"),
        ("time", {"utc_offset": 99}, "trace_utc_offset"),
        ("time", {"stamp": "late"}, "trace_stamp"),
    ],
)
def test_a_contradiction_is_refused(write_log, header, options, cause):
    with pytest.raises(ValueError, match=cause):
        read_trace(write_log(f"{header},ghi"), **options)


def test_a_sun_that_shines_at_night_is_pointed_out(write_log, days):
    with pytest.warns(UserWarning, match="centred on hour 19.*trace_utc_offset"):
        read_trace(write_log("time,ghi", np.roll(days.light, 28)))


@pytest.mark.parametrize("suffix", ["", "%z", " %Z"])
@pytest.mark.parametrize(
    ("place", "eve"),
    [
        ("Europe/Berlin", "2023-03-25"),
        ("Europe/London", "2023-10-28"),
        ("America/Denver", "2023-03-11"),
        ("America/Denver", "2023-11-04"),
        ("Australia/Adelaide", "2023-04-01"),
    ],
)
def test_summer_time_neither_adds_nor_loses_an_hour(
    write_log, read_warned, days, place, eve, suffix
):
    times = pd.date_range(eve, periods=192, freq="15min", tz=place)
    for way in (1, -1):
        path = write_log(
            "time,ghi", days.light[::way], times=times[::way], spelling=f"%Y-%m-%d %H:%M{suffix}"
        )
        trace, said = read_warned(path)
        np.testing.assert_array_equal(trace.irradiance, days.light)
        assert trace.start_seconds == 0
        assert suffix or "summer time" in said
