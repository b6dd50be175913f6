"""The cost keywords and `ranges`, as a scenario reads and stores them."""

import json
import math
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

from eh_aoi_env import Network, Scenario
from eh_aoi_env.engine import noise

UNKNOWN = {"energy_rate": [0.05, 0.3, "log"], "success_prob": [0.4, 0.9]}


@pytest.mark.parametrize(
    ("given", "costs"),
    [
        (None, [1, 2, 3]),
        ([0, 0, 5], [0, 0, 5]),
        (lambda age: age**3, [1, 8, 27]),
        ("power:2", [1, 4, 9]),
        ("exponential:1", [math.e - 1, math.e**2 - 1, math.e**3 - 1]),
        ("logarithmic", [math.log(2), math.log(3), math.log(4)]),
        ("deadline:2", [0, 0, 1]),
    ],
)
def test_every_form_of_age_cost_is_tabulated_and_stored(given, costs):
    scenario = Scenario(max_age=3, age_cost=given)
    assert scenario.age_costs == pytest.approx(costs)
    assert Scenario.from_dict(json.loads(json.dumps(scenario.to_dict()))) == scenario


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"age_cost": [1, 2]}, "lists 2 values"),
        ({"age_cost": [3, 2, 4], "max_age": 3}, "does at age 2"),
        ({"age_cost": [-1, 2, 4], "max_age": 3}, "is -1 at age 1"),
        ({"age_cost": [1, math.nan, 4], "max_age": 3}, "is nan at age 2"),
        ({"age_cost": "powr:2"}, "did you mean 'power'"),
        ({"age_cost": "power"}, "as in 'power:2'"),
        ({"age_cost": "exponential:50"}, "from 0 to 1e"),
        ({"age_cost": lambda age: 1 / (age - 2)}, r"age_cost\(2\) gives no number"),
        ({"age_cost": "deadline:48"}, "never missed: raise max_age"),
        ({"age_cost": 3}, "list of numbers"),
        ({"command_cost": -1}, "command_cost"),
        ({"update_energy": 16}, "can never hold"),
        ({"update_energy": 1.5}, "whole number"),
        ({"num_users": 0}, "num_users"),
        ({"ranges": {"max_age": [4, 9]}}, "cannot draw 'max_age'"),
        ({"ranges": {"success_prob": [0.9, 0.4]}}, "high end of success_prob"),
        ({"ranges": {"success_prob": [0.4, 1.4]}}, "at an end of ranges"),
        ({"ranges": {"energy_rate": [0, 1, "log"]}}, "above 0"),
        ({"ranges": {"energy_rate": 0.3}}, r"\[low, high\]"),
        ({"ranges": UNKNOWN, "energy_rate": 0.2}, "cannot also be set"),
    ],
)
def test_a_bad_value_gets_one_line(keywords, message):
    with pytest.raises(ValueError, match=message) as caught:
        Scenario(**keywords)
    assert "\n" not in str(caught.value)


def test_a_network_takes_one_value_or_one_for_each_sensor():
    keywords = {
        "num_sensors": 3,
        "max_age": 3,
        "age_cost": [[1, 1, 2], "power:2", None],
        "command_cost": [0, 2, 0],
        "ranges": [None, UNKNOWN, None],
    }
    network = Network.from_dict(keywords)
    assert [each.age_costs[-1] for each in network.sensors] == [2, 9, 3]
    assert Network.from_dict(json.loads(json.dumps(network.to_dict()))) == network
    shared = Network.from_dict({"num_sensors": 3, "max_age": 3, "age_cost": [1, 1, 2]})
    assert [each.age_costs[-1] for each in shared.sensors] == [2, 2, 2]


def test_draws_follow_their_laws_independently():
    rate, success = Scenario(ranges=UNKNOWN).ranges
    keys = noise.sensor_keys([noise.root_key(0)], [0], 5_000)[0]
    assert stats.kstest(rate.draw(keys), stats.loguniform(0.05, 0.3).cdf).pvalue > 0.001
    assert stats.kstest(success.draw(keys), stats.uniform(0.4, 0.5).cdf).pvalue > 0.001
    others = [success.draw(keys), noise.starting_levels(keys, 15)]
    assert np.abs(np.corrcoef(rate.draw(keys), others)[0, 1:]).max() < 0.05


def test_the_nearest_paper_scenario_keeps_the_updates_and_the_requests():
    paper = Scenario(update_energy=2, energy_rate=0.3, num_users=3, age_cost="power:2").paper
    assert paper.is_paper
    assert (paper.battery_capacity, paper.mean_harvest) == (7, pytest.approx(0.15))
    assert paper.weight * paper.request_prob == pytest.approx(3 * 0.7)
    assert Scenario(age_cost=range(1, 49)).is_paper


def test_processes_that_hold_arrays_can_be_compared():
    @dataclass
    class Cycle:
        values: np.ndarray

        def start(self, rng):
            return 0

        def draw(self, rng, state, slots):
            return np.resize(self.values, slots), 0

    first, second = (Scenario(energy=Cycle(np.array([0.0, value]))) for value in (0.2, 0.4))
    assert len({first, second, Scenario(energy=first.energy)}) == 2
