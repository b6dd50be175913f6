"""`eh-aoi reproduce`."""

from pathlib import Path
from typing import Annotated

import typer
from rich import box
from rich.console import Console
from rich.table import Table

from eh_aoi_env.experiments.terminal import progress_bar


def command(
    out: Annotated[Path, typer.Option(help="The folder for the figures.")] = Path("figures"),
    full: Annotated[bool, typer.Option("--full", help="The paper's 1,000 episodes.")] = False,
    seed: Annotated[int, typer.Option(help="Seeds the networks' simulation.")] = 0,
) -> None:
    """Draw every results figure of the paper, and check its claims."""
    from eh_aoi_env.experiments import paper

    with progress_bar() as progress:
        scale = paper.FULL if full else paper.QUICK
        claims = paper.reproduce(out, scale, seed=seed, progress=progress)
    print(f"Wrote the figures and their numbers to {out}\n")
    table = Table("The paper's claim", "Measured", "Holds", box=box.SIMPLE_HEAD, show_lines=True)
    for claim in claims:
        table.add_row(claim.text, claim.measured, "yes" if claim.holds else "NO")
    Console().print(table)
