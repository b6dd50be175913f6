"""The training loop: checkpoints, the learning curve, TensorBoard, Ctrl-C and resuming."""

import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from eh_aoi_env import checks, files, folders
from eh_aoi_env.agents.scoring.compat.layers import take_apart
from eh_aoi_env.agents.scoring.evaluation import evaluate
from eh_aoi_env.agents.scoring.report import Report
from eh_aoi_env.agents.scoring.stalls import StallWarning
from eh_aoi_env.agents.training.recipes import checked_settings
from eh_aoi_env.agents.training.recipes.learner import Learner
from eh_aoi_env.agents.training.runs import MODEL_FILES, RUN_FILE, Run, TrainedAgent
from eh_aoi_env.task import Task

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
) -> TrainedAgent:
    """Train with a recipe, save the run in `folder`, and return the last model.

    Ctrl-C saves a checkpoint and then raises `KeyboardInterrupt`. `resume` continues from it.

    Args:
        recipe: A recipe's name, such as "ppo". `eh-aoi list` shows them all.
        env: An environment or its ID, without wrappers: the recipe brings its own.
        folder: Where to save the run. It may hold other files, but no other run.
        seed: Seeds the environments and the learner.
        settings: Changes to the recipe's hyperparameters, such as `{"steps": 1e6}`.
        checkpoints: How many times the run is saved, and scored for its learning curve.
        progress: Called now and then with the run so far and the number of steps done.

    Returns:
        The trained agent, which acts on the environment's own observations.
    """
    setup, folder = take_apart(env), Path(folder)
    if setup.is_wrapped:
        raise ValueError("recipes bring their own wrappers: pass the environment without yours")
    task = setup.task
    chosen = checked_settings(recipe, task, settings or {})
    seed, checkpoints = (
        checks.whole("seed", seed, 0, 2**32 - 1),
        checks.whole("checkpoints", checkpoints),
    )
    run = Run(recipe, asdict(chosen), seed, _with_absolute_paths(task.to_dict()))
    run.task = task  # Its trace is read already, and the file may be on another machine.
    with folders.claim(folder, "train", _OUTPUT) as output:
        _check_no_other_run(output)
        run.write(folder)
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
) -> TrainedAgent:
    """Continue a saved run from its last checkpoint.

    Settings that were edited in `run.json` are applied, or refused if the model cannot take them.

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
        learner = run.learner(folder if run.model_file else None)
        return _continue(run, learner, output, CHECKPOINTS, progress)


def curve_score(agent: object, task: Task) -> Report:
    """A quick score for a learning curve, on episodes that no final score uses by default."""
    episodes = max(64 // len(task.network), 4)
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
    started, interval = time.perf_counter() - run.seconds, total / checkpoints
    next_report = 0.0

    def checkpoint() -> None:
        try:
            report = curve_score(agent, agent.task)
            run.curve = [point for point in run.curve if point["steps"] < learner.steps]
            run.curve.append({"steps": learner.steps, "cost": report.cost, "ci95": report.ci95})
        finally:  # The model is saved even if it cannot be scored.
            run.seconds = time.perf_counter() - started
            run.save(folder, learner)
        with skipped_on(PermissionError, ValueError), output.writing() as draft:
            files.write_csv(draft / "curve.csv", run.curve)  # run.json has the curve too.
        log(learner.steps, report)
        progress(run, learner.steps)

    def keep_going() -> bool:
        nonlocal next_report
        if learner.steps // interval > run.steps // interval and learner.steps < total:
            with skipped_on(PermissionError):  # The next checkpoint saves the model.
                checkpoint()
        if time.perf_counter() > next_report:
            next_report = time.perf_counter() + 0.1
            progress(run, learner.steps)
        return not interrupted.is_set()

    with _deferred_interrupt() as interrupted, _tensorboard(folder / "tensorboard") as log:
        checkpoint()
        learner.learn(folder / "tensorboard", keep_going)
        checkpoint()
    if interrupted.is_set():
        raise KeyboardInterrupt
    return agent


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
