import json
import math

import gymnasium as gym
import numpy as np
import pytest

from eh_aoi_env import Network, Scenario

SINGLE, NETWORK = "EHAoI/SingleSensor-v0", "EHAoI/Network-v0"


@pytest.mark.parametrize(
    ("keyword", "value"),
    [
        *[
            (name, bad)
            for name in ("request_prob", "success_prob", "energy_rate")
            for bad in (-0.1, 1.1, math.nan, "0.5", None, True)
        ],
        *[
            (name, bad)
            for name in ("battery_capacity", "max_age")
            for bad in (0, -1, 2.5, math.inf, math.nan, 10**400)
        ],
        *[
            ("energy_pmf", bad)
            for bad in ([0.5, 0.4], [1.5, -0.5], [], [math.nan, 1], "ab", [[1], [0, 1]])
        ],
        ("weight", -1),
        ("weight", 10**400),
        ("energy_rate", 1e-12),
        ("energy", 3),
        ("observation", "full"),
        ("time_of_day", "yes"),
        ("time_of_day", True),
        ("fade_length", 10),
        ("num_sensors", 3),
    ],
)
def test_bad_values_are_refused_by_name(keyword, value):
    with pytest.raises(ValueError, match=keyword):
        gym.make(SINGLE, **{keyword: value})


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
@pytest.mark.parametrize(
    ("keywords", "hint"),
    [
        ({"succes_prob": 1}, "success_prob"),
        ({"observaton": "pbsi"}, "observation"),
        ({"xi": 1}, "success_prob"),
        ({"energy": "Poison"}, "poisson"),
        ({"channel": "gilbert-eliot"}, "gilbert-elliott"),
    ],
)
def test_misspellings_get_the_nearest_name(make, keywords, hint):
    with pytest.raises(ValueError, match=f"did you mean '{hint}'"):
        make(SINGLE, **keywords)


def test_conflicting_energy_keywords_are_refused():
    with pytest.raises(ValueError, match="energy_pmf"):
        Scenario(energy="poisson", energy_pmf=[0.5, 0.5])
    with pytest.raises(ValueError, match=r"energy_pmf has mean 0\.5"):
        Scenario(energy_rate=0.3, energy_pmf=[0.5, 0.5])


def test_the_rate_that_solvers_use_is_clipped_at_the_capacity():
    scenario = Scenario(energy="poisson", energy_rate=2, battery_capacity=1)
    assert scenario.mean_harvest == pytest.approx(1 - math.exp(-2))


@pytest.mark.parametrize(
    "scenario",
    [
        Scenario(),
        Scenario(energy_pmf=np.array([0.5, 0, 0.5]), battery_capacity=4.0),
        Scenario(trace=[0, 100, 50], trace_span=[0, 0.7], channel="gilbert-elliott"),
        Network.from_dict({"num_sensors": 3, "energy_pmf": [[1], None, [0.5, 0.5]]}),
        Network.from_dict(
            {"num_sensors": 2, "energy": ["markov", "solar"], "energy_burst": [9, None]}
        ),
    ],
    ids=repr,
)
def test_scenarios_round_trip_through_json_and_hash_alike(scenario):
    twin = type(scenario).from_dict(json.loads(json.dumps(scenario.to_dict(), allow_nan=False)))
    assert twin == scenario
    assert hash(twin) == hash(scenario)


def test_the_default_network_has_the_papers_channels():
    network = gym.make(NETWORK).unwrapped.scenario
    assert [s.success_prob for s in network.sensors] == [1.0] * 33 + [0.7] * 33 + [0.4] * 34
    assert (network.max_updates, len(network.kinds)) == (12, 3)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"num_sensors": 3, "weight": [1, 2]}, "weight lists 2 values, but num_sensors is 3"),
        ({"num_sensors": 2, "max_age": [5, 0]}, "sensor 1: max_age"),
        ({"num_sensors": 2, "weight": [1, True]}, "sensor 1: weight"),
        ({"num_sensors": 3, "max_updates": 4}, "max_updates"),
        ({"max_updates": 0}, "max_updates"),
        ({"num_sensors": 10**9}, "num_sensors"),
    ],
)
def test_bad_networks_are_refused_by_name(keywords, message):
    with pytest.raises(ValueError, match=message):
        gym.make(NETWORK, **keywords)


def test_a_batch_too_large_is_refused_before_it_is_allocated():
    with pytest.raises(ValueError, match="over the limit"):
        gym.make_vec(NETWORK, 10**9)


@pytest.mark.filterwarnings("error")
def test_numpy_numbers_are_numbers():
    given = Scenario(success_prob=np.float32(0.5), weight=np.array(2.0), max_age=np.uint8(9))
    assert given == Scenario(success_prob=0.5, weight=2, max_age=9)
