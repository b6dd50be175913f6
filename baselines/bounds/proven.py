"""The proven bounds for sensors whose models are finite, alone or in a network."""

import math

import numpy as np

from eh_aoi_env import checks
from eh_aoi_env.arrays import Floats
from eh_aoi_env.baselines.policies.pbsi_opt import from_relaxation, relaxed_decisions
from eh_aoi_env.baselines.solvers import joint
from eh_aoi_env.baselines.solvers.congestion import congestion_bound, is_congested
from eh_aoi_env.baselines.solvers.exact import exact_cost
from eh_aoi_env.baselines.solvers.failure_signals import signalled_bounds
from eh_aoi_env.baselines.solvers.genie import genie_problem, has_genie_problem
from eh_aoi_env.baselines.solvers.mode_signals import signal_steps, signalled_problem
from eh_aoi_env.baselines.solvers.periodic import solve_periodic, work_of
from eh_aoi_env.baselines.solvers.relaxation import quick_bound, relaxed, solve_relaxation
from eh_aoi_env.baselines.solvers.sensor_arms import network_bound
from eh_aoi_env.baselines.solvers.sky_prices import by_mode, sky_prices
from eh_aoi_env.network import Network
from eh_aoi_env.pomdp.sensor import model_of
from eh_aoi_env.scenario import Scenario

TIGHT = 0.002
_ENOUGH = 4 * [0.005] + 4 * [0.015]  # The optimality gap that is not worth each further round.
_FINEST_GRAIN = 256
_FINE_WORK = 1.8e8  # States in a day, for all the kinds of a network.


def has_genie_bound(sensor: Scenario) -> bool:
    """Whether the genie-aided problem is that of the sensor's true distribution."""
    return (model := model_of(sensor)).is_exact and has_genie_problem(model)


def sensor_bound(scenario: Scenario, sees_battery: bool, request_only: bool) -> float:
    """The least that a policy can average, with pBSI or, if `sees_battery`, fully observed.

    It starts from the genie-aided optimum, and reveals less while a known policy's cost is far
    above that. The default sensor needs no more than the first.
    """
    if not has_genie_bound(scenario):  # It has a clock, a rounded model or too many states.
        return generous_bound(scenario, request_only=request_only)
    model = model_of(scenario)
    if sees_battery or request_only:
        problem = genie_problem(model, horizon=1 if sees_battery else None)
        return solve_relaxation(problem, request_only=request_only).lower
    plain = relaxed(model)
    bound, cost = plain.lower, _a_policys_cost(scenario, plain.lower * (1 + TIGHT))
    if steps := signal_steps(model):  # The energy has hidden modes.
        return max(bound, quick_bound(signalled_problem(model, steps), plain))
    if model.states == model.capacity + 1 and model.update_energy == 1:
        if cost <= bound * (1 + TIGHT):  # The plain relaxation is the easier to verify.
            return bound
        problem = genie_problem(model, hide_losses=True)
        bound = max(bound, solve_relaxation(problem, start=plain).lower)
    rounds = signalled_bounds(model, plain)
    for enough in _ENOUGH:
        if cost == math.inf or cost <= bound * (1 + enough):
            break
        bound = max(bound, next(rounds, 0.0))
    return bound


def proven_network_bound(network: Network, sees_battery: bool, request_only: bool) -> float:
    """The highest of the bounds that apply. docs/networks.md has their arguments."""
    priced = network_bound(network, sees_battery=sees_battery, request_only=request_only)
    if not all(map(has_genie_bound, network.kinds)):
        # One sensor's reports can tell of another's sky, so only fully observed bounds hold.
        return _fully_observed_bound(network, priced.price, request_only)
    if network.is_iid and network.max_updates < len(network) and joint.is_quick(network):
        return max(priced.bound, joint.solve_joint(network, joint.QUICK_WORK).lower)
    if is_congested(network):
        return max(priced.bound, congestion_bound(network, sees_battery))
    return priced.bound


def _fully_observed_bound(network: Network, price: float, request_only: bool) -> float:
    """The Lagrangian of the sensors' generous bounds, at the sky's prices or else at `price`."""
    prices, kinds, bounds = sky_prices(network, request_only), len(network.kinds), []
    for kind in network.kinds:
        paid = price if prices is None else by_mode(prices, model_of(kind))
        bounds.append(generous_bound(kind, paid, request_only=request_only, kinds=kinds))
    mean_price = price if prices is None else prices.mean()
    return float(np.bincount(network.kind_of) @ bounds - mean_price * network.max_updates)


def generous_bound(
    scenario: Scenario, price: float | Floats = 0.0, *, request_only: bool = False, kinds: int = 1
) -> float:
    """The fully observed optimum with every harvest rounded up, at the finest affordable grain.

    The work is shared among `kinds` such solves.
    """
    rough = model_of(scenario)
    solution = solve_periodic(rough, price=price, request_only=request_only)
    if rough.is_exact:
        return solution.lower
    by_grain = work_of(rough) / rough.grain * max(1, 288 / rough.phases)
    grain = max(min(int(_FINE_WORK / (kinds * by_grain)), _FINEST_GRAIN), rough.grain)
    model = model_of(scenario, grain=grain, generous=True)
    return solve_periodic(
        model, price=price, request_only=request_only, start=solution, tolerance=1e-3
    ).lower


def _a_policys_cost(scenario: Scenario, enough: float) -> float:
    """An exact cost that is at most `enough` or near the optimum, or infinity if none is known."""
    if not scenario.is_iid:
        return math.inf
    try:
        cost = exact_cost(scenario, relaxed_decisions(scenario)).cost
        return cost if cost <= enough else exact_cost(scenario, from_relaxation(scenario)).cost
    except checks.TooLargeError:
        return math.inf
