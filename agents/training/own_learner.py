"""Running a user's `learner(make_env, steps, seed)`, for `train`, sweeps and the benchmark."""

import inspect
import pkgutil
import tempfile
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path

from eh_aoi_env.agents.learned import Learned
from eh_aoi_env.agents.training.env_maker import EnvMaker
from eh_aoi_env.agents.training.step_counter import SOLVERS, BudgetError, StepCounter
from eh_aoi_env.baselines import solver_calls
from eh_aoi_env.problem import Problem

OwnLearner = Callable[..., object]


def named_learner(name: str) -> OwnLearner:
    """The function that "module:function" names. Importing the module runs its code."""
    try:
        learner: OwnLearner = pkgutil.resolve_name(name)
    except Exception as error:
        raise ValueError(f"cannot import {name!r}: {type(error).__name__}: {error}") from error
    try:
        inspect.signature(learner).bind_partial(None, 0, 0)
    except TypeError:
        raise ValueError(f"{name} must be a function of (make_env, steps, seed)") from None
    return learner


@contextmanager
def counting(budget: int) -> Iterator[StepCounter]:
    """A new count of steps, which lasts as long as the `with` block."""
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        closing(StepCounter(Path(folder), budget)) as counter,
    ):
        yield counter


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
