"""`eh-aoi train`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from eh_aoi_env.experiments.arguments import Keywords
from eh_aoi_env.experiments.terminal import DEFAULT_ID, key_values, make_env


def command(
    recipe: Annotated[
        str | None,
        typer.Argument(help="One of eh-aoi list, or your own module:learner. By default ppo."),
    ] = None,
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
    """Train an agent with a recipe, or with your own learner. Ctrl-C leaves a checkpoint."""
    from eh_aoi_env import agents
    from eh_aoi_env.agents.training.recipes import function_of, recipe_module
    from eh_aoi_env.experiments.training_report import train_and_report

    if resume is not None:
        if any(given is not None for given in (recipe, env_id, keywords, settings, seed, out)):
            raise ValueError("--resume reads everything from the run: only --steps may go with it")
        train_and_report(partial(agents.resume, resume, steps=steps), resume)
        return
    recipe, seed = recipe or "ppo", seed or 0
    env_id = env_id or ("EHAoI/Network-Small-v0" if recipe == "ppo-shared" else DEFAULT_ID)
    world = key_values(keywords, "--set")
    for key in world:
        if function_of(recipe):
            if key == "max_episode_steps":
                raise ValueError("the learner decides max_episode_steps, as it calls make_env")
        elif key == "max_episode_steps" or hasattr(recipe_module(recipe).Settings, key):
            name = "episode_slots" if key == "max_episode_steps" else key
            raise ValueError(f"the recipe decides {key}: use --with {name}=…")
    env = make_env(env_id, world)
    changes = key_values(settings, "--with") | ({} if steps is None else {"steps": steps})
    out = out or Path("runs", f"{recipe.replace(':', '.')}-{seed}")
    train_and_report(partial(agents.train, recipe, env, out, seed=seed, settings=changes), out)
