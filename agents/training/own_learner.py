"""Running a user's `learner(make_env, steps, seed)`, for `train`, sweeps and the benchmark."""

import inspect
import traceback
from collections.abc import Callable, Collection, Mapping
from pathlib import Path

from eh_aoi_env import checks
from eh_aoi_env.agents.learned import Learned
from eh_aoi_env.agents.training.env_maker import EnvMaker
from eh_aoi_env.agents.training.step_counter import SOLVERS, BudgetError, StepCounter
from eh_aoi_env.baselines import solver_calls
from eh_aoi_env.problem import Problem

OwnLearner = Callable[..., object]


def check_learner(name: str, learner: OwnLearner, settings: Collection[str] = ()) -> None:
    """Refuse a learner that cannot be called with `make_env`, `steps`, `seed` and `settings`."""
    try:
        signature = inspect.signature(learner)
        parameters = list(signature.parameters.values())
        if not any(each.kind is each.VAR_KEYWORD for each in parameters):
            own = [each.name for each in parameters[3:] if each.name != "resume"]
            checks.keywords(settings, ("steps", *own), f"setting of {name}")
        signature.bind("make_env", "steps", "seed", **dict.fromkeys({*settings} - {"steps"}))
    except TypeError as error:
        raise ValueError(f"cannot call {name}(make_env, steps, seed): {error}") from None


def run_learner(
    learner: OwnLearner,
    problem: Problem,
    counter: StepCounter,
    run_number: int,
    seed: int,
    at_checkpoint: Callable[[Learned], object],
    checkpoints: int = 8,
    settings: Mapping[str, object] | None = None,
) -> Learned:
    """Call `learner` with what is left of the counter's budget. The counter keeps its marks.

    Args:
        run_number: From 1 to 2**62. Runs with different numbers meet different sample paths.
        seed: What the learner is given.
        at_checkpoint: Is given the first agent that is offered in each of `checkpoints` equal
            parts of the budget.
        settings: Further keywords for the learner.
    """
    calls = solver_calls.count

    def mark_solvers() -> None:
        if solver_calls.count > calls:
            counter.mark(SOLVERS)

    def offered(agent: Learned) -> None:
        nonlocal calls
        mark_solvers()
        at_checkpoint(agent)
        calls = solver_calls.count  # Scoring's calls are not the learner's.

    make_env = EnvMaker(problem, counter, run_number, offered, checkpoints)
    try:
        result = learner(make_env, make_env.steps_left, seed, **settings or {})
    except Exception as error:
        if counter.has_refused and isinstance(error, EOFError | ConnectionError):
            raise BudgetError(f"a subprocess went beyond {counter.budget:,} steps") from error
        package = str(getattr(learner, "__module__", "")).partition(".")[0]
        for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
            if frame.f_globals.get("__name__", "").partition(".")[0] == package != "eh_aoi_env":
                error.add_note(f"({Path(frame.f_code.co_filename).name}, line {line})")
                break
        raise
    mark_solvers()
    return Learned.of(result)
