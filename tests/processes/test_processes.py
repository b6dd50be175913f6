"""Bursty, solar, measured and users' own processes, as the environments show them."""

import json

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eh_aoi_env import Scenario
from eh_aoi_env.processes import MarkovModulated
from eh_aoi_env.traces import Trace

SINGLE, NETWORK = "EHAoI/SingleSensor-v0", "EHAoI/Network-v0"
ROOMY = {"observation": "ebsi", "battery_capacity": 10_000}


def record(slots, count=1, seed=0, **keywords):
    """The harvests, requests, deliveries and last column when every slot has a command."""
    envs = gym.make_vec(SINGLE, count, **ROOMY, **keywords)
    seen, delivered = [envs.reset(seed=seed, options={"battery": 5_000})[0]], []
    for _ in range(slots):
        observations, *_, info = envs.step(np.ones(count))
        seen.append(observations)
        delivered.append(info["delivered"])
    seen = np.array(seen)
    return (
        np.diff(seen[:, :, 1], axis=0) + 1,
        seen[:-1, :, 0],
        np.array(delivered),
        seen[:-1, :, -1],
    )


def mean_run(flags):
    flags = flags.astype(bool)
    return flags[:-1].sum() / (flags[:-1] & ~flags[1:]).sum()


def test_bursts_have_the_stated_means_and_lengths():
    bursts = {"energy": "markov", "requests": "bursty", "channel": "gilbert-elliott"}
    lengths = {"energy_burst": 30, "request_burst": 12, "fade_length": 8}
    harvest, request, arrived, _ = record(
        3_000, 200, **bursts, **lengths, energy_rate=0.25, energy_duty=0.25, success_prob=0.6
    )
    means = (harvest.mean(), request.mean(), arrived.mean())
    assert means == pytest.approx((0.25, 0.7, 0.6), abs=0.015)
    runs = (mean_run(harvest), mean_run(request), mean_run(~arrived))
    assert runs == pytest.approx((30, 12, 8), rel=0.05)


def test_the_matching_iid_scenario_has_the_same_one_slot_laws():
    bursty = Scenario(
        energy="markov", requests="bursty", channel="gilbert-elliott", fade_success_prob=0.2
    )
    assert bursty.iid == Scenario(energy_pmf=[0.88, 0.12])
    assert Scenario(energy="solar").iid.mean_harvest == pytest.approx(0.12, rel=1e-9)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"requests": "bursty", "request_prob": 0.99}, "request_burst must be at least 99"),
        ({"channel": "gilbert-elliott", "clear_success_prob": 0.5}, "must lie between"),
        ({"energy": "trace"}, "trace_file"),
        ({"trace_file": "no/such/file.csv"}, "file.csv"),
        ({"trace": [0, 0]}, "dark"),
        ({"trace": [1, 2], "panel_area": 1}, "panel_efficiency and joules_per_update"),
        ({"trace": [1, 2], "trace_span": [0.6, 0.2]}, "trace_span"),
        ({"energy": "no_such_module:Wind"}, "cannot build 'no_such_module:Wind'"),
    ],
)
def test_impossible_conditions_are_refused_with_the_reason(keywords, message):
    with pytest.raises(ValueError, match=message):
        gym.make(SINGLE, **keywords)


def test_the_sun_shines_by_day_at_the_stated_rate():
    harvest, _, _, hour = record(2_880, 200, energy="solar", time_of_day=True)
    assert harvest.mean() == pytest.approx(0.12, rel=0.02)
    assert not harvest[(hour < 5.9) | (hour >= 18)].any()
    np.testing.assert_allclose(np.diff(hour, axis=0) % 24, 5 / 60, atol=1e-4)


@given(
    readings=st.lists(st.floats(0, 1_000), min_size=1, max_size=12),
    slots_per_lap=st.integers(1, 40),
    seed=st.integers(0, 99),
)
def test_a_physically_scaled_trace_conserves_energy(readings, slots_per_lap, seed):
    panel = {"panel_area": 0.001, "panel_efficiency": 0.2, "joules_per_update": 150}
    laps = 1_100 // slots_per_lap + 1
    times = {"trace_step_seconds": 60, "slot_seconds": 60 * len(readings) / slots_per_lap}
    harvest, *_ = record(laps * slots_per_lap, seed=seed, trace=readings, **times, **panel)
    assert abs(harvest.sum() - laps * sum(readings) * 60 * 0.001 * 0.2 / 150) < 1 + 1e-6


def test_spans_keep_training_and_test_data_apart_at_one_scale():
    trace = {"trace": [100] * 50 + [300] * 50, "energy_rate": 2}
    assert set(record(300, 20, **trace, trace_span=[0, 0.5])[0].ravel()) == {1}
    assert set(record(300, 20, **trace, trace_span=[0.5, 1])[0].ravel()) == {3}


