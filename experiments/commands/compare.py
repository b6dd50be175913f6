"""`eh-aoi compare`."""

import json
import warnings
from typing import Annotated

import typer
from rich.console import Console

from eh_aoi_env.experiments.arguments import (
    AsJson,
    EnvId,
    Keywords,
    Models,
    Policies,
    env_and_models,
)
from eh_aoi_env.experiments.terminal import (
    progress_bar,
)


def command(
    env_id: EnvId = None,
    keywords: Keywords = None,
    models: Models = None,
    policies: Policies = None,
    seed: Annotated[int, typer.Option(help="Fixes the luck of simulated scores.")] = 0,
    episodes: Annotated[int | None, typer.Option(help="Episodes to simulate.")] = None,
    slots: Annotated[int | None, typer.Option(help="Slots to count in each.")] = None,
    as_json: AsJson = False,
) -> None:
    """Score the reference policies, and your models beside them."""
    from eh_aoi_env import agents

    with progress_bar() as progress, warnings.catch_warnings():
        warnings.simplefilter("ignore", agents.StallWarning)  # The reports' notes say it.
        env, loaded = env_and_models(env_id, keywords, models)
        sizes = {"seed": seed, "episodes": episodes, "slots": slots}
        result = agents.compare(env, loaded, policies=policies, progress=progress, **sizes)  # type: ignore[arg-type]
    if as_json:
        print(json.dumps(result.to_dict(), indent=2, allow_nan=False))
    else:
        console = Console()
        console.width = console.width if console.is_terminal else 120
        console.print(result)
