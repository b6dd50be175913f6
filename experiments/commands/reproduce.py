"""`eh-aoi reproduce`."""

from pathlib import Path
from typing import Annotated

import typer

from eh_aoi_env.experiments.terminal import progress_bar, show_table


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
    rows = [(claim.text, claim.measured, "yes" if claim.holds else "NO") for claim in claims]
    show_table(["The paper's claim", "Measured", "Holds"], rows, labels=3, ruled=True)