def test_a_file_gives_seeded_offsets_and_its_own_clock(tmp_path):
    path = tmp_path / "log.csv"
    rows = (f"2024-03-01 {hour:02}:00,{800 if hour == 13 else 0}" for hour in range(24))
    path.write_text("\n".join(["time,ghi", *rows]))
    keywords = {"trace_file": path, "slot_seconds": 3_600, "energy_rate": 1, "time_of_day": True}
    harvest, _, _, hour = record(48, 200, **keywords)
    np.testing.assert_array_equal(harvest, 24 * (hour == 13))
    assert len(set(hour[0])) == 24

    path.write_text(path.read_text().replace("13:00,800", "13:00,0").replace("09:00,0", "09:00,70"))
    harvest, _, _, hour = record(48, 5, **keywords)
    np.testing.assert_array_equal(harvest, 24 * (hour == 9))


def test_a_networks_sensors_stand_under_one_sky():
    env = gym.make(NETWORK, num_sensors=5, energy="solar", time_of_day=True)
    hours = np.array([env.reset(seed=seed)[0].reshape(5, 6)[:, -1] for seed in range(8)])
    assert (hours == hours[:, :1]).all()
    assert len(set(hours[:, 0])) > 4


class Every:
    """`amount` once in `period` slots."""

    def __init__(self, period=4, amount=1.0):
        self.period, self.amount = period, amount

    def start(self, rng):
        return int(rng.integers(self.period))

    def draw(self, rng, state, slots):
        return self.amount * ((state + np.arange(slots)) % self.period == 0), state + slots


def test_a_users_process_drives_energy_requests_and_the_channel():
    own = {"energy": Every(3, 0.5), "requests": Every(5), "channel": Every(10)}
    harvest, request, arrived, _ = record(1_500, 2, **own)
    assert (harvest.sum(), request.sum(), arrived.sum()) == (500, 600, 300)
    matched = Scenario(**own).iid
    assert (matched.mean_harvest, matched.request_prob) == pytest.approx((1 / 6, 0.2), rel=1e-3)
    with pytest.raises(ValueError, match="live object"):
        Scenario(**own).to_dict()


def test_a_process_named_by_entry_point_survives_json():
    chain = {"transitions": [[0.9, 0.1], [0.3, 0.7]], "values": [0, 2]}
    named = {"entry_point": "eh_aoi_env.processes:MarkovEnergy", "kwargs": chain}
    scenario = Scenario.from_dict(json.loads(json.dumps(Scenario(energy=named).to_dict())))
    np.testing.assert_allclose(scenario.harvest_pmf, [0.75, 0, 0.25])


def test_a_process_that_breaks_the_protocol_is_named():
    with pytest.raises(ValueError, match=r"Every\.draw must return values from 0 to 1"):
        gym.make(SINGLE, requests=Every(2, 3.0)).reset()
    with pytest.raises(ValueError, match="single stationary distribution"):
        MarkovModulated([[1, 0], [0, 1]], [0, 1])


@pytest.mark.parametrize(
    ("process", "rate"),
    [("energy", "energy_rate"), ("requests", "request_prob"), ("channel", "success_prob")],
)
def test_a_rate_that_a_users_process_would_ignore_is_refused(process, rate):
    assert len(gym.make(NETWORK, **{process: Every()}).unwrapped.scenario) == 100
    with pytest.raises(ValueError, match=f"{rate} has no effect"):
        gym.make(SINGLE, **{process: Every(), rate: 0.05})


def test_a_series_or_a_read_trace_keeps_its_times():
    pandas = pytest.importorskip("pandas")
    times = pandas.date_range("2024-03-01 06:00", periods=24, freq="h", tz="Etc/GMT+5")
    series = pandas.Series(800.0 * (times.hour == 13), index=times)
    keywords = {"slot_seconds": 3_600, "energy_rate": 1, "time_of_day": True}
    for trace in (series, Trace(series.to_numpy(), 3_600.0, 6 * 3_600.0)):
        harvest, _, _, hour = record(48, 5, trace=trace, **keywords)
        np.testing.assert_array_equal(harvest, 24 * (hour == 13))
    with pytest.raises(ValueError, match="even steps"):
        Scenario(trace=series.drop(times[3]))
    network = gym.make(
        NETWORK, num_sensors=2, trace=series, weight=pandas.Series([1, 2], index=[7, 8])
    )
    assert [sensor.weight for sensor in network.unwrapped.scenario.sensors] == [1, 2]
