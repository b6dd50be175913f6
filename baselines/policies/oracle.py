"""oracle: the fully observed optimum, which sees the battery and every hidden mode."""

import numpy as np

from eh_aoi_env.baselines.belief_policy import Planner
from eh_aoi_env.baselines.solvers.exact import is_exact
from eh_aoi_env.baselines.solvers.genie import genie_problem
from eh_aoi_env.baselines.solvers.periodic import solve_periodic
from eh_aoi_env.baselines.solvers.relaxation import solve_relaxation
from eh_aoi_env.baselines.solvers.stopping import horizon_for, terminal_values
from eh_aoi_env.baselines.table import Table
from eh_aoi_env.caching import cached, cached_few
from eh_aoi_env.pomdp.candidates import hypotheses
from eh_aoi_env.pomdp.sensor import has_finite_model, mixing, model_of
from eh_aoi_env.scenario import Scenario


def oracle(scenario: Scenario, *, request_only: bool = False) -> Table | Planner:
    """The optimal policy. Where harvests leave fractions, it counts them in eighths of a unit.

    With `request_only` it never commands without a request. That needs whole units.
    """
    if not has_finite_model(scenario):
        raise ValueError(
            "oracle needs i.i.d., Markov or solar processes, and no ranges: no observation shows "
            "their draws, so only compare can run it there"
        )
    if is_exact(scenario):
        return fully_observed_table(scenario, request_only)
    if request_only:
        raise ValueError("oracle takes request_only only where harvests are whole units")
    return _by_fractions(scenario)


@cached
def fully_observed_table(scenario: Scenario, request_only: bool) -> Table:
    """The optimum as a table, for a scenario whose costs are exact."""
    model = model_of(scenario)
    problem = genie_problem(mixing(model, rate=1e-7), horizon=1)
    solution = solve_relaxation(problem, request_only=request_only)
    saving = np.outer(model.arrives, model.stale - model.age_costs[0])
    counts = np.arange(model.request_pmf.shape[1])[:, None, None, None]
    # At [requests, request mode, state, age − 1].
    command = solution.advantage[:, 0].transpose(1, 2, 0) + counts * saving > 0
    command[0] &= not request_only
    command[:, :, ~model.sends] = False  # Only rounding could favour a command with no answer.
    # And only a tie could favour waiting for good on a full battery, if commands are free.
    is_full = (model.battery == model.capacity) & ((model.arrives > 0) | ~model.arrives.any())
    is_possible = model.request_pmf.T > 0
    if not (model.command_cost or command[is_possible][:, is_full, -1].any()):
        command[1:, :, is_full, -1] = True
    modes = (len(model.request_start), model.modes // model.channel_modes, model.channel_modes)
    rows = command.reshape(len(counts), -1, len(model.stale)).astype(np.float64)
    return Table(rows, model.capacity + 1, "true", modes)


@cached_few
def _by_fractions(scenario: Scenario) -> Planner:
    model = mixing(model_of(scenario))
    horizon = horizon_for([model], longest=1)
    tables = terminal_values(model, solve_periodic(model), 0.0, horizon)
    alone = np.zeros(1, np.int64)
    return Planner((hypotheses(scenario, True),), (tables,), alone, 1, model.channel_modes)
