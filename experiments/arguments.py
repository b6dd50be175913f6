"""The arguments that several commands share, and what they stand for."""

from pathlib import Path
from typing import Annotated, Any

import typer

from eh_aoi_env.experiments.terminal import (
    DEFAULT_ID,
    key_values,
    make_env,
)

EnvId = Annotated[
    str | None, typer.Argument(help=f"By default the model's own environment, or {DEFAULT_ID}.")
]
Keywords = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="An environment keyword. Repeatable."),
]
Models = Annotated[
    list[Path] | None,
    typer.Option("--model", help="A saved run, reference agent or SB3 zip (which runs pickle)."),
]
Policies = Annotated[
    list[str] | None, typer.Option("--policy", help="A reference policy to show. Repeatable.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")]


def env_and_models(
    env_id: str | None, keywords: list[str] | None, paths: list[Path] | None
) -> tuple[Any, dict[str, Any]]:
    """The environment, and the models by a short name that no reference policy has."""
    from eh_aoi_env.agents import load_agent
    from eh_aoi_env.baselines import catalog
    from eh_aoi_env.task import Task

    changes = key_values(keywords, "--set")
    env: Any = None if env_id is None else make_env(env_id, changes)
    stems = [*catalog.SINGLE_SENSOR, *catalog.NETWORK, *(path.stem for path in paths or ())]
    models = {}
    for path in paths or ():
        name = path.stem if stems.count(path.stem) == 1 and path.stem else f"model {path}"
        models[name] = load_agent(path, trace_file=changes.get("trace_file"))
    if env is None:
        tasks = [model.task for model in models.values() if hasattr(model, "task")]
        if any(task != tasks[0] for task in tasks):
            raise ValueError("the models are from different environments: name the one to use")
        if not tasks:
            return make_env(DEFAULT_ID, changes), models
        env = Task.from_dict(tasks[0].to_dict() | changes, network=tasks[0].is_network)
    return env, models
