"""The paper's results figures, their numbers, and a check of its claims."""

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from eh_aoi_env import checks, files
from eh_aoi_env.experiments.paper import figures, results
from eh_aoi_env.experiments.paper.claims import Claim, check_claims
from eh_aoi_env.experiments.paper.results import FULL, QUICK, Scale

__all__ = ["FULL", "QUICK", "Claim", "Scale", "reproduce"]


def reproduce(
    folder: files.PathLike,
    scale: Scale = QUICK,
    *,
    seed: int = 0,
    progress: Callable[[str, float], Any] = lambda label, share: None,
) -> list[Claim]:
    """Write each figure to `folder` as PNG, PDF and CSV, and the claims as CSV."""
    folder, seed = Path(folder), checks.whole("seed", seed, low=0)
    folder.mkdir(parents=True, exist_ok=True)
    simulated_share = scale.episodes / (scale.episodes + 20)

    def targets(name: str, rows: list[results.Row]) -> tuple[Path, Path]:
        files.write_csv(folder / f"{name}.csv", rows)
        return folder / f"{name}.png", folder / f"{name}.pdf"

    structure = results.structure()
    figures.draw_structure(structure, targets("cn-structure", structure))
    grids = {}
    for energy in results.CHANNELS:
        grids[energy] = rows = results.gaps(
            energy, scale, lambda label, share: progress(label, share * (1 - simulated_share) / 2)
        )
        figures.draw_gaps(rows, targets(f"gaps-{energy}", rows))
    networks = results.networks(
        scale, seed, lambda label, share: progress(label, share * simulated_share)
    )
    figures.draw_networks(networks, targets("networks", networks))

    claims = check_claims(structure, grids, networks)
    files.write_csv(folder / "claims.csv", [asdict(claim) for claim in claims])
    return claims
