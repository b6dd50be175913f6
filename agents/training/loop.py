"""The training loop: checkpoints, the learning curve, TensorBoard, Ctrl-C and resuming."""

import inspect
import random
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from eh_aoi_env import checks, files, folders
from eh_aoi_env.agents.learned import Learned
from eh_aoi_env.agents.scoring.compat.layers import bare_problem, take_apart
from eh_aoi_env.agents.scoring.evaluation import evaluate
from eh_aoi_env.agents.scoring.report import Report
from eh_aoi_env.agents.scoring.stalls import StallWarning
from eh_aoi_env.agents.training.own_learner import OwnLearner, counting, run_learner
from eh_aoi_env.agents.training.recipes import function_of, recipe_for, settings_for
from eh_aoi_env.agents.training.recipes.learner import Learner, training_seed
from eh_aoi_env.agents.training.runs import AGENT_FILE, MODEL_FILES, RUN_FILE, Run, TrainedAgent
from eh_aoi_env.problem import Problem

CHECKPOINTS = 20
Progress = Callable[[Run, int], object]
_OUTPUT = ("curve.csv", "tensorboard/")  # Besides run.json and the model.


def train(
    recipe: str,
    env: Any,
    folder: files.PathLike,
    *,
    seed: int = 0,
    settings: Mapping[str, object] | None = None,
    checkpoints: int = CHECKPOINTS,
    progress: Progress = lambda run, steps: None,
) -> TrainedAgent | Learned:
    """Train with a recipe or your own learner, save the run in `folder`, and return the last model.

    Ctrl-C saves a checkpoint and then raises `KeyboardInterrupt`. `resume` continues from it.

    Args:
        recipe: A recipe's name, such as "ppo-learnable", or "module:function" for a
            `learner(make_env, steps, seed)` of your own. `eh-aoi list` shows the recipes.
        env: An environment or its ID, without wrappers: the recipe brings its own.
        folder: Where to save the run. It may hold other files, but no other run.
        seed: Seeds the environments and the learner.
        settings: Changes to the recipe's hyperparameters, such as `{"steps": 1e6}`.
        checkpoints: How many times the run is saved, and scored for its learning curve.
        progress: Called now and then with the run so far and the number of steps done.

    Returns:
        The trained agent, which `evaluate` and `compare` take with the bare environment.
    """
    setup, folder = take_apart(env), Path(folder)
    if setup.is_built_in and setup.is_wrapped:
        raise ValueError("recipes bring their own wrappers: pass the environment without yours")
    task = bare_problem(setup, "Training")
    recipe = recipe_for(recipe, task)
    chosen = settings_for(recipe, task, settings or {})
    seed, checkpoints = (
        checks.whole("seed", seed, 0, 2**32 - 1),
        checks.whole("checkpoints", checkpoints),
    )
    run = Run(recipe, chosen, seed, _with_absolute_paths(task.to_dict()))
    run.task = task  # Its trace is read already, and the file may be on another machine.
    with folders.claim(folder, "train", _OUTPUT) as output:
        _check_no_other_run(output)
        run.write(folder)
        if function := function_of(recipe):
            return _call(function, run, output, checkpoints, progress)
        started = time.perf_counter()
        try:
            learner = run.learner(None)
        except Exception:
            (folder / RUN_FILE).unlink()
            raise
        run.seconds = time.perf_counter() - started
        return _continue(run, learner, output, checkpoints, progress)


def resume(
    folder: files.PathLike,
    *,
    steps: float | None = None,
    progress: Progress = lambda run, steps: None,
) -> TrainedAgent | Learned:
    """Continue a saved run from its last checkpoint.

    Settings that were edited in `run.json` are applied, or refused if the model cannot take them.
    Your own learner gets its last checkpoint as `resume`, and the steps that are left. If it has no
    such parameter, an unfinished run starts again.

    Args:
        folder: The run's folder, as `train` left it.
        steps: The total to reach, counting the steps already done. By default the planned total.
        progress: As in `train`.

    Returns:
        The trained agent.
    """
    folder = Path(folder)
    Run.read(folder)  # Nothing is locked, or made, unless it is a run.
    with folders.claim(folder, "train", _OUTPUT) as output:
        run = Run.read(folder)
        if not run.model_file:
            output.check(MODEL_FILES)
        if steps is not None:
            run.settings["steps"] = checks.whole("steps", steps, low=run.steps + 1)
        if function := function_of(run.recipe):
            if run.finished and steps is None:
                return run.agent(folder)
            return _call(function, run, output, CHECKPOINTS, progress)
        learner = run.learner(folder if run.model_file else None)
        return _continue(run, learner, output, CHECKPOINTS, progress)


