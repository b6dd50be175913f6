"""The bandit algorithms on arms that are no sensors, and on sensors with steep costs."""

from types import SimpleNamespace

import numpy as np
import pytest

from eh_aoi_env import Network, Scenario
from eh_aoi_env.baselines import solve
from eh_aoi_env.baselines.policies.index import priced_gains
from eh_aoi_env.baselines.policies.relax_truncate import mixed_gains
from eh_aoi_env.baselines.solvers.indices import whittle_indices
from eh_aoi_env.baselines.solvers.pricing import Bandit, lagrangian_bound
from eh_aoi_env.baselines.solvers.sensor_arms import _periodic_bound


class Bills:
    """In each slot one of these bills falls due, at random. A command cancels it."""

    can_occur = np.True_

    def __init__(self, *bills):
        self.bills, self.highest_price, self.size = np.array(bills, float), max(bills), len(bills)

    def solve(self, price):
        return SimpleNamespace(
            lower=np.minimum(self.bills, price).mean(),
            command_rate=(self.bills > price).mean(),
            gains=lambda: self.bills - price,
        )


def test_any_arm_gets_a_bound_indices_and_gain_tables():
    arms = [Bills(1, 2, 9, 12), Bills(0, 5)]
    bandit = Bandit(arms, np.array([0, 1, 1, 1, 1]), limit=1)
    # The one command a slot cancels the bills of 9 and 12, and a quarter of those of 5.
    priced = lagrangian_bound(bandit)
    assert (priced.bound, priced.price) == pytest.approx((3 / 4 + 1.5 * 5, 5))
    pairs = zip(whittle_indices(arms), priced_gains(bandit, priced.price), strict=True)
    for arm, (indices, gains) in zip(arms, pairs, strict=True):
        assert indices.is_indexable
        np.testing.assert_allclose([indices.table, gains], [arm.bills] * 2, atol=1e-9)
    tables, table_of = mixed_gains(bandit, priced)
    assert sum((tables[each] > 0).mean() for each in table_of) == 1


@pytest.fixture
def steep():
    ample = {"energy_rate": 1, "request_prob": 1, "success_prob": 1, "battery_capacity": 1}
    return Scenario(**ample, max_age=30, age_cost=3.0 ** np.arange(1, 31))


def test_steep_costs_keep_the_closed_form_index(steep):
    expected = np.arange(1, 30) * steep.age_costs[1:] - steep.age_costs[:-1].cumsum()
    table = solve("whittle", Network((steep, steep), 1)).table[0, 1, 0]
    np.testing.assert_allclose(table[:29], expected, rtol=1e-3)


def test_the_periodic_price_search_finds_a_price_far_under_the_highest_cost(steep):
    priced = _periodic_bound(Network((steep,) * 3, 1), False, limit=1)
    assert priced.bound == pytest.approx(3 + 9 + 27, rel=1e-3)  # The three take turns.
