"""`eh-aoi sweep`."""

from pathlib import Path
from typing import Annotated

import typer

from eh_aoi_env.experiments.arguments import Policies, Scheduler, Workers, listed
from eh_aoi_env.experiments.terminal import report_failures, resumable, show_table

_MOST_PRINTED = 60  # Scenarios.


def command(
    file: Annotated[Path, typer.Argument(help="A TOML file. See docs/sweeps.md.")],
    out: Annotated[Path | None, typer.Option(help="By default FILE's name with -results.")] = None,
    policies: Policies = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Run scenarios × policies or recipes × seeds. Running it again does only what is missing."""
    from eh_aoi_env.experiments.sweep import run_sweep
    from eh_aoi_env.experiments.sweep.summary import Summary

    with resumable() as progress:
        result = run_sweep(
            file,
            out,
            policies=listed(policies),
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    headings, rows, notes, _ = Summary(result.rows).table()
    if len(rows) > _MOST_PRINTED:
        notes.append(f"These are the first {_MOST_PRINTED} of {len(rows):,} scenarios.")
    show_table(headings, rows[:_MOST_PRINTED], notes)
    print(
        f"{result.computed} cells computed, {result.reused} reused, {len(result.failures)} failed"
    )
    print(f"Wrote {result.folder / 'results.csv'} and {result.folder / 'results.png'}")
    report_failures(result.failures)
