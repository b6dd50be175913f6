"""`eh-aoi plot`."""

from pathlib import Path
from typing import Annotated

import typer

from eh_aoi_env.experiments import arguments, terminal


def command(
    env_id: arguments.EnvId = None,
    keywords: arguments.Keywords = None,
    models: arguments.Models = None,
    policies: arguments.Policies = None,
    hour: Annotated[float, typer.Option(help="The time of day, where it is observed.")] = 12.0,
    out: Annotated[
        Path | None, typer.Option(help="A PNG, PDF or SVG file: decisions.png, or ages.png.")
    ] = None,
    ages: Annotated[
        bool, typer.Option("--ages", help="Score the agents, and draw their ages instead.")
    ] = False,
    seed: arguments.Seed = 0,
    episodes: arguments.Episodes = None,
    slots: arguments.Slots = None,
    over: Annotated[
        list[str] | None, typer.Option(metavar="X,Y", help="A system's two fields on the axes.")
    ] = None,
    at: Annotated[
        list[str] | None,
        typer.Option(metavar="FIELD=VALUE", help="Fixes another of its fields. Repeatable."),
    ] = None,
) -> None:
    """Draw decision maps of your agents beside CN and the optimum, or the distribution of ages."""
    from eh_aoi_env.experiments import drawing

    out = out or drawing.default_picture("ages.png" if ages else "decisions.png")
    drawing.file_type(out)
    if ages:
        from eh_aoi_env.experiments.age_plots import plot_ages

        sizes = {"seed": seed, "episodes": episodes, "slots": slots}
        plot_ages(arguments.compared(env_id, keywords, models, policies, **sizes), out)
    else:
        from eh_aoi_env.experiments.decision_maps import plot_decisions

        env, loaded = arguments.env_and_models(env_id, keywords, models)
        references, own = arguments.references_and_own(policies)
        section = {"over": arguments.listed(over), "at": terminal.key_values(at, "--at")}
        plot_decisions(env, loaded | own, out, policies=references or (), hour=hour, **section)  # type: ignore[arg-type]
    print(f"Wrote {out}")
