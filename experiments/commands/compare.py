"""`eh-aoi compare`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from eh_aoi_env import checks, files
from eh_aoi_env.experiments import arguments, terminal


def command(
    env_id: arguments.EnvId = None,
    keywords: arguments.Keywords = None,
    models: arguments.Models = None,
    policies: arguments.Policies = None,
    seed: arguments.Seed = 0,
    episodes: arguments.Episodes = None,
    slots: arguments.Slots = None,
    as_json: arguments.AsJson = False,
    csv: Annotated[Path | None, typer.Option(help="Also write the reports to this file.")] = None,
    deadlines: Annotated[
        list[int] | None,
        typer.Option(
            "--deadline", help="Add to the CSV the share of slots above this age. Repeatable."
        ),
    ] = None,
    per_sensor: Annotated[
        bool, typer.Option("--per-sensor", help="Give the CSV a row for each sensor.")
    ] = False,
) -> None:
    """Score the reference policies, and your models and functions beside them."""
    if csv is None and (deadlines or per_sensor):
        raise ValueError("--deadline and --per-sensor shape the CSV: name its file with --csv")
    ages = [checks.whole("--deadline", age, low=0) for age in deadlines or ()]
    sizes = {"seed": seed, "episodes": episodes, "slots": slots}
    result = arguments.compared(env_id, keywords, models, policies, **sizes)
    if as_json:
        print(json.dumps(result.to_dict(), indent=2, allow_nan=False))
    else:
        terminal.show(result)
    if csv is not None:
        files.write_csv(csv, result.to_rows(ages, per_sensor))
