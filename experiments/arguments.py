"""The arguments that several commands share, and what they stand for."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from eh_aoi_env.experiments.terminal import DEFAULT_ID, key_values, make_env, progress_bar

if TYPE_CHECKING:
    from eh_aoi_env.agents import Comparison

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
    list[str] | None,
    typer.Option(
        "--policy",
        metavar="NAME,...",
        help="Reference policies to include, or your own as module:function. Repeatable.",
    ),
]
Workers = Annotated[int | None, typer.Option(help="Local processes. By default one per core.")]
Scheduler = Annotated[str | None, typer.Option(help="A Dask scheduler's address.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")]
Seed = Annotated[int, typer.Option(help="Seeds the simulation.")]
Episodes = Annotated[int | None, typer.Option(help="Episodes to simulate.")]
Slots = Annotated[int | None, typer.Option(help="Slots to count in each.")]


def listed(options: list[str] | None) -> list[str]:
    """The names in a repeated option whose values may hold commas."""
    return [name.strip() for given in options or () for name in given.split(",")]


def references_and_own(policies: list[str] | None) -> tuple[list[str] | None, dict[str, Any]]:
    """The reference policies that `--policy` names, if it names any, and the user's own agents."""
    from eh_aoi_env.agents.loading import named_agent

    names = listed(policies)
    own = {name: named_agent(name) for name in names if ":" in name or "." in name}
    return [name for name in names if name not in own] or None, own


def _label(path: Path) -> str:
    """A file's name without the ending of a model's file. Any other dot belongs to the name."""
    return path.stem if path.suffix.lower() in (".zip", ".npz", ".json") else path.name


def env_and_models(
    env_id: str | None, keywords: list[str] | None, paths: list[Path] | None
) -> tuple[Any, dict[str, Any]]:
    """The environment, and the models by a short name that no reference policy has."""
    from eh_aoi_env.agents import load_agent
    from eh_aoi_env.baselines import catalog
    from eh_aoi_env.envs.definition import read_problem

    changes = key_values(keywords, "--set")
    env: Any = None if env_id is None else make_env(env_id, changes)
    stems = [*catalog.SINGLE_SENSOR, *catalog.NETWORK, *map(_label, paths or ())]
    models = {}
    for path in paths or ():
        name = _label(path) if stems.count(_label(path)) == 1 and _label(path) else f"model {path}"
        models[name] = load_agent(path, trace_file=changes.get("trace_file"))
    if env is None:
        if lost := [name for name, each in models.items() if getattr(each, "has_stand_in", False)]:
            raise ValueError(
                f"{lost[0]} was made for a trace or a process that its file does not hold: name "
                "the environment, with --set for its keywords"
            )
        tasks = [model.task for model in models.values() if hasattr(model, "task")]
        if any(task != tasks[0] for task in tasks):
            raise ValueError("the models are from different environments: name the one to use")
        if not tasks:
            return make_env(DEFAULT_ID, changes), models
        env = read_problem(tasks[0].to_dict() | changes, tasks[0].is_network)
    return env, models


def compared(
    env_id: str | None,
    keywords: list[str] | None,
    models: list[Path] | None,
    policies: list[str] | None,
    **sizes: Any,
) -> "Comparison":
    """The comparison that these arguments ask for, with a progress bar."""
    with progress_bar() as progress, warnings.catch_warnings():
        progress("starting", 0.0)
        from eh_aoi_env import agents

        warnings.simplefilter("ignore", agents.StallWarning)  # The reports' notes say it.
        env, loaded = env_and_models(env_id, keywords, models)
        references, own = references_and_own(policies)
        return agents.compare(env, loaded | own, policies=references, progress=progress, **sizes)
