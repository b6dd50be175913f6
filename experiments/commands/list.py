"""`eh-aoi list`."""

import json

from eh_aoi_env import registration
from eh_aoi_env.experiments.arguments import AsJson
from eh_aoi_env.experiments.terminal import show_table

_FOR_SYSTEMS = {
    "planner": "Plans on the posterior of the hidden fields",
    "oracle": "The optimum with the whole state in view",
    "greedy": "Always takes action 1",
    "random": "Takes each action equally often",
    "index": "In a network, the highest priced gains",
    "whittle": "In a network with two actions, the highest Whittle indices",
    "relax-truncate": "In a network, priced optima with a lottery for places",
    "network-opt": "The joint optimum of a small network",
}


def command(as_json: AsJson = False) -> None:
    """List the environments, reference policies and training recipes."""
    from eh_aoi_env.agents.training.recipes import RECIPES
    from eh_aoi_env.baselines import catalog

    environments = registration.SINGLE_SENSORS | registration.NETWORKS
    environments |= registration.LEARNABLE | registration.SYSTEMS
    policies = catalog.SINGLE_SENSOR | catalog.NETWORK
    sections = {
        "environments": {name: text for name, (text, _) in environments.items()},
        "policies": {name: entry.description for name, entry in policies.items()},
        "system policies": _FOR_SYSTEMS,
        "recipes": RECIPES,
    }
    if as_json:
        print(json.dumps(sections, indent=2))
        return
    for heading, entries in sections.items():
        show_table([heading, ""], entries.items(), labels=2)
