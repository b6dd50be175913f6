"""Costs from an independent implementation of the paper."""

import pytest

from eh_aoi_env import Network, Scenario
from eh_aoi_env.baselines import exact_cost, lower_bound, solve, theta
from eh_aoi_env.baselines.solvers.block_mdp import post_update_values
from eh_aoi_env.baselines.solvers.simulation import simulate

# fmt: off
COLUMNS = ("theta", "ebsi-opt", "request-only", "pbsi-bound", "cn", "no", "oft", "greedy")
SINGLE = {  # (energy, λ, η, ξ)
    ("bernoulli", 0.12, 0.7, 0.7):
        (4.12483, 4.458281, 4.458281, 4.476744, 4.566968, 4.92668, 4.722904, 7.91465),
    ("bernoulli", 0.12, 0.7, 1):
        (2.992381, 3.068088, 3.068088, 3.075847, 3.17255, 3.075847, 3.219557, 5.52145),
    ("bernoulli", 0.12, 0.7, 0.4):
        (6.955952, 8.135863, 8.13613, 8.188362, 8.310279, 10.802143, 8.599166, 12.93765),
    ("bernoulli", 0.3, 0.7, 1):
        (1.280952, 1.31189, 1.31189, 1.313631, 1.342191, 1.313631, 1.353543, 2.033333),
    ("bernoulli", 0.3, 0.7, 0.4):
        (2.677381, 3.492932, 3.514497, 3.507229, 3.610345, 4.633457, 3.70204, 5.52145),
    ("poisson", 0.2, 0.7, 0.7):
        (2.482653, 2.776905, 2.776932, 2.788369, 2.846638, 3.031224, 2.98352, 4.971162),
    ("bernoulli", 0.5, 0.2, 0.4):
        (0.35, 0.639811, 1.670207, 0.641026, 1.670207, 1.670207, 0.669692, 1.670207),
}
NETWORKS = {  # (λ, K₀)
    (0.12, 8): {"maf": 848.4, "random-cn": 876.1, "wugc-cn": 740.2},
    (0.24, 12): {"maf": 515.9, "random-cn": 713.9, "wugc-cn": 500.9},
    (0.12, 24): {"maf": 695.1, "random-cn": 537.9, "wugc-cn": 537.6},
}
# fmt: on


@pytest.mark.parametrize("point", SINGLE, ids=str)
def test_single_sensor_costs(point):
    energy, rate, request, success = point
    scenario = Scenario(energy=energy, energy_rate=rate, request_prob=request, success_prob=success)
    names = ("ebsi-opt", "cn", "no", "oft", "greedy")
    policies = {name: solve(name, scenario) for name in names}
    policies["request-only"] = solve("ebsi-opt", scenario, request_only=True)
    ours = {name: exact_cost(scenario, table).cost for name, table in policies.items()}
    ours |= {"theta": theta(scenario), "pbsi-bound": lower_bound(scenario)}
    assert ours == pytest.approx(dict(zip(COLUMNS, SINGLE[point], strict=True)), rel=1e-5)


def test_cn_in_the_default_scenario():
    thresholds = [15, 15, 14, 14, 13, 12, 12, 12, 12, 12, 11, 11, 11, 11, 8]
    assert solve("cn", Scenario()).thresholds() == thresholds
    assert post_update_values(Scenario()).gain == pytest.approx(4.44032, abs=1e-5)


@pytest.mark.parametrize(
    ("energy", "rate", "max_age", "released"),
    [
        ("poisson", 0.5, 10, 7.805226),
        ("bernoulli", 0.5, 10, 7.781411),
        ("bernoulli", 0.12, 48, 34.75329),
    ],
)
def test_cn_breaks_its_ties_as_released(energy, rate, max_age, released):
    keywords = {"request_prob": 1, "success_prob": 0.1, "max_age": max_age}
    scenario = Scenario(energy=energy, energy_rate=rate, **keywords)
    assert exact_cost(scenario, solve("cn", scenario)).cost == pytest.approx(released, rel=1e-6)


def simulated(network, policy):
    return simulate(network, policy, episodes=4, slots=10_000, warmup=2_000)[:, 0].mean()


@pytest.mark.parametrize("point", NETWORKS, ids=str)
def test_network_costs(point):
    network = Network.from_dict({"energy_rate": point[0], "max_updates": point[1]})
    ours = {name: simulated(network, solve(name, network)) for name in NETWORKS[point]}
    assert ours == pytest.approx(NETWORKS[point], rel=0.01)


def test_omega_as_printed_starves_sensors():
    network = Network.from_dict({"energy_rate": 0.24})
    printed = solve("wugc-cn", network, printed_omega=True)
    # Sensors starve one by one, so the figure depends on the horizon: it is 13.9 over one episode.
    assert simulate(network, printed, episodes=12, slots=10_000)[:, 0].mean() / 100 > 2 * 5.01


@pytest.mark.parametrize(("limit", "per_sensor"), [(4, 13.98), (8, 7.12), (12, 5.28)])
def test_the_request_only_network_bound(limit, per_sensor):
    network = Network.from_dict({"max_updates": limit})
    assert lower_bound(network, request_only=True) / 100 == pytest.approx(per_sensor, abs=0.005)