def curve_score(agent: object, task: Problem) -> Report:
    """A quick score for a learning curve, on episodes that no final score uses by default."""
    episodes = max(64 // task.num_sensors, 4)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StallWarning)  # Early policies often stall.
        return evaluate(agent, task, seed=2**31, episodes=episodes, slots=2_000, warmup=500)


@contextmanager
def skipped_on(*errors: type[Exception]) -> Iterator[None]:
    """Turn a failure to write into a warning. Windows cannot replace a file that is open."""
    try:
        yield
    except errors as error:
        warnings.warn(f"a file of the run was not updated: {error}", stacklevel=3)


def _check_no_other_run(output: folders.OutputFolder) -> None:
    """Refuse to replace a model. A run that died before its first checkpoint has none."""
    has_model = None
    with suppress(ValueError):
        has_model = bool(Run.read(output.path).model_file)
    if has_model:
        raise ValueError(
            f"{output.path} is not empty: resume its {RUN_FILE}, or choose another folder"
        )
    output.check((RUN_FILE, *MODEL_FILES) if has_model is None else MODEL_FILES)


def _continue(
    run: Run, learner: Learner, output: folders.OutputFolder, checkpoints: int, progress: Progress
) -> TrainedAgent:
    folder = output.path
    agent, total = TrainedAgent(learner, run.task), run.settings["steps"]
    if learner.steps >= total:
        return agent
    interval, next_report = total / checkpoints, 0.0

    def checkpoint() -> None:
        record(agent, learner.steps, lambda: run.save(folder, learner))

    def keep_going() -> bool:
        nonlocal next_report
        if learner.steps // interval > run.steps // interval and learner.steps < total:
            with skipped_on(PermissionError):  # The next checkpoint saves the model.
                checkpoint()
        if time.perf_counter() > next_report:
            next_report = time.perf_counter() + 0.1
            progress(run, learner.steps)
        return not interrupted.is_set()

    with _deferred_interrupt() as interrupted, _recording(run, output, progress) as record:
        checkpoint()
        learner.learn(folder / "tensorboard", keep_going)
        checkpoint()
    if interrupted.is_set():
        raise KeyboardInterrupt
    return agent


def _call(
    learner: OwnLearner,
    run: Run,
    output: folders.OutputFolder,
    checkpoints: int,
    progress: Progress,
) -> Learned:
    """As `_continue`, for a function that keeps its own loop and offers checkpoints."""
    folder, settings = output.path, dict(run.settings)
    if run.model_file and "resume" in inspect.signature(learner).parameters:
        settings["resume"] = run.agent(folder)
    elif run.finished:
        raise ValueError(f"{run.recipe} cannot go on from its agent: it has no parameter resume")
    elif run.model_file:
        warnings.warn(f"{run.recipe} has no parameter resume, so it starts again", stacklevel=3)
        run.steps, run.seconds, run.curve, run.privileged = 0, 0.0, [], []

    def checkpoint(learned: Learned, is_last: bool = False) -> None:
        def save() -> None:
            run.privileged = counter.marks  # Last, since an agent may read its environment.
            try:
                learned.write(folder / AGENT_FILE)
            except Exception as error:  # Pickling can raise anything.
                warnings.warn(f"the agent could not be saved: {error}", stacklevel=2)
            else:
                run.model_file, run.steps, run.finished = AGENT_FILE, counter.spent, is_last
            run.write(folder)

        record(learned, counter.spent, save)

    with counting(settings.pop("steps")) as counter, _recording(run, output, progress) as record:
        counter.spend(run.steps)
        for mark in run.privileged:
            counter.mark(mark)
        number = 1 + random.Random(training_seed(run.seed, run.steps)).getrandbits(60)
        learned = run_learner(
            learner, run.task, counter, number, run.seed, checkpoint, checkpoints, settings
        )
        checkpoint(learned, is_last=True)
    return run.marked(learned)


@contextmanager
def _recording(
    run: Run, output: folders.OutputFolder, progress: Progress
) -> Iterator[Callable[[object, int, Callable[[], None]], None]]:
    """A function that adds an agent to the learning curve, and then has it saved."""
    started = time.perf_counter() - run.seconds

    def record(agent: object, steps: int, save: Callable[[], None]) -> None:
        try:
            report = curve_score(agent, run.task)
            run.curve = [point for point in run.curve if point["steps"] < steps]
            run.curve.append({"steps": steps, "cost": report.cost, "ci95": report.ci95})
        finally:  # The model is saved even if it cannot be scored.
            run.seconds = time.perf_counter() - started
            save()
        with skipped_on(PermissionError, ValueError), output.writing() as draft:
            files.write_csv(draft / "curve.csv", run.curve)  # run.json has the curve too.
        log(steps, report)
        progress(run, steps)

    with _tensorboard(output.path / "tensorboard") as log:
        yield record


def _with_absolute_paths(keywords: dict[str, Any]) -> dict[str, Any]:
    """The keywords with trace files named so that the run opens from any folder."""

    def absolute(path: Any) -> Any:
        if isinstance(path, list):
            return list(map(absolute, path))
        return path and str(Path(path).expanduser().resolve())

    return {
        key: absolute(value) if key == "trace_file" else value for key, value in keywords.items()
    }


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C into an event, so that learning stops between updates."""
    interrupted = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield interrupted
        return

    def note(*_: object) -> None:
        interrupted.set()
        signal.signal(signal.SIGINT, previous)

    previous = signal.signal(signal.SIGINT, note)
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, previous)


@contextmanager
def _tensorboard(folder: Path) -> Iterator[Callable[[int, Report], None]]:
    """A logger of scores. It does nothing if TensorBoard, part of the sb3 extra, is missing."""
    if find_spec("tensorboard") is None:
        yield lambda steps, report: None
        return
    from tensorboard.compat.proto.event_pb2 import Event
    from tensorboard.summary.writer.event_file_writer import EventFileWriter

    writer = EventFileWriter(str(folder))

    def log(steps: int, report: Report) -> None:
        event = Event(wall_time=time.time(), step=steps)
        for name in ("cost", "gap", "command_rate", "wasted_rate", "overflow_rate"):
            if getattr(report, name) is not None:
                event.summary.value.add(tag=f"eh_aoi/{name}", simple_value=getattr(report, name))
        writer.add_event(event)
        writer.flush()

    try:
        yield log
    finally:
        writer.close()
