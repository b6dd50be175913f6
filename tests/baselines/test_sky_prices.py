"""The bound of a network under one sky, against the joint optimum of tiny networks."""

import itertools

import gymnasium as gym
import numpy as np
import pytest

from eh_aoi_env import Network, Scenario
from eh_aoi_env.baselines import lower_bound
from eh_aoi_env.baselines.bounds.proven import generous_bound
from eh_aoi_env.baselines.solvers.periodic import slots_of, solve_periodic
from eh_aoi_env.baselines.solvers.sensor_arms import network_bound
from eh_aoi_env.baselines.solvers.sky_prices import play_day, sky_prices
from eh_aoi_env.observations import COLUMNS
from eh_aoi_env.pomdp.sensor import model_of

TINY = {"energy": "solar", "slot_seconds": 7_200, "battery_capacity": 1, "max_age": 4}
GRAIN = 16


def joint_optimum(network):
    """Of two fully observed sensors with one command, if harvests are rounded down.

    The true sensors have at least that energy, so some policy costs no more.
    """
    sky, cells, ages = network.sensors[0].processes.energy.sky, np.arange(GRAIN + 1), np.arange(4)
    older = np.minimum(ages + 1, 3)

    def decided(values, sensor, asked, commands):
        """Play the decision of the sensor whose (cell, age) are the first two axes."""
        result = values[:, older] + asked * (older + 1)[:, None, None]
        if commands:
            result[-1] = (1 - sensor.success_prob) * result[0]
            result[-1] += sensor.success_prob * (values[0, 0] + asked)
        return result.transpose(2, 3, 0, 1)

    first, second = network.sensors
    light = np.array([each.processes.energy.sun.by_slot() for each in network.sensors]).T
    values = np.zeros((3, *2 * (GRAIN + 1, 4)))
    for _ in range(8):
        before = values
        for sun in light[::-1]:
            ahead, values = np.tensordot(sky.transitions, values, 1), np.zeros_like(values)
            for mode, asked in itertools.product(range(3), itertools.product((0, 1), repeat=2)):
                one, two = (
                    np.minimum(cells + int(s * sky.values[mode] * GRAIN), GRAIN) for s in sun
                )
                charged = ahead[mode][one][:, :, two]
                options = [
                    decided(decided(charged, first, asked[0], who == 1), second, asked[1], who == 2)
                    for who in range(3)
                ]
                probs = np.array([first.request_prob, second.request_prob])
                values[mode] += np.where(asked, probs, 1 - probs).prod() * np.min(options, axis=0)
    return (values - before).max() / len(light)


@pytest.mark.parametrize("rates", [2.0, [1.5, 4.0]], ids=str)
def test_the_bound_lies_between_that_of_one_price_and_the_joint_optimum(rates):
    network = Network.from_dict(TINY | {"num_sensors": 2, "max_updates": 1, "energy_rate": rates})
    price = network_bound(network).price
    one_price = sum(generous_bound(each, price) for each in network.sensors) - price
    assert 1.05 * one_price < lower_bound(network) <= joint_optimum(network)


@pytest.mark.parametrize("request_only", [False, True])
def test_the_commands_are_the_slope_of_the_cost_in_the_price(request_only):
    keywords = {"requests": "bursty", "channel": "gilbert-elliott", "num_users": 2}
    model = model_of(Scenario(**TINY, **keywords, energy_rate=0.6, command_cost=0.2), grain=2)
    prices, direction = np.random.default_rng(0).random((2, *model.lowest.shape))
    solved, moved = (
        solve_periodic(model, price=each, request_only=request_only, tolerance=1e-11)
        for each in (prices, prices + 1e-5 * direction)
    )
    mass = np.full(solved.values.shape, 1 / solved.values.size)
    for _ in range(200):
        commands = play_day(slots_of(model, prices, request_only), solved.values.copy(), mass)
    slope = (commands * np.tile(direction, 2)).sum() / model.phases
    assert slope == pytest.approx((moved.cost - solved.cost) / 1e-5, rel=1e-3)


def test_unlike_sensors_share_the_sky_and_its_states_are_equally_common():
    keywords = {"num_sensors": 2, "max_updates": 1, "energy_rate": [0.1, 2.0]}
    env = gym.make("EHAoI/Network-v0", **TINY, **keywords, observation="state")
    env.reset(seed=0)
    column = list(COLUMNS["state"]).index("energy_mode")
    skies = [env.step(np.zeros(2, np.int8))[0].reshape(2, -1)[:, column] for _ in range(50)]
    assert {tuple(each) for each in skies} == {(0, 0), (1, 1), (2, 2)}
    assert model_of(env.unwrapped.scenario.sensors[0]).start == pytest.approx([1 / 3] * 3)


@pytest.mark.parametrize("other", [{"slot_seconds": 3_600}, {"energy": "bernoulli"}], ids=str)
def test_sensors_that_do_not_share_a_clock_keep_one_price(other):
    keywords = TINY | other
    if "energy" in other:
        del keywords["slot_seconds"]
    assert sky_prices(Network((Scenario(**TINY), Scenario(**keywords)), 1), False) is None
