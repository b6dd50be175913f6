"""The reference policies by name."""

from collections.abc import Callable
from typing import NamedTuple

from eh_aoi_env import checks
from eh_aoi_env.baselines.belief_policy import Planner
from eh_aoi_env.baselines.policies.cn import cn
from eh_aoi_env.baselines.policies.ebsi_opt import ebsi_opt
from eh_aoi_env.baselines.policies.greedy import greedy
from eh_aoi_env.baselines.policies.index import index_policy
from eh_aoi_env.baselines.policies.maf import maf
from eh_aoi_env.baselines.policies.max_weight import max_weight
from eh_aoi_env.baselines.policies.network_opt import JointPolicy, network_opt, shortfall
from eh_aoi_env.baselines.policies.no import noiseless_opt
from eh_aoi_env.baselines.policies.oft import oft
from eh_aoi_env.baselines.policies.oft_tuned import oft_tuned
from eh_aoi_env.baselines.policies.oracle import oracle
from eh_aoi_env.baselines.policies.pbsi_opt import pbsi_opt
from eh_aoi_env.baselines.policies.planner import caveats, planner
from eh_aoi_env.baselines.policies.random import coin_flip
from eh_aoi_env.baselines.policies.random_cn import random_cn
from eh_aoi_env.baselines.policies.randomized import randomized
from eh_aoi_env.baselines.policies.relax_truncate import relax_truncate
from eh_aoi_env.baselines.policies.whittle import indexability, whittle
from eh_aoi_env.baselines.policies.wugc_cn import wugc_cn
from eh_aoi_env.baselines.scheduler import Scheduler
from eh_aoi_env.baselines.solvers import joint
from eh_aoi_env.baselines.solvers.congestion import is_congested
from eh_aoi_env.baselines.table import Table
from eh_aoi_env.keywords import require_handled
from eh_aoi_env.network import Network
from eh_aoi_env.observations import Layout
from eh_aoi_env.pomdp.chains import has_clock
from eh_aoi_env.pomdp.sensor import HANDLED, has_finite_model
from eh_aoi_env.scenario import Scenario
from eh_aoi_env.task import Task

IID_NOTE = "solved for the matching i.i.d. scenario"
PAPER_NOTE = "solved for the nearest scenario of the paper's model"

Policy = Table | Scheduler | Planner | JointPolicy


class Reference(NamedTuple):
    """A named policy."""

    solver: Callable[..., Policy]
    observation: str  # The least that it must see.
    description: str
    assumes_iid: bool = True
    assumes_paper: bool = False  # Whether it also assumes the paper's costs and units.


SINGLE_SENSOR = {
    "cn": Reference(cn, "pbsi", "The paper's current-next policy", True, True),
    "planner": Reference(planner, "pbsi", "Plans on the posterior of the true model", False),
    "oracle": Reference(oracle, "state", "The optimum with every hidden state in view", False),
    "pbsi-opt": Reference(pbsi_opt, "pbsi", "Near the best that pBSI allows"),
    "ebsi-opt": Reference(ebsi_opt, "ebsi", "The optimum with the true battery in view"),
    "no": Reference(noiseless_opt, "pbsi", "The optimum for a noiseless channel", True, True),
    "oft": Reference(oft, "nbsi", "The best two age thresholds"),
    "oft-tuned": Reference(oft_tuned, "nbsi", "OFT tuned on processes that are not i.i.d.", False),
    "greedy": Reference(greedy, "nbsi", "Commands on every request", False),
    "random": Reference(coin_flip, "nbsi", "Commands in half of the slots", False),
}
NETWORK = {
    "wugc-cn": Reference(
        wugc_cn, "pbsi", "CN, with the paper's competition for places", True, True
    ),
    "planner": SINGLE_SENSOR["planner"],
    "network-opt": Reference(network_opt, "ebsi", "The joint optimum of a small network"),
    "index": Reference(index_policy, "pbsi", "The highest priced gains"),
    "whittle": Reference(whittle, "pbsi", "The highest Whittle indices"),
    "max-weight": Reference(max_weight, "pbsi", "The steepest falls of a Lyapunov function"),
    "relax-truncate": Reference(relax_truncate, "pbsi", "Priced optima, with a lottery for places"),
    "random-cn": Reference(random_cn, "pbsi", "CN, with a lottery for places", True, True),
    "maf": Reference(maf, "nbsi", "Maximum age first", False),
    "randomized": Reference(randomized, "nbsi", "The best fixed probability for each sensor"),
}
_FINDINGS = {"whittle": indexability, "network-opt": shortfall}  # Notes that solving brings.


def references(scenario: Scenario | Network) -> list[str]:
    """The policies that a comparison shows. The first is the paper's, and the baseline."""
    # Where everything is i.i.d., each of these repeats another.
    unwanted = {"oft-tuned", "planner", "oracle"} if scenario.is_iid else set()
    if isinstance(scenario, Network) and is_congested(scenario):
        unwanted.discard("planner")
    if isinstance(scenario, Scenario) and not has_finite_model(scenario):
        unwanted.add("oracle")
    if isinstance(scenario, Network) and not (scenario.is_iid and joint.is_quick(scenario)):
        unwanted.add("network-opt")
    own = NETWORK if isinstance(scenario, Network) else SINGLE_SENSOR
    return [name for name in own if name not in unwanted]


def lookup(name: str, scenario: Scenario | Network) -> Reference:
    """The entry for `name`, if that policy is for this kind of scenario."""
    name = checks.choice("policy", name, SINGLE_SENSOR | NETWORK)
    own = NETWORK if isinstance(scenario, Network) else SINGLE_SENSOR
    if name not in own:
        kind = "one sensor" if own is NETWORK else "networks"
        raise ValueError(f"policy {name!r} is for {kind}: here, choose from {', '.join(own)}")
    if name == "network-opt" and all(map(joint.is_powered, Network.of(scenario).iid.kinds)):
        return own[name]._replace(observation="nbsi")
    return own[name]


def solve(name: str, scenario: Scenario | Network, **options: object) -> Policy:
    """The named policy.

    One that assumes i.i.d. processes is solved for `scenario.iid`, and the paper's formulas are
    applied to `scenario.paper`.
    """
    entry = lookup(name, scenario)
    checks.solver_options(options, entry.solver, name)
    scenario = scenario.afresh()
    for kind in Network.of(scenario).kinds:
        require_handled(kind, HANDLED, f"the policy {name}")
    return entry.solver(scenario.iid if entry.assumes_iid else scenario, **options)


def layout_for(name: str, task: Task) -> Layout:
    """The observation on which a comparison in `task` runs the named policy."""
    scenario, needed = task.scenario, lookup(name, task.scenario).observation
    if name == "oracle":
        is_clocked = has_clock(task.network.sensors[0].processes.energy)
        return Layout("ebsi") if scenario.is_iid else Layout("state", is_clocked)
    has_hour = name == "planner" and task.layout.time_of_day
    return Layout("ebsi" if needed == "ebsi" else "pbsi", has_hour)


def notes_on(name: str, task: Task) -> tuple[str, ...]:
    """How the problem that the named policy is solved for differs from `task`'s."""
    entry, scenario = lookup(name, task.scenario), task.scenario
    if name == "planner":
        return caveats(scenario, task.layout.time_of_day)
    if entry.assumes_paper and not scenario.iid.is_paper:
        return (PAPER_NOTE,)
    notes = (IID_NOTE,) if entry.assumes_iid and not scenario.is_iid else ()
    return (*notes, *_FINDINGS[name](task.network.iid)) if name in _FINDINGS else notes
