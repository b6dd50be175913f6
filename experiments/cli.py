"""The `eh-aoi` command. Each subcommand imports what it needs, so that all of them start fast."""

import json
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer
from rich import box
from rich.console import Console
from rich.table import Table

from eh_aoi_env import registration
from eh_aoi_env.experiments.terminal import (
    DEFAULT_ID,
    allow_local_modules,
    key_values,
    make_env,
    progress_bar,
)
from eh_aoi_env.extras import MissingExtraError
from eh_aoi_env.version import __version__

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)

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


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Age-of-information benchmarks with energy-harvesting sensors."""


@app.command("list")
def list_names(as_json: AsJson = False) -> None:
    """List the environments, reference policies and training recipes."""
    from eh_aoi_env.agents.recipes import RECIPES
    from eh_aoi_env.baselines import catalog

    environments = registration.SINGLE_SENSORS | registration.NETWORKS
    policies = catalog.SINGLE_SENSOR | catalog.NETWORK
    sections = {
        "environments": {name: text for name, (text, _) in environments.items()},
        "policies": {name: entry.description for name, entry in policies.items()},
        "recipes": RECIPES,
    }
    if as_json:
        print(json.dumps(sections, indent=2))
        return
    for heading, entries in sections.items():
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
        table.add_column(heading, no_wrap=True)
        table.add_column("")
        for row in entries.items():
            table.add_row(*row)
        Console().print(table)


@app.command()
def compare(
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
        env, loaded = _env_and_models(env_id, keywords, models)
        sizes = {"seed": seed, "episodes": episodes, "slots": slots}
        result = agents.compare(env, loaded, policies=policies, progress=progress, **sizes)  # type: ignore[arg-type]
    if as_json:
        print(json.dumps(result.to_dict(), indent=2, allow_nan=False))
    else:
        console = Console()
        console.width = console.width if console.is_terminal else 120
        console.print(result)


@app.command()
def plot(
    env_id: EnvId = None,
    keywords: Keywords = None,
    models: Models = None,
    policies: Policies = None,
    hour: Annotated[float, typer.Option(help="The time of day, where it is observed.")] = 12.0,
    out: Annotated[Path, typer.Option(help="A PNG, PDF or SVG file.")] = Path("decisions.png"),
) -> None:
    """Draw decision maps: your agents beside CN and the optimum."""
    from eh_aoi_env.experiments.decision_maps import plot_decisions

    env, loaded = _env_and_models(env_id, keywords, models)
    plot_decisions(env, loaded, out, policies=policies or (), hour=hour)
    print(f"Wrote {out}")


@app.command()
def train(
    recipe: Annotated[str | None, typer.Argument(help="See eh-aoi list. By default ppo.")] = None,
    env_id: Annotated[str | None, typer.Argument(help="By default one that suits it.")] = None,
    keywords: Keywords = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--with", metavar="KEY=VALUE", help="A recipe setting. Repeatable."),
    ] = None,
    steps: Annotated[
        float | None, typer.Option(help="Environment steps in all, such as 1e6.")
    ] = None,
    seed: Annotated[int | None, typer.Option(help="By default 0.")] = None,
    out: Annotated[Path | None, typer.Option(help="By default runs/RECIPE-SEED.")] = None,
    resume: Annotated[Path | None, typer.Option(help="Continue the run in this folder.")] = None,
) -> None:
    """Train an agent with a tuned recipe. Ctrl-C leaves a checkpoint."""
    from eh_aoi_env.agents.recipes import recipe_module
    from eh_aoi_env.experiments import training

    if resume is not None:
        if any(given is not None for given in (recipe, env_id, keywords, settings, seed, out)):
            raise ValueError("--resume reads everything from the run: only --steps may go with it")
        training.resume_and_report(resume, steps)
        return
    recipe, seed = recipe or "ppo", seed or 0
    env_id = env_id or ("EHAoI/Network-Small-v0" if recipe == "ppo-shared" else DEFAULT_ID)
    world = key_values(keywords, "--set")
    for key in world:
        if key == "max_episode_steps" or hasattr(recipe_module(recipe).Settings, key):
            name = "episode_slots" if key == "max_episode_steps" else key
            raise ValueError(f"the recipe decides {key}: use --with {name}=…")
    env = make_env(env_id, world)
    changes = key_values(settings, "--with") | ({} if steps is None else {"steps": steps})
    training.train_and_report(recipe, env, out or Path("runs", f"{recipe}-{seed}"), seed, changes)


@app.command()
def reproduce(
    out: Annotated[Path, typer.Option(help="The folder for the figures.")] = Path("figures"),
    full: Annotated[bool, typer.Option("--full", help="The paper's 1,000 episodes.")] = False,
    seed: Annotated[int, typer.Option(help="Fixes the luck of the networks.")] = 0,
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


@app.command()
def sweep(
    file: Annotated[Path, typer.Argument(help="A TOML file. See docs/sweeps.md.")],
    out: Annotated[Path | None, typer.Option(help="By default FILE's name with -results.")] = None,
    workers: Annotated[int | None, typer.Option(help="Local processes. By default all.")] = None,
    scheduler: Annotated[str | None, typer.Option(help="A Dask scheduler's address.")] = None,
) -> None:
    """Run scenarios × policies or recipes × seeds. Running it again does only what is missing."""
    from eh_aoi_env.experiments.sweep import run_sweep

    try:
        with progress_bar() as progress:
            result = run_sweep(file, out, workers=workers, scheduler=scheduler, progress=progress)
    except KeyboardInterrupt:
        print("Stopped. The same command continues from the finished cells.", file=sys.stderr)
        raise typer.Exit(130) from None
    print(
        f"{result.computed} cells computed, {result.reused} reused, {len(result.failures)} failed"
    )
    print(f"Wrote {result.folder / 'results.csv'} and {result.folder / 'results.png'}")
    for cell, reason in result.failures.items():
        print(f"failed: {cell}: {reason}", file=sys.stderr)
    if result.failures:
        raise typer.Exit(1)


def _env_and_models(
    env_id: str | None, keywords: list[str] | None, paths: list[Path] | None
) -> tuple[Any, dict[str, Any]]:
    """The environment, and the models by a short name that no reference policy has."""
    from eh_aoi_env.agents import load_agent
    from eh_aoi_env.baselines import catalog
    from eh_aoi_env.envs.options import Task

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


def main() -> None:
    """Run the command. Bad input ends in one line on standard error and exit status 2."""
    warnings.formatwarning = lambda message, *_, **__: f"eh-aoi: warning: {message}\n"
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # Not every console can show Θ and ±.
    allow_local_modules()
    try:
        app(prog_name="eh-aoi")
    except (ValueError, OSError, MissingExtraError) as error:
        print(f"eh-aoi: {' '.join(str(error).split())}", file=sys.stderr)
        sys.exit(2)
