"""What the commands share: reading `--set`, making the environment, progress and printing."""

import ast
import json
import sys
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import gymnasium as gym
import typer
from rich import box
from rich.console import Console, JustifyMethod
from rich.progress import BarColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bar
from rich.table import Table
from rich.text import Text

from eh_aoi_env import checks

DEFAULT_ID = "EHAoI/SingleSensor-v0"
_SECONDS_PER_LOG_LINE = 15.0
Progress = Callable[[str, float], object]  # Takes a label, and the share of the work just done.


def key_values(pairs: list[str] | None, option: str) -> dict[str, Any]:
    """`key=value` pairs. A value is read as JSON or a Python literal, or else kept as text."""
    values = {}
    for pair in pairs or ():
        key, equals, text = pair.partition("=")
        if not equals or not key.strip():
            raise ValueError(f"{option} takes key=value, got {pair!r}")
        values[key.strip()] = _literal(text)
    return values


def _literal(text: str) -> object:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    for parse in (json.loads, ast.literal_eval):
        with suppress(ValueError, SyntaxError, RecursionError, TypeError):
            return parse(text)
    return text


def allow_local_modules() -> None:
    """Let "module:name" find a module in the current folder, after every installed one."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))


def make_env(env_id: str, keywords: dict[str, Any]) -> gym.Env[Any, Any]:
    """`gym.make`, with one-line errors. The ID may be prefixed by the module that registers it."""
    module, _, name = env_id.rpartition(":")
    if module:
        try:
            import_module(module)
        except ModuleNotFoundError as error:
            raise ValueError(f"cannot import {module!r} for {env_id}: {error}") from error
    ours = [key for key, spec in gym.registry.items() if "eh_aoi_env" in str(spec.entry_point)]
    if name not in gym.registry:
        checks.choice("environment", name, ours)
    if keywords.get("max_episode_steps", -1) != -1:
        checks.whole("max_episode_steps", keywords["max_episode_steps"])
    return gym.make(name, **keywords)


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """Draw a bar on standard error, or, where that is no terminal, write a line now and then."""
    console = Console(stderr=True)
    label = TextColumn("{task.description}", markup=False)
    columns = (label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    is_done = threading.Event()
    with Bar(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("", total=1.0)

        def log() -> None:
            while not is_done.wait(_SECONDS_PER_LOG_LINE):
                (now,) = bar.tasks
                print(f"{now.percentage:3.0f}% {now.description}", file=sys.stderr, flush=True)

        if not console.is_terminal:  # By the clock, since a solver may say nothing for long.
            threading.Thread(target=log, daemon=True).start()
        try:
            yield lambda description, share: bar.update(
                task, description=description, advance=share
            )
        finally:
            is_done.set()


@contextmanager
def resumable() -> Iterator[Progress]:
    """A progress bar, for work that Ctrl-C stops and the same command continues."""
    try:
        with progress_bar() as progress:
            yield progress
    except KeyboardInterrupt:
        print("Stopped. The same command continues from what is finished.", file=sys.stderr)
        raise typer.Exit(130) from None


def report_failures(failures: dict[str, str]) -> None:
    """Print each reason, and exit with status 1 if there is any."""
    for job, reason in failures.items():
        print(f"failed: {job}: {reason}", file=sys.stderr)
    if failures:
        raise typer.Exit(1)


def show(*parts: object) -> None:
    """Print with Rich, 120 columns wide where the output is no terminal."""
    console = Console()
    console.width = console.width if console.is_terminal else 120
    console.print(*parts)


def show_table(
    headings: Sequence[str],
    rows: Iterable[Sequence[str]],
    notes: Sequence[str] = (),
    sections: Collection[int] = (),
    *,
    labels: int = 1,
    ruled: bool = False,
) -> None:
    """Print a table, and then its notes and an empty line.

    Args:
        sections: The numbers of the rows that are set in bold.
        labels: How many columns are set to the left. The rest are set to the right.
        ruled: Whether to leave space between the rows.
    """
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, show_lines=ruled)
    for place, heading in enumerate(headings):
        justify: JustifyMethod = "left" if place < labels else "right"
        table.add_column(Text(heading), justify=justify, overflow="fold")
    for number, row in enumerate(rows):
        table.add_row(*map(Text, row), style="bold" if number in sections else None)
    show(table, Text("".join(f"\n{note}" for note in notes) + "\n" * bool(notes)))
