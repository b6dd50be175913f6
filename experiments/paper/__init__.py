"""The paper's results figures, their numbers, and a check of its claims."""

from dataclasses import asdict
from pathlib import Path

from eh_aoi_env import checks, files, folders
from eh_aoi_env.experiments.paper import figures, results
from eh_aoi_env.experiments.paper.claims import Claim, check_claims
from eh_aoi_env.experiments.paper.results import FULL, QUICK, Scale
from eh_aoi_env.experiments.terminal import Progress

__all__ = ["FULL", "QUICK", "Claim", "Scale", "reproduce"]

_FIGURES = ("cn-structure", *(f"gaps-{energy}" for energy in results.CHANNELS), "networks")
_FILES = [f"{name}.{kind}" for name in _FIGURES for kind in ("csv", "png", "pdf")]


def reproduce(
    folder: files.PathLike,
    scale: Scale = QUICK,
    *,
    seed: int = 0,
    progress: Progress = lambda label, share: None,
) -> list[Claim]:
    """Compute and draw the paper's results figures, and check its claims against them.

    Args:
        folder: Gets each figure as PNG, PDF and CSV, and claims.csv.
        scale: How much to simulate: `QUICK`, `FULL` as in the paper, or a `Scale` of your own.
        seed: Seeds the networks' simulation. The costs of single sensors are exact.
        progress: Called with a label and the share of the work just done.

    Returns:
        Each claim, with what was measured and whether it holds.
    """
    seed = checks.whole("seed", seed, low=0)
    simulated = scale.episodes / (scale.episodes + 20)  # The networks' share of the work.

    def part(weight: float) -> Progress:
        return lambda label, share: progress(label, share * weight)

    with folders.claim(Path(folder), "reproduce", [*_FILES, "claims.csv"]) as claimed:

        def write(name: str, rows: list[results.Row], draw: figures.Draw) -> list[results.Row]:
            with claimed.writing() as draft:
                files.write_csv(draft / f"{name}.csv", rows)
                draw(rows, [draft / f"{name}.png", draft / f"{name}.pdf"])
            return rows

        structure = write("cn-structure", results.structure(), figures.draw_structure)
        grids = {}
        for energy in results.CHANNELS:
            rows = results.gaps(energy, scale, part((1 - simulated) / 2))
            grids[energy] = write(f"gaps-{energy}", rows, figures.draw_gaps)
        rows = results.networks(scale, seed, part(simulated))
        claims = check_claims(structure, grids, write("networks", rows, figures.draw_networks))
        with claimed.writing() as draft:
            files.write_csv(draft / "claims.csv", [asdict(claim) for claim in claims])
    return claims
