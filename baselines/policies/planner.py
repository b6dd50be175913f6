"""planner: the best policy that we can build from the true model and the observations so far.

It keeps the posterior of the battery, the modes and any values drawn from `ranges`, and commands
when that beats every plan that waits. In a network, commands carry the prices of the bound, and the
highest gains take the places. A process that is no finite chain gets a fitted one.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from eh_aoi_env import checks
from eh_aoi_env.arrays import Floats
from eh_aoi_env.baselines.belief_policy import Planner, TracePart
from eh_aoi_env.baselines.policies.bidding import bidding
from eh_aoi_env.baselines.policies.index import index_policy
from eh_aoi_env.baselines.policies.pbsi_opt import pbsi_opt
from eh_aoi_env.baselines.scheduler import Scheduler
from eh_aoi_env.baselines.solvers.congestion import is_congested
from eh_aoi_env.baselines.solvers.genie import genie_problem, has_genie_problem
from eh_aoi_env.baselines.solvers.periodic import Periodic, solve_periodic
from eh_aoi_env.baselines.solvers.relaxation import Relaxed, solve_relaxation
from eh_aoi_env.baselines.solvers.sensor_arms import network_bound
from eh_aoi_env.baselines.solvers.sky_prices import by_mode, sky_prices
from eh_aoi_env.baselines.solvers.stopping import TerminalValues, horizon_for, terminal_values
from eh_aoi_env.baselines.table import Table
from eh_aoi_env.caching import cached_few
from eh_aoi_env.network import Network
from eh_aoi_env.pomdp.candidates import candidates, hypotheses
from eh_aoi_env.pomdp.chains import has_clock, is_finite
from eh_aoi_env.pomdp.sensor import mixing, model_of
from eh_aoi_env.processes.measured import span_of
from eh_aoi_env.scenario import Scenario

HORIZON, NETWORK_HORIZON = 40, 16
SAME_SPAN_NOTE = "fitted on the span of the trace that it is scored on"


def planner(
    scenario: Scenario | Network, *, clock: bool = True, fit_span: Sequence[float] | None = None
) -> Planner | Table | Scheduler:
    """The planner. Where everything is i.i.d. it is `pbsi-opt`, `index` or `bidding`.

    Args:
        clock: Whether it may read the hour, where the energy has a clock.
        fit_span: The part of a trace to fit its model on, in place of the scenario's `trace_span`.
    """
    network = Network.of(scenario)
    if fit_span is not None:
        if not spans_of(network):
            raise ValueError("fit_span is for scenarios with a trace")
        span: dict[str, Any] = {"trace_span": tuple(fit_span), "trace_days": None}
        network = network.changed(lambda kind: replace(kind, **span) if _is_trace(kind) else kind)
    if not scenario.is_iid:
        return _planner(network, checks.flag("clock", clock))
    if isinstance(scenario, Scenario):
        return pbsi_opt(scenario)
    return bidding(network) if is_congested(network) else index_policy(network)


def caveats(scenario: Scenario | Network, clock: bool) -> tuple[str, ...]:
    """What a reader should know of the model that the planner has for `scenario`."""
    kinds, notes = Network.of(scenario).kinds, []
    if not clock and any(has_clock(kind.processes.energy) for kind in kinds):
        notes.append("it cannot see the hour: time_of_day=True makes it stronger")
    if not all(is_finite(p) for kind in kinds if not _is_trace(kind) for p in kind.processes):
        notes.append("its model is fitted to samples of the process")
    return tuple(notes)


def spans_of(scenario: Scenario | Network) -> tuple[TracePart, ...]:
    """The parts of traces that `scenario` replays."""
    spans = []
    for kind in filter(_is_trace, Network.of(scenario).kinds):
        source = np.array(kind.trace).tobytes()
        if kind.trace_file is not None:
            source = Path(kind.trace_file).expanduser().read_bytes()
        low, high = span_of(kind)
        spans.append((hashlib.sha256(source).hexdigest()[:16], low, high))
    return tuple(dict.fromkeys(spans))


def has_seen(policy: Planner, scenario: Scenario | Network) -> bool:
    """Whether `policy` was fitted on any part of a trace that `scenario` replays."""
    return bool(policy.fitted_on) and any(
        trace == other and max(low, first) < min(high, last)
        for other, first, last in spans_of(scenario)
        for trace, low, high in policy.fitted_on
    )


def _is_trace(sensor: Scenario) -> bool:
    return sensor.trace is not None or sensor.trace_file is not None


@cached_few
def _planner(network: Network, clock: bool) -> Planner:
    longest = HORIZON if len(network) == 1 else NETWORK_HORIZON
    horizons = []
    for kind in network.kinds:
        models = candidates(kind, clock)[0]
        is_calm = models[0].phases > 1 and models[0].channel_modes == 1  # Planning adds nothing.
        horizons.append(horizon_for(models, 1 if is_calm else longest, len(network.kinds)))
    price = network_bound(network).price if network.max_updates < len(network) else 0.0
    prices = sky_prices(network, False) if clock else None
    filters = tuple(hypotheses(kind, clock) for kind in network.kinds)
    tables = tuple(
        _terminal_values(kind, clock, price, prices, horizon)
        for kind, horizon in zip(network.kinds, horizons, strict=True)
    )
    return Planner(filters, tables, network.kind_of, network.max_updates, 0, spans_of(network))


def _terminal_values(
    sensor: Scenario, clock: bool, price: float, prices: Floats | None, horizon: int
) -> TerminalValues:
    """The candidates' tables side by side. Each solution starts from its neighbour's.

    The sky's `prices`, if there are any, take the place of `price`.
    """
    tables: list[TerminalValues] = []
    relaxed: Relaxed | None = None
    periodic: Periodic | None = None
    solution: Relaxed | Periodic
    for model in map(mixing, candidates(sensor, clock)[0]):
        paid = price if prices is None else by_mode(prices, model)
        if has_genie_problem(model):
            solution = relaxed = solve_relaxation(genie_problem(model), price=price, start=relaxed)
        else:
            solution = periodic = solve_periodic(model, price=paid, start=periodic)
        tables.append(terminal_values(model, solution, paid, horizon))
    nominal = model_of(sensor, clock)
    return tables[0]._replace(
        values=np.concatenate([each.values for each in tables], axis=2),
        arrives=np.concatenate([each.arrives for each in tables], axis=1),
        request_start=nominal.request_start,
        request_transitions=nominal.request_transitions,
        request_pmf=nominal.request_pmf,
    )
