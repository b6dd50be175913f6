"""`eh-aoi list`."""

import json

from eh_aoi_env import registration
from eh_aoi_env.experiments.arguments import AsJson
from eh_aoi_env.experiments.terminal import show_table


def command(as_json: AsJson = False) -> None:
    """List the environments, reference policies and training recipes."""
    from eh_aoi_env.agents.training.recipes import RECIPES
    from eh_aoi_env.baselines import catalog
    from eh_aoi_env.baselines.systems.baselines import POLICIES

    environments = registration.SINGLE_SENSORS | registration.NETWORKS
    environments |= registration.LEARNABLE | registration.SYSTEMS
    policies = catalog.SINGLE_SENSOR | catalog.NETWORK
    sections = {
        "environments": {name: text for name, (text, _) in environments.items()},
        "policies": {name: entry.description for name, entry in policies.items()},
        "system policies": {name: text for name, (_, text) in POLICIES.items()},
        "recipes": RECIPES,
    }
    if as_json:
        print(json.dumps(sections, indent=2))
        return
    for heading, entries in sections.items():
        show_table([heading, ""], entries.items(), labels=2)
