"""`eh-aoi sweep`, and what `eh-aoi bench` shares with it."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from eh_aoi_env.experiments.terminal import progress_bar

Workers = Annotated[int | None, typer.Option(help="Local processes. By default all.")]
Scheduler = Annotated[str | None, typer.Option(help="A Dask scheduler's address.")]


def command(
    file: Annotated[Path, typer.Argument(help="A TOML file. See docs/sweeps.md.")],
    out: Annotated[Path | None, typer.Option(help="By default FILE's name with -results.")] = None,
    policies: Annotated[
        list[str] | None,
        typer.Option(
            "--policy",
            metavar="NAME,...",
            help="A further reference policy, or your own as module:function. Repeatable.",
        ),
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Run scenarios × policies or recipes × seeds. Running it again does only what is missing."""
    from eh_aoi_env.experiments.sweep import run_sweep

    with resumable() as progress:
        result = run_sweep(
            file,
            out,
            policies=listed(policies),
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    print(
        f"{result.computed} cells computed, {result.reused} reused, {len(result.failures)} failed"
    )
    print(f"Wrote {result.folder / 'results.csv'} and {result.folder / 'results.png'}")
    report_failures(result.failures)


def listed(options: list[str] | None) -> list[str]:
    """The names in a repeated option whose values may hold commas."""
    return [name.strip() for given in options or () for name in given.split(",")]


@contextmanager
def resumable() -> Iterator[Callable[[str, float], None]]:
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
