"""Late, lost, repeated and shuffled rows."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eh_aoi_env.traces import read_trace


@pytest.fixture
def read_rows(write_log, read_warned, days):
    """Read a log that has these rows of the two clear days."""
    return lambda rows, **options: read_warned(
        write_log("time,ghi", days.light[rows], times=days.times[rows]), **options
    )


@pytest.mark.parametrize(
    ("rows", "warning"),
    [
        (np.random.default_rng(0).permutation(192), "sorted"),
        (np.r_[96:192, 0:96], "sorted"),
        (np.r_[0:100, 80:192], "averaged 20 rows"),
        (np.r_[0:40, 56:192], "16 of 192 readings from the same time on the days around"),
    ],
)
def test_the_days_are_restored(read_rows, days, rows, warning):
    trace, said = read_rows(rows)
    np.testing.assert_allclose(trace.irradiance, days.light)
    assert warning in said


def test_nights_left_out_are_dark(read_rows, days):
    trace, said = read_rows(days.light > 0)
    np.testing.assert_array_equal(trace.irradiance, np.roll(days.light, -24))
    assert trace.start_seconds == 6 * 3600
    assert "48 of 144 readings with zeros" in said


def test_a_single_day_with_no_night_is_pointed_out(read_rows, days):
    trace, said = read_rows(np.r_[24:72])
    np.testing.assert_array_equal(trace.irradiance, days.light[24:72])
    assert "no night" in said


def test_a_log_that_stops_at_noon_gets_no_last_night(read_rows, days):
    np.testing.assert_array_equal(
        read_rows(np.r_[24:72, 120:144])[0].irradiance, days.light[24:144]
    )


@pytest.mark.parametrize("stamp", ["start", "end"])
@pytest.mark.parametrize("factors", [(1, 4), (4, 1), (1, 2), (3, 2)])
def test_energy_is_conserved_where_the_logger_changes_its_rate(
    write_log, read_warned, days, stamp, factors
):
    edges = np.r_[0 : 96 : factors[0], 96 : 193 : factors[1]]
    sums = np.add.reduceat(days.light + 10, edges[:-1]) / 4
    times = days.times[0] + pd.to_timedelta(edges[1:] if stamp == "end" else edges[:-1], "min") * 15
    path = write_log("time,GHI (Wh/m2)", sums, times=times)
    hourly = (days.light + 10).reshape(-1, 12).mean(axis=1)
    assert read_warned(path, stamp=stamp)[0].irradiance.mean() == pytest.approx(hourly.mean())
    coarse, _ = read_warned(path, stamp=stamp, step_seconds=3 * 3600)
    np.testing.assert_allclose(coarse.irradiance, hourly)


@pytest.mark.parametrize("marker", [65535, 32767, -32768, 6553.5, 2**32 - 1])
def test_a_full_register_is_a_missing_reading(write_log, read_warned, days, marker):
    power = np.where(np.arange(192) == 3, marker, days.light)
    trace, said = read_warned(write_log("time,power (W)", power))
    np.testing.assert_array_equal(trace.irradiance, days.light)
    assert "filled 1 of 192" in said


def test_rows_on_change_hold(read_rows, days):
    trace, said = read_rows(np.diff(days.light, prepend=1) != 0)
    np.testing.assert_array_equal(trace.irradiance, days.light)
    assert "on change" in said


@pytest.mark.parametrize("rule", ["interpolate", "zero", "hold", "day"])
def test_each_rule_for_gaps(read_rows, days, rule):
    before, after = days.light[[39, 44]]
    right = {
        "interpolate": np.linspace(before, after, 6)[1:-1],
        "zero": 0,
        "hold": before,
        "day": days.light[136:140],
    }
    trace, said = read_rows(np.r_[0:40, 44:192], gaps=rule)
    np.testing.assert_allclose(trace.irradiance[40:44], right[rule])
    assert "filled 4 of 192" in said


def test_missing_ends_are_cut_and_the_clock_follows(write_log, read_warned, days):
    light = np.r_[[np.nan] * 40, days.light[40:150], [-999] * 42]
    trace, said = read_warned(write_log("time,ghi", light))
    np.testing.assert_array_equal(trace.irradiance, days.light[40:150])
    assert trace.start_seconds == 10 * 3600
    assert "cut off 20.5 hours" in said


def test_two_sensors_in_one_file_are_refused(write_log, days):
    times = days.times.append(days.times)
    with pytest.raises(ValueError, match="the time repeats with another reading"):
        read_trace(write_log("time,ghi", np.r_[days.light, days.light / 2], times=times))


@given(
    rows=st.lists(st.tuples(st.integers(70, 110), st.integers(1, 900)), min_size=3, max_size=40),
    is_energy=st.booleans(),
    step=st.sampled_from([20, 60, 300]),
)
def test_resampling_conserves_energy(write_log, read_warned, rows, is_energy, step):
    # The one long interval makes the rows uneven, and the last reading is dark.
    intervals, readings = np.array([*rows, (125, 5), (90, 0), (90, 0)]).T
    seconds = np.cumsum(intervals) - intervals
    times = pd.Timestamp("2023-06-01") + pd.to_timedelta(seconds, "s")
    path = write_log("time,Energy (J)" if is_energy else "time,Power (W)", readings, times=times)
    trace, said = read_warned(path, step_seconds=step)
    joules = readings.sum() if is_energy else readings @ intervals
    assert trace.irradiance.sum() * step == pytest.approx(joules, rel=1e-5)
    assert "resampled" in said
