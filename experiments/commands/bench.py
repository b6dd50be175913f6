"""`eh-aoi bench`."""

import re
from pathlib import Path
from typing import Annotated

import typer

from eh_aoi_env.experiments.arguments import Scheduler, Workers, listed
from eh_aoi_env.experiments.terminal import report_failures, resumable, show_table


def command(
    learner: Annotated[
        str | None,
        typer.Argument(help="A recipe, or module:function. Leave it out to combine results."),
    ] = None,
    out: Annotated[Path | None, typer.Option(help="By default runs/bench-LEARNER.")] = None,
    suite: Annotated[
        int | None,
        typer.Option(help="By default that of --beside or of what --out holds, else the newest."),
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Small budgets, to try a learner.")
    ] = False,
    seeds: Annotated[
        int | None, typer.Option(help="How many. By default 5, or 2 if quick.")
    ] = None,
    tasks: Annotated[
        list[str] | None, typer.Option("--task", help="Only these tasks, such as saving,bursts.")
    ] = None,
    name: Annotated[str | None, typer.Option(help="What the report calls the learner.")] = None,
    beside: Annotated[
        list[Path] | None,
        typer.Option("--beside", help="Another learner's folder or results.json. Repeatable."),
    ] = None,
    shipped: Annotated[
        bool, typer.Option(help="Show our results, and take our references and bounds.")
    ] = True,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Train a learner on the benchmark's tasks, and compare it with CN and the best policy."""
    from eh_aoi_env.experiments.benchmark import page, run_benchmark, tables

    stem = "bench" if learner is None else "bench-" + re.sub(r"[^\w.-]", "-", learner)
    with resumable() as progress:
        result = run_benchmark(
            learner,
            out or Path("runs", stem + "-quick" * quick),
            suite=suite,
            name=name,
            seeds=seeds,
            tasks=listed(tasks),
            quick=quick,
            beside=beside or (),
            shipped=shipped,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    for content in tables.headline(result.standings):
        show_table(*content)
    if learner is not None:
        print(f"{result.computed} runs done, {result.reused} reused, {len(result.failures)} failed")
    print(f"Wrote {result.folder / page.PAGE_FILE}")
    report_failures(result.failures)
