"""The training loop: checkpoints, the learning curve, TensorBoard, Ctrl-C and resuming."""

import inspect
import random
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from eh_aoi_env import checks, files, folders
from eh_aoi_env.agents.learned import Learned
from eh_aoi_env.agents.scoring.compat.layers import bare_problem
from eh_aoi_env.agents.scoring.evaluation import evaluate
from eh_aoi_env.agents.scoring.report import Report
from eh_aoi_env.agents.scoring.stalls import StallWarning
from eh_aoi_env.agents.training.own_learner import OwnLearner, run_learner
from eh_aoi_env.agents.training.recipes import function_of, recipe_for, settings_for
from eh_aoi_env.agents.training.recipes.learner import training_seed
from eh_aoi_env.agents.training.runs import (
    AGENT_FILE,
    MODEL_FILES,
    RUN_FILE,
    Run,
    TrainedAgent,
    with_trace_files,
)
from eh_aoi_env.agents.training.step_counter import counting
from eh_aoi_env.problem import Problem

CHECKPOINTS = 20
Progress = Callable[[Run, int], object]
# Adds an agent that has taken some steps to the learning curve, and calls what saves it.
_Checkpoint = Callable[[object, int, Callable[[], None]], None]
_OUTPUT = ("curve.csv", "tensorboard/")  # Besides run.json and the model.


def train(
    recipe: str,
    env: object,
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
    task, folder = bare_problem(env, "Training"), Path(folder)
    recipe = recipe_for(recipe, task)
    chosen = settings_for(recipe, task, settings or {})
    seed = checks.whole("seed", seed, 0, 2**32 - 1)
    checkpoints = checks.whole("checkpoints", checkpoints)
    keywords = with_trace_files(task.to_dict(), lambda name: Path(name).expanduser())
    run = Run(recipe, chosen, seed, keywords)
    run.task = task  # Its trace is read already, and the file may be on another machine.
    with folders.claim(folder, "train", _OUTPUT) as output:
        _check_no_other_run(output)
        run.write(folder)
        try:
            return _continue(run, output, checkpoints, progress)
        except Exception:
            if not run.model_file:  # There is nothing to resume.
                (folder / RUN_FILE).unlink()
            raise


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
        elif run.finished:
            return run.agent(folder)
        return _continue(run, output, CHECKPOINTS, progress)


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
    run: Run, output: folders.OutputFolder, checkpoints: int, progress: Progress
) -> TrainedAgent | Learned:
    """Train from the run's last checkpoint, or from the start if it has none."""
    folder, last = output.path, time.perf_counter()

    def checkpoint(agent: object, steps: int, save: Callable[[], None]) -> None:
        nonlocal last
        try:
            report = curve_score(agent, run.task)
            run.curve = [point for point in run.curve if point["steps"] < steps]
            run.curve.append({"steps": steps, "cost": report.cost, "ci95": report.ci95})
        finally:  # The model is saved even if it cannot be scored.
            now = time.perf_counter()
            run.seconds, last = run.seconds + now - last, now
            save()
        with skipped_on(PermissionError, ValueError), output.writing() as draft:
            files.write_csv(draft / "curve.csv", run.curve)  # run.json has the curve too.
        log(steps, report)
        progress(run, steps)

    with _tensorboard(folder / "tensorboard") as log:
        if function := function_of(run.recipe):
            return _call_learner(function, run, folder, checkpoints, checkpoint)
        return _step_recipe(run, folder, checkpoints, checkpoint, progress)


def _step_recipe(
    run: Run, folder: Path, checkpoints: int, checkpoint: _Checkpoint, progress: Progress
) -> TrainedAgent:
    """A tuned recipe asks after every slot whether to go on, so Ctrl-C can wait for it."""
    learner = run.learner(folder if run.model_file else None)
    agent, total = TrainedAgent(learner, run.task), run.settings["steps"]
    if learner.steps >= total:
        return agent
    interval, next_report, save = total / checkpoints, 0.0, partial(run.save, folder, learner)

    def keep_going() -> bool:
        nonlocal next_report
        if learner.steps // interval > run.steps // interval and learner.steps < total:
            with skipped_on(PermissionError):  # The next checkpoint saves the model.
                checkpoint(agent, learner.steps, save)
        if time.perf_counter() > next_report:
            next_report = time.perf_counter() + 0.1
            progress(run, learner.steps)
        return not interrupted.is_set()

    with _deferred_interrupt() as interrupted:
        checkpoint(agent, learner.steps, save)
        learner.learn(folder / "tensorboard", keep_going)
        checkpoint(agent, learner.steps, save)
    if interrupted.is_set():
        raise KeyboardInterrupt
    return agent


def _call_learner(
    learner: OwnLearner, run: Run, folder: Path, checkpoints: int, checkpoint: _Checkpoint
) -> Learned:
    """A learner function keeps its own loop, and offers checkpoints when it likes."""
    settings = dict(run.settings)
    if run.model_file and "resume" in inspect.signature(learner).parameters:
        settings["resume"] = run.agent(folder)
    elif run.finished:
        raise ValueError(f"{run.recipe} cannot go on from its agent: it has no parameter resume")
    elif run.model_file:
        warnings.warn(f"{run.recipe} has no parameter resume, so it starts again", stacklevel=4)
        run.steps, run.seconds, run.curve, run.privileged = 0, 0.0, [], []

    def save(learned: Learned, is_last: bool) -> None:
        run.privileged = counter.marks  # After scoring, since an agent may read its environment.
        try:
            learned.write(folder / AGENT_FILE)
        except Exception as error:  # Pickling can raise anything.
            warnings.warn(f"the agent could not be saved: {error}", stacklevel=2)
        else:
            run.model_file, run.steps, run.finished = AGENT_FILE, counter.spent, is_last
        run.write(folder)

    def offer(learned: Learned, is_last: bool = False) -> None:
        checkpoint(learned, counter.spent, partial(save, learned, is_last))

    with counting(settings.pop("steps")) as counter:
        counter.spend(run.steps)
        for mark in run.privileged:
            counter.mark(mark)
        number = 1 + random.Random(training_seed(run.seed, run.steps)).getrandbits(60)
        learned = run_learner(
            learner, run.task, counter, number, run.seed, offer, checkpoints, settings
        )
        offer(learned, is_last=True)
    return run.marked(learned)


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
    writer = None  # It makes its folder, so it waits for the first score.

    def log(steps: int, report: Report) -> None:
        nonlocal writer
        if find_spec("tensorboard") is None:
            return
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.summary.writer.event_file_writer import EventFileWriter

        writer = writer or stack.enter_context(closing(EventFileWriter(str(folder))))
        event = Event(wall_time=time.time(), step=steps)
        for name in ("cost", "gap", "command_rate", "wasted_rate", "overflow_rate"):
            if getattr(report, name) is not None:
                event.summary.value.add(tag=f"eh_aoi/{name}", simple_value=getattr(report, name))
        writer.add_event(event)
        writer.flush()

    with ExitStack() as stack:
        yield log
