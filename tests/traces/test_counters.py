"""Running totals of energy, and what real meters do to them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eh_aoi_env.traces import read_trace
from eh_aoi_env.traces.reader import read
from eh_aoi_env.traces.trace import Options

HEADERS = ["time,cumulative energy (Wh)", "time,total_energy_Wh", "time,energy_Wh"]


@pytest.fixture
def totals(days):
    return 50_000 + np.cumsum(days.light) / 4


def test_a_counter_may_restart(write_log, days):
    totals = np.cumsum(days.light.reshape(2, 96), axis=1).ravel() / 4_000
    for header, unit in (("time,E_today (kWh)", None), ("time,x", "cumulative kWh")):
        trace = read_trace(write_log(header, totals), unit=unit)
        np.testing.assert_allclose(trace.irradiance, days.light[1:], atol=1e-9)


def test_the_summary_says_that_it_is_a_counter(write_log, totals):
    assert read(write_log(HEADERS[0], totals), Options()).unit == "Wh as a running total"


@pytest.mark.parametrize("header", HEADERS)
@pytest.mark.parametrize("dips", [[10], [10, 80, 100], np.r_[1:23:2, 73:119:2, 169:190:2]])
def test_a_wavering_last_digit_changes_nothing(write_log, read_warned, days, totals, header, dips):
    totals[dips] -= 0.01
    trace, _ = read_warned(write_log(header, totals))
    np.testing.assert_allclose(trace.irradiance, days.light[1:], atol=1e-6)


@given(
    header=st.sampled_from(HEADERS),
    strays=st.dictionaries(
        st.integers(0, 36),
        st.tuples(st.integers(1, 3), st.sampled_from([0, 7.5, 40_000, 1e7])),
        min_size=1,
        max_size=4,
    ),
)
def test_stray_readings_bring_no_energy(write_log, read_warned, days, totals, header, strays):
    logged = totals.copy()
    for place, (rows, value) in strays.items():
        logged[5 * place + 2 :][:rows] = value
    trace, said = read_warned(write_log(header, logged))
    assert trace.irradiance.sum() == pytest.approx(days.light[1:].sum())
    assert trace.irradiance.max() <= days.light.max() + 1e-6
    assert f"skipped {sum(rows for rows, _ in strays.values())} readings" in said


def test_a_counter_that_is_set_back_loses_one_step(write_log, read_warned, days, totals):
    totals[100:] -= 10_000
    trace, said = read_warned(write_log("time,x", totals), unit="cumulative Wh")
    np.testing.assert_allclose(trace.irradiance, days.light[1:], atol=1e-6)
    assert "filled 1 of 191" in said


def test_a_name_that_the_readings_belie_is_pointed_out(write_log, read_warned, days):
    trace, said = read_warned(write_log(HEADERS[0], days.light / 4))
    np.testing.assert_allclose(trace.irradiance, days.light)
    assert "does not keep rising" in said


def test_a_noisy_lamp_is_no_counter(write_log, days):
    power = 100.0 * (days.light > 0) + np.random.default_rng(0).random(192).round(3)
    np.testing.assert_allclose(read_trace(write_log(HEADERS[2], power / 4)).irradiance, power)
