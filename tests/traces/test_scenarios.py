"""From a file to a sensor's harvest: scaling, spans, and the command that shows a file."""

import json
import os
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from eh_aoi_env import Network, Scenario
from eh_aoi_env.processes import measured
from eh_aoi_env.processes.measured import span_of
from eh_aoi_env.traces import read_trace

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PANEL = {"panel_area": 1e-3, "panel_efficiency": 0.2, "joules_per_update": 100}


def harvest(**keywords):
    return Scenario(**{"slot_seconds": 900} | keywords).processes.energy.by_slot()


@pytest.mark.parametrize("name", ["ghi", "Power (mW)", "lux", "Isc (mA)", "light", "x (counts)"])
def test_scaling_to_a_rate_needs_no_unit(write_log, days, name):
    units = harvest(trace_file=write_log(f"time,{name}"), energy_rate=0.3)
    np.testing.assert_allclose(units, 0.3 * days.light / days.light.mean(), atol=1e-12)


def test_power_needs_only_the_joules_of_an_update(write_log, days):
    path = write_log("time,Power (mW)")
    for source in (
        {"trace_file": path},
        {"trace": read_trace(path)},
        {"trace": days.light, "trace_unit": "mW", "trace_step_seconds": 900},
    ):
        units = harvest(**source, joules_per_update=450)
        np.testing.assert_allclose(units, days.light * 1e-3 * 900 / 450, atol=1e-12)


@pytest.mark.parametrize("name", ["light", "ghi", "GS_10"])
def test_a_panel_takes_unlabelled_light_for_sunlight_and_says_so(write_log, days, name):
    with pytest.warns(UserWarning, match="taking W/m² for the panel"):
        units = harvest(trace_file=write_log(f"time,{name}"), **PANEL)
    np.testing.assert_allclose(units, days.light * 900 * 2e-6, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "keywords", "cause"),
    [
        ("Power (mW)", PANEL, "needs only joules_per_update"),
        ("lux", PANEL, "depends on the lamp"),
        ("ghi (counts)", PANEL, "unknown unit 'counts'"),
        ("power", {"joules_per_update": 1}, "no known unit; set trace_unit"),
        ("ghi", {"joules_per_update": 1}, "also needs panel_area and panel_efficiency"),
        ("Power (W)", {"joules_per_update": 1, "energy_rate": 0.2}, "not by both"),
        ("ghi", {"trace_days": [0, 1], "trace_span": [0, 0.5]}, "not by both"),
        ("ghi", {"trace_days": [1, 3]}, "outside the trace's 2 days"),
        ("ghi", {"trace_days": ["06-02", "06-01"]}, "earlier day first"),
        ("ghi", {"trace_days": ["06-01", "06-03"]}, "runs from 2023-06-01 to 2023-06-02"),
        ("ghi", {"trace_days": [0, "06-01"]}, "two numbers of days, or two dates"),
        ("ghi", {"trace_start_seconds": 0}, "own times of day"),
        ("ghi", {"trace_days": 3}, "two numbers of days, or two dates"),
        ("ghi", {"trace_days": [[0, 1], 2]}, "trace_days"),
    ],
)
def test_keywords_that_do_not_fit_the_file(write_log, name, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        Scenario(trace_file=write_log(f"time,{name}"), **keywords)


@pytest.mark.parametrize(
    "span", [[1, 3], ["2023-06-02", "2023-06-03"], ["06-02", "06-03"], [date(2023, 6, 2), "06-03"]]
)
def test_a_span_by_days_or_dates(write_log, span):
    times = pd.date_range("2023-06-01 01:00", periods=96, freq="h")
    path = write_log("period end,Power (W)", np.arange(96), times=times)
    keywords = {"trace_file": path, "joules_per_update": 3600, "slot_seconds": 3600}
    np.testing.assert_allclose(harvest(**keywords, trace_days=span), np.arange(24, 72))
    scenario = Scenario(**keywords, trace_days=span)
    assert span_of(scenario) == (0.25, 0.75)
    assert Scenario.from_dict(json.loads(json.dumps(scenario.to_dict()))) == scenario
    for spans, right in ((span, (0.25, 0.75)), ([span, None], (0, 1))):
        network = Network.from_dict(
            keywords | {"num_sensors": 2, "max_updates": 1, "trace_days": spans}
        )
        assert list(map(span_of, network.sensors)) == [(0.25, 0.75), right]


def test_a_file_without_times_takes_a_clock(tmp_path):
    path = tmp_path / "bare.csv"
    path.write_text("1\n2\n3")
    scenario = Scenario(trace_file=path, trace_step_seconds=60, trace_start_seconds=7200)
    assert scenario.processes.energy.start_seconds == 7200


def test_a_file_is_parsed_once_for_each_content(write_log, monkeypatch):
    parsed, read = [], measured.read
    monkeypatch.setattr(measured, "read", lambda *given: parsed.append(given) or read(*given))
    for watts in (1, 1, 2, 2):
        path = write_log("time,Power (W)", [watts] * 192)
        os.utime(path, ns=(0, 0))
        np.testing.assert_allclose(harvest(trace_file=path, joules_per_update=900), watts)
    assert len(parsed) == 2


def test_the_way_out_of_a_refusal_works(tmp_path, days):
    path = tmp_path / "log.json"
    pd.DataFrame({"ghi": days.light}, days.times).to_json(path, date_format="iso")
    with pytest.raises(ValueError, match=r"with pandas and pass the Series as trace=$"):
        Scenario(trace_file=path)
    units = harvest(trace=pd.read_json(path)["ghi"], **PANEL)
    np.testing.assert_allclose(units, days.light * 900 * 2e-6, atol=1e-12)


def test_dates_follow_a_typical_year_across_its_seams():
    path = Path(pytest.importorskip("pvlib").__file__).parent / "data" / "723170TYA.CSV"
    span = span_of(Scenario(trace_file=path, trace_days=["03-01", "06-30"]))
    assert span == pytest.approx((59 / 365, 181 / 365))
    with pytest.raises(ValueError, match="give only the month and day"):
        Scenario(trace_file=path, trace_days=["1988-03-01", "1988-06-30"])


def test_the_planner_knows_the_days_that_it_was_fitted_on(write_log):
    from eh_aoi_env.baselines.policies.planner import spans_of

    scenario = Scenario(trace_file=write_log("time,ghi"), trace_days=["06-02", "06-02"])
    assert spans_of(scenario)[0][1:] == (0.5, 1)


def test_the_command_shows_what_was_understood(cli, write_log, days, tmp_path):
    rows = np.r_[0:10, 12:192]
    path = write_log("time (UTC),Power (mW)", days.light[rows], times=days.times[rows])
    with pytest.warns(UserWarning, match="filled 2"):
        printed = cli("trace", path, "--utc-offset", "2", "--stamp", "end", "--out", "t.svg").out
    assert printed.splitlines() == [
        "Format  plain log",
        "Column  Power (mW)",
        "Unit    mW, read as W",
        "Step    15 minutes; 192 steps make 2 days",
        "Dates   2023-06-01 to 2023-06-03",
        "Clock   UTC+2; a stamp marks its step's end; begins at 01:45:00",
        "Gaps    2 steps filled (1.0%)",
        f"Mean    {days.light.mean() / 1e3:.5g} W, with a peak of {days.light.max() / 1e3:.5g} W",
        "Wrote t.svg",
    ]
    assert "Mean day" in (tmp_path / "t.svg").read_text("utf-8")
    assert "no such file" in cli("trace", "absent.csv", status=2).err
