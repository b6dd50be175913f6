"""`eh-aoi list`."""

import json

from rich import box
from rich.console import Console
from rich.table import Table

from eh_aoi_env import registration
from eh_aoi_env.experiments.arguments import AsJson


def command(as_json: AsJson = False) -> None:
    """List the environments, reference policies and training recipes."""
    from eh_aoi_env.agents.training.recipes import RECIPES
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
