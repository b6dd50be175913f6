"""`eh-aoi sweep`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from eh_aoi_env.experiments.terminal import (
    progress_bar,
)


def command(
    file: Annotated[Path, typer.Argument(help="A TOML file. See docs/sweeps.md.")],
    out: Annotated[Path | None, typer.Option(help="By default FILE's name with -results.")] = None,
    workers: Annotated[int | None, typer.Option(help="Local processes. By default all.")] = None,
    scheduler: Annotated[str | None, typer.Option(help="A Dask scheduler's address.")] = None,
) -> None:
    """Run scenarios × policies or recipes × seeds. Running it again does only what is missing."""
    from eh_aoi_env.experiments.sweep import run_sweep

    try:
        with progress_bar() as progress:
            result = run_sweep(file, out, workers=workers, scheduler=scheduler, progress=progress)
    except KeyboardInterrupt:
        print("Stopped. The same command continues from the finished cells.", file=sys.stderr)
        raise typer.Exit(130) from None
    print(
        f"{result.computed} cells computed, {result.reused} reused, {len(result.failures)} failed"
    )
    print(f"Wrote {result.folder / 'results.csv'} and {result.folder / 'results.png'}")
    for cell, reason in result.failures.items():
        print(f"failed: {cell}: {reason}", file=sys.stderr)
    if result.failures:
        raise typer.Exit(1)
