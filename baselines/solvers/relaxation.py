"""The optimum of a genie-aided problem, in which a command costs `price` more.

**Problem.** The state is (node, slots since it was revealed, age, request mode). See `genie`.

**Method.** Policy iteration over the few regeneration states that every cycle must pass: just after
a delivery, and at a saturated age just after a failure or a free reveal. Between them the states
form no cycle, so one backward sweep optimises all the decisions.

**Stopping rule.** The sweep improves none of their values by more than `TOLERANCE` times the cost.

**Guarantee.** Take any trial cost g and values h of the regeneration states, and let the sweep
return h + r. A slot passes at most two of them, so no policy averages less than g + 2 min(r, 0).
`lower` is that number less an allowance for rounding, so it holds however far the iteration got.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from eh_aoi_env.arrays import Floats, Ints
from eh_aoi_env.baselines.solvers.anderson import accelerated_bound
from eh_aoi_env.baselines.solvers.common import ConvergenceError
from eh_aoi_env.baselines.solvers.genie import GenieProblem, genie_problem
from eh_aoi_env.baselines.solvers.relaxation_kernels import follow, sweep
from eh_aoi_env.baselines.solvers.semi_markov import RESTART, relative_values
from eh_aoi_env.caching import cached_few
from eh_aoi_env.pomdp.sensor import Model

TOLERANCE = 1e-9
MAX_ITERATIONS = 1_000
_QUICK_TOLERANCE, _QUICK_SWEEPS = 2e-5, 120
_REGENERATION = ([0, -1, -1], [1, 1, 0])  # Where `Relaxed.values` has those states.
_WORK_PER_CALL = 3e9  # Ctrl-C gets its turn between calls.


@dataclass(frozen=True, eq=False)
class Relaxed:
    """A solution. Costs include the weight and the price.

    Attributes:
        lower: No policy has a lower average cost.
        cost, command_rate: The long-run averages of the policy found.
        advantage: By how much a command beats waiting in a slot without a request, after all that
            it costs, at [age − 1, slots since the reveal, request mode, node]. It means nothing
            where the slots exceed the age.
        values: The relative values at [age − 1, slots since the reveal, request mode, node], for 0
            slots and for 1.
    """

    problem: GenieProblem
    request_only: bool
    lower: float
    cost: float
    command_rate: float
    advantage: Floats
    values: Floats

    @property
    def regeneration_values(self) -> Floats:
        """The `values` at [a delivery, a failure or a free reveal, request mode, node]."""
        return self.values[_REGENERATION]

    @property
    def cycle(self) -> float:
        """Roughly the slots between deliveries."""
        rate = self.command_rate * float(self.problem.arrives.max())
        return 1 / max(rate, 1 / len(self.problem.stale))

    def gains(self, ages: int = 0) -> Floats:
        """The `gain_table` of this solution."""
        gains = gain_table(self.problem, self.advantage, ages)
        if self.request_only:
            gains[0] = -1.0
        return gains

    def uses(self) -> Floats:
        """The long-run commands per slot, by row of `problem.failed`."""
        starts = _regeneration_states(self.problem)
        uses = np.zeros((len(starts), self.problem.arrives.size))
        min_requests = int(self.request_only)
        moves, totals = _followed(self.problem, 0.0, min_requests, self.advantage, starts, uses)
        visits = relative_values(moves, np.column_stack([totals[:, 0], np.eye(len(starts))]))[0]
        return np.asarray(visits[1:].clip(0) @ uses)

    def layers(self) -> Iterator[tuple[Floats, Floats]]:
        """The values after a decision and at it, as `Periodic.layers` gives them."""
        after = self.problem.request_transitions @ self.values[:, 1]
        return itertools.repeat((after.T, self.values[:, 0].T))


def gain_table(problem: GenieProblem, advantage: Floats, ages: int = 0) -> Floats:
    """For an i.i.d. sensor, the advantages as a `Table` lays them out: (requests, rows, ages).

    Each of the first `capacity` rows stands for a reveal as old as the age. The others count the
    slots since a failure that may have met an empty battery, which stands for the reveal of an
    empty one. `ages` can carry the table on beyond the maximum age.
    """
    (tail, horizon), levels = advantage.shape[:2], problem.capacity
    column, since_failure = np.arange(max(tail, ages)), np.arange(1, max(horizon, 2))
    node = np.append(np.arange(levels), 0 * since_failure)[:, None]
    slots = np.minimum(np.append(np.full(levels, len(column)), since_failure)[:, None], column + 1)
    slots[levels:, -1] = since_failure
    slots, column = np.minimum(slots, horizon - 1), np.minimum(column, tail - 1)
    saving = problem.arrives[slots, node] * (problem.stale[column] - problem.fresh)
    counts = np.arange(problem.request_pmf.shape[1])
    return np.asarray(advantage[column, slots, 0, node] + np.multiply.outer(counts, saving))


@cached_few
def relaxed(model: Model) -> Relaxed:
    """The solution at the full truncation horizon and no price, which bounds and policies share."""
    return solve_relaxation(genie_problem(model))


def solve_relaxation(
    problem: GenieProblem,
    *,
    price: float = 0.0,
    request_only: bool = False,
    start: Relaxed | None = None,
) -> Relaxed:
    """Solve the problem. `start`, the solution of a like problem, saves iterations."""
    ages, (horizon, nodes) = len(problem.stale), problem.arrives.shape
    modes = len(problem.request_pmf)
    advantage = np.full((ages, horizon, modes, nodes), -np.inf)
    if start is None:
        advantage[min(problem.typical_age, ages - 1) :] = -1e-300  # Any saving tips it.
    else:
        known = start.advantage.take(np.arange(horizon), 1, mode="clip")
        advantage[..., : known.shape[3]] = known
        # A node that `start` lacks gets the mean advantage of the states that it may be.
        if len(lacking := problem.beliefs[len(start.problem.beliefs) :]):
            by_state = known[..., : lacking.shape[1]].clip(-1e300)
            advantage[..., known.shape[3] :] = by_state @ lacking.T
    starts = _regeneration_states(problem)
    no_uses = np.empty((len(starts), 0))
    fee, min_requests = float(price) + problem.command_cost, int(request_only)
    trial, values = np.zeros(3 * modes * nodes), np.zeros((ages, 2, modes, nodes))

    for _ in range(MAX_ITERATIONS):
        moves, totals = _followed(problem, fee, min_requests, advantage, starts, no_uses)
        (_, cost, command_rate), relative = relative_values(moves, totals)
        # With this, the policy's own residual is `RESTART` times each state's value. That margin
        # covers the rounding at the costliest states, so steep costs do not lower the bound.
        trial[starts] = relative = (1 - RESTART) * relative
        sweep(problem, fee, min_requests, cost, trial, advantage, values)
        residual = values[_REGENERATION].flat[starts] - relative
        scale = np.abs(relative) - relative.min() + abs(cost) * totals[:, 0].max()
        rounding = 8 * np.finfo(float).eps * np.sqrt(ages + horizon) * scale
        if (residual - RESTART * relative + rounding).min() >= -TOLERANCE * cost:
            lower = max(float(cost + 2 * min((residual - rounding).min(), 0.0)), 0.0)
            figures = (lower, float(cost), float(command_rate))
            return Relaxed(problem, request_only, *figures, advantage, values)
    raise ConvergenceError(f"policy iteration did not converge in {MAX_ITERATIONS} iterations")


def quick_bound(problem: GenieProblem, plain: Relaxed) -> float:
    """Nearly `solve_relaxation`'s `lower`, for a problem that adds many beliefs to `plain`'s.

    Evaluating a policy then costs as much as dozens of sweeps, so it is only the fallback.
    """
    starts, known = _regeneration_states(problem), plain.regeneration_values
    trial = np.concatenate([known, known @ problem.beliefs.T], axis=2)
    ages, layer = len(problem.stale), trial.shape[1:]
    advantage, values = np.empty((ages, len(problem.arrives), *layer)), np.empty((ages, 2, *layer))

    def swept(own: Floats, cost: float) -> Floats:
        trial.flat[starts] = own
        sweep(problem, problem.command_cost, 0, cost, trial.ravel(), advantage, values)
        return values[_REGENERATION].ravel()[starts]

    lower, has_converged = accelerated_bound(
        swept,
        trial.ravel()[starts],
        plain.cost,
        deliveries=int(np.searchsorted(starts, trial[0].size)) or len(starts),
        cycle=plain.cycle,
        highest_cost=problem.stale[-1] * problem.request_pmf.shape[1] + problem.command_cost,
        tolerance=_QUICK_TOLERANCE * plain.cost,
        max_sweeps=_QUICK_SWEEPS,
    )
    return lower if has_converged else solve_relaxation(problem, start=plain).lower


def _regeneration_states(problem: GenieProblem) -> Ints:
    """Those that can occur, as flat indices into (how it came about, request mode, node)."""
    can_occur = np.zeros((3, len(problem.request_pmf), problem.arrives.shape[1]), dtype=np.bool_)
    for group, matrix in enumerate((problem.delivered, problem.failed, problem.truncated)):
        can_occur[group][:, matrix.targets] = True
    return np.flatnonzero(can_occur)


def _followed(
    problem: GenieProblem,
    fee: float,
    min_requests: int,
    advantage: Floats,
    starts: Ints,
    uses: Floats,
) -> tuple[Floats, Floats]:
    """The moves between regeneration states, and the slots, cost and commands of each visit."""
    exits, totals = np.zeros((len(starts), 3 * advantage[0, 0].size)), np.zeros((len(starts), 3))
    per_call = int(_WORK_PER_CALL // (advantage.size * advantage.shape[3])) + 1
    for first in range(0, len(starts), per_call):
        at = slice(first, first + per_call)
        follow(problem, fee, min_requests, advantage, starts[at], exits[at], totals[at], uses[at])
    return exits[:, starts], totals
