"""`eh-aoi plot`."""

from pathlib import Path
from typing import Annotated

import typer

from eh_aoi_env.experiments.arguments import EnvId, Keywords, Models, Policies, env_and_models


def command(
    env_id: EnvId = None,
    keywords: Keywords = None,
    models: Models = None,
    policies: Policies = None,
    hour: Annotated[float, typer.Option(help="The time of day, where it is observed.")] = 12.0,
    out: Annotated[Path, typer.Option(help="A PNG, PDF or SVG file.")] = Path("decisions.png"),
) -> None:
    """Draw decision maps: your agents beside CN and the optimum."""
    from eh_aoi_env.experiments.decision_maps import plot_decisions

    env, loaded = env_and_models(env_id, keywords, models)
    plot_decisions(env, loaded, out, policies=policies or (), hour=hour)
    print(f"Wrote {out}")
