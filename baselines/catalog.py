"""The reference policies by name."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from eh_aoi_env import checks
from eh_aoi_env.baselines.policies.cn import cn
from eh_aoi_env.baselines.policies.ebsi_opt import ebsi_opt
from eh_aoi_env.baselines.policies.greedy import greedy
from eh_aoi_env.baselines.policies.index import index_policy
from eh_aoi_env.baselines.policies.maf import maf
from eh_aoi_env.baselines.policies.no import noiseless_opt
from eh_aoi_env.baselines.policies.oft import oft
from eh_aoi_env.baselines.policies.oft_tuned import oft_tuned
from eh_aoi_env.baselines.policies.pbsi_opt import pbsi_opt
from eh_aoi_env.baselines.policies.random import coin_flip
from eh_aoi_env.baselines.policies.random_cn import random_cn
from eh_aoi_env.baselines.policies.wugc_cn import wugc_cn
from eh_aoi_env.baselines.scheduler import Scheduler
from eh_aoi_env.baselines.table import Table
from eh_aoi_env.network import Network
from eh_aoi_env.scenario import Scenario

Policy = Table | Scheduler


class Reference(NamedTuple):
    """A named policy."""

    solver: Callable[..., Policy]
    observation: str  # The least that it must see.
    description: str
    assumes_iid: bool = True


SINGLE_SENSOR = {
    "cn": Reference(cn, "pbsi", "The paper's current-next policy"),
    "pbsi-opt": Reference(pbsi_opt, "pbsi", "Ours: near the best that pBSI allows"),
    "ebsi-opt": Reference(ebsi_opt, "ebsi", "The optimum with the true battery in view"),
    "no": Reference(noiseless_opt, "pbsi", "The optimum for a noiseless channel"),
    "oft": Reference(oft, "nbsi", "The best two age thresholds"),
    "oft-tuned": Reference(oft_tuned, "nbsi", "OFT tuned on processes that are not i.i.d.", False),
    "greedy": Reference(greedy, "nbsi", "Commands on every request", False),
    "random": Reference(coin_flip, "nbsi", "Commands in half of the slots", False),
}
NETWORK = {
    "wugc-cn": Reference(wugc_cn, "pbsi", "CN, with the paper's competition for places"),
    "index": Reference(index_policy, "pbsi", "Ours: the highest priced gains"),
    "random-cn": Reference(random_cn, "pbsi", "CN, with a lottery for places"),
    "maf": Reference(maf, "nbsi", "Maximum age first", False),
}


def references(scenario: Scenario | Network) -> dict[str, Reference]:
    """The policies that a comparison shows. The first is the paper's, and the yardstick."""
    if isinstance(scenario, Network):
        return dict(NETWORK)
    unwanted = "oft-tuned" if scenario.is_iid else None
    return {name: entry for name, entry in SINGLE_SENSOR.items() if name != unwanted}


def lookup(name: str, scenario: Scenario | Network) -> Reference:
    """The entry for `name`, if that policy is for this kind of scenario."""
    name = checks.choice("policy", name, SINGLE_SENSOR | NETWORK)
    own = NETWORK if isinstance(scenario, Network) else SINGLE_SENSOR
    if name not in own:
        kind = "one sensor" if own is NETWORK else "networks"
        raise ValueError(f"policy {name!r} is for {kind}: here, choose from {', '.join(own)}")
    return own[name]


def solve(name: str, scenario: Scenario | Network, **options: Any) -> Policy:
    """The named policy. One that assumes i.i.d. processes is solved for `scenario.iid`."""
    entry = lookup(name, scenario)
    known = list(inspect.signature(entry.solver).parameters)[1:]
    if options and not known:
        raise ValueError(f"policy {name!r} takes no options")
    checks.keywords(options, known, f"option of {name}")
    return entry.solver(scenario if name == "oft-tuned" else scenario.iid, **options)
