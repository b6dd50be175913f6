"""Where the built-in sensor and systems part ways. Nothing above this file tells them apart."""

from collections.abc import Callable

import numpy as np

from eh_aoi_env.arrays import Observations
from eh_aoi_env.baselines import catalog, solver_calls
from eh_aoi_env.baselines.bounds import strongest
from eh_aoi_env.baselines.interface import Baselines, Policy
from eh_aoi_env.baselines.sensor import SensorBaselines
from eh_aoi_env.baselines.solvers import exact
from eh_aoi_env.baselines.solvers import problem as matrices
from eh_aoi_env.baselines.systems.baselines import SystemBaselines
from eh_aoi_env.baselines.systems.mdp import mdp_of
from eh_aoi_env.baselines.table import Table
from eh_aoi_env.network import Network
from eh_aoi_env.problem import Problem
from eh_aoi_env.scenario import Scenario
from eh_aoi_env.systems.enumeration import tables_of
from eh_aoi_env.systems.problem import SystemProblem
from eh_aoi_env.systems.system import System, flattened


def baselines_of(problem: Problem) -> Baselines:
    """The bound, reference policies and exact costs of `problem`."""
    return (SystemBaselines if isinstance(problem, SystemProblem) else SensorBaselines)(problem)


def solve(name: str, scenario: Scenario | Network | System, **options: object) -> Policy:
    """A reference policy, which `evaluate` scores. `reference_agent` gives one with `predict`.

    Args:
        name: One of the policies that `eh-aoi list` gives. One that assumes i.i.d. processes is
            solved for `scenario.iid`, and the paper's formulas are applied to `scenario.paper`.
        scenario: One built-in sensor, a network of them, or a system.
        options: Those of `reference_agent`.
    """
    solver_calls.note()
    if not isinstance(scenario, System):
        return catalog.solve(name, scenario, **options)
    return baselines_of(_of(scenario).view_for(name)).solve(name, **options)[0]


def lower_bound(
    scenario: Scenario | Network | System,
    observation: str = "pbsi",
    *,
    request_only: bool = False,
    seconds: float | None = None,
) -> float | None:
    """A long-run cost that provably no policy with this observation can beat.

    Args:
        scenario: One built-in sensor, a network of them, or a system.
        observation: "ebsi" and "state" get the fully observed optimum. Any other holds nothing
            that the history of pBSI, or of a system's `observe`, does not.
        request_only: For the built-in sensor, whether to cover only policies that never command
            without a request.
        seconds: For a partially observed system, about how long to tighten the bound. By default
            the work is fixed, so that every machine gives the same.

    Returns:
        The bound, or `None` under `ranges`, a trace or a user's own process. There it is a mean
        over the scored episodes, which `evaluate` reports.

    Raises:
        TooLargeError: If the scenario is beyond the solvers' size limits.
    """
    solver_calls.note()
    if isinstance(scenario, System):
        return _of(scenario).lower_bound(observation in ("ebsi", "state"), seconds)
    return strongest.lower_bound(scenario, observation, request_only=request_only)


def exact_cost(
    scenario: Scenario | System, table: Table | Policy | Callable[[Observations], int]
) -> exact.ExactCost:
    """A memoryless policy's long-run averages per slot, with no simulation.

    Args:
        scenario: One built-in sensor with i.i.d. or Markov processes, or a system.
        table: What `solve` or `tabulate` gave. For a system it may also be a function from one
            observation to an action.

    Returns:
        The `cost` and `command_rate`, and for the built-in sensor more rates and the ages.

    Raises:
        ValueError: For any other scenario, or fractions of a unit. `evaluate` simulates those.
        TooLargeError: Beyond the solvers' size limits.
    """
    solver_calls.note()
    if not isinstance(scenario, System):
        return exact.exact_cost(scenario, table)  # type: ignore[arg-type]
    baselines = _of(scenario, getattr(table, "observation", "observed"))
    if callable(rule := table):
        table = baselines.tabulate(lambda seen: np.array([rule(each) for each in seen]), None)
    if (found := baselines.exact(table)) is None:
        raise ValueError("a policy with memory has no exact cost: use evaluate")
    return found


def all_seen_problem(scenario: Scenario | System) -> matrices.AllSeenProblem:
    """The fully observed MDP that `oracle` solves, as sparse matrices for any other solver.

    Args:
        scenario: One built-in sensor with i.i.d. or Markov processes, or a system.

    Returns:
        `transitions`, a (states, states) matrix for each action; `costs`, shaped (states, actions);
        and `states`, a record array with each state's fields.

    Raises:
        ValueError: For any other scenario, or harvests that are not simple fractions of a unit.
        TooLargeError: If the matrices are beyond the size limits.
    """
    solver_calls.note()
    if not isinstance(scenario, System):
        return matrices.all_seen_problem(scenario)
    mdp, tables, count = mdp_of(scenario), tables_of(scenario), scenario.num_actions
    states = np.rec.fromarrays(list(tables.seen(True).T), names=list(flattened(tables.states[0])))  # type: ignore[call-overload]
    return matrices.AllSeenProblem(
        tuple(mdp.moves[a::count] for a in range(count)), mdp.costs.copy(), states
    )


def _of(system: System, observation: str = "observed") -> SystemBaselines:
    keywords = {"system": system, "observation": observation}
    return SystemBaselines(SystemProblem.from_dict(keywords, network=False))
