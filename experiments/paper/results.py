"""The numbers behind the figures, as tidy rows."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import registration
from eh_aoi_env.agents.scoring.episodes import Plan
from eh_aoi_env.baselines import (
    Table,
    additive_gap,
    exact_cost,
    lower_bound,
    multiplicative_gap,
    solve,
    theta,
)
from eh_aoi_env.baselines.intervals import half_width
from eh_aoi_env.baselines.policies.cn import cn
from eh_aoi_env.baselines.policies.ebsi_opt import ebsi_opt
from eh_aoi_env.baselines.scheduler import Scheduler
from eh_aoi_env.baselines.solvers.simulation import simulate
from eh_aoi_env.experiments.terminal import Progress
from eh_aoi_env.network import Network
from eh_aoi_env.observations import Layout
from eh_aoi_env.scenario import Scenario
from eh_aoi_env.task import Task

Row = dict[str, Any]

PANELS = {
    "a": Scenario(),
    "b": Scenario(energy_rate=0.24),
    "c": Scenario(success_prob=0.4),
    "d": Scenario(request_prob=0.4),
}
CHANNELS = {"bernoulli": (1.0, 0.7, 0.4), "poisson": (1.0, 0.7, 0.3)}
SINGLE_POLICIES = ("no", "oft", "cn", "ebsi-opt", "pbsi-opt")
NETWORK_POLICIES = ("wugc-cn", "maf", "random-cn", "index")
SETTINGS = {
    "a": "EHAoI/Network-LowEnergy-v0",
    "b": "EHAoI/Network-HighEnergy-v0",
    "c": "EHAoI/Network-MixedEnergy-v0",
}


@dataclass(frozen=True)
class Scale:
    """How fine the grids are, and how much each network point is simulated.

    Attributes:
        episodes: Episodes for each policy at each point of a network's curve.
        slots: Counted slots in each episode.
        rates: The energy rates λ of the single-sensor figures.
        limits: The values of K₀, the most updates in a slot, for 100 sensors.
    """

    episodes: int
    slots: int = 10_000
    rates: tuple[float, ...] = tuple(rate / 100 for rate in range(10, 31, 2))
    limits: tuple[int, ...] = (2, 4, 8, 12, 16, 21, 24, 32, 50, 100)


QUICK = Scale(episodes=60)
FULL = Scale(episodes=1_000)


def structure() -> list[Row]:
    """CN's action on a request, at every inferred battery and age of the four panels."""
    return [
        {
            "panel": panel,
            "energy_rate": scenario.energy_rate,
            "request_prob": scenario.request_prob,
            "success_prob": scenario.success_prob,
            "inferred_battery": level,
            "age": column + 1,
            "action": int(action),
        }
        for panel, scenario in PANELS.items()
        for (level, column), action in np.ndenumerate(
            cn(scenario).padded(scenario.battery_capacity, scenario.max_age)[1]
        )
    ]


def gaps(energy: str, scale: Scale, progress: Progress) -> list[Row]:
    """Each policy's exact cost and gaps, and the pBSI bound's, on one of the paper's grids."""
    rows = []
    for success_prob in CHANNELS[energy]:
        for rate in scale.rates:
            scenario = Scenario(energy=energy, energy_rate=rate, success_prob=success_prob)
            costs: dict[str, Any] = {
                name: exact_cost(scenario, cast(Table, solve(name, scenario))).cost
                for name in SINGLE_POLICIES
            }
            on_request = ebsi_opt(scenario, request_only=True)
            costs["ebsi-opt-request-only"] = exact_cost(scenario, on_request).cost
            costs["pbsi-bound"] = lower_bound(scenario)
            rows += [
                {
                    "success_prob": success_prob,
                    "energy_rate": rate,
                    "policy": name,
                    "cost": cost,
                    "theta": theta(scenario),
                    "additive_gap": additive_gap(cost, scenario),
                    "multiplicative_gap": multiplicative_gap(cost, scenario),
                }
                for name, cost in costs.items()
            ]
            progress(f"{energy} energy", 1 / (3 * len(scale.rates)))
    return rows


def networks(scale: Scale, seed: int, progress: Progress) -> list[Row]:
    """Each policy's simulated cost per sensor, the bound, and CN's exact cost with no limit."""
    rows = []
    share = 1 / (len(SETTINGS) * len(scale.limits) * len(NETWORK_POLICIES))
    for panel, env_id in SETTINGS.items():
        base = Network.from_dict(registration.NETWORKS[env_id][1])
        size = len(base)
        plan = Plan.of(Task(base, Layout()), seed, scale.episodes, scale.slots)
        alone = np.array([exact_cost(kind, cn(kind)).cost for kind in base.kinds])
        for limit in scale.limits:
            network = replace(base, max_updates=limit)
            samples = {
                name: simulate(
                    network,
                    cast(Scheduler, solve(name, network)),
                    episodes=plan.episodes,
                    slots=plan.slots,
                    warmup=plan.warmup,
                    seed=plan.first_seed,
                    advance_by=lambda part, at=panel: progress(f"network ({at})", part * share),
                )[:, 0]
                for name in NETWORK_POLICIES
            }
            point = {
                "panel": panel,
                "mean_energy_rate": round(float(np.mean([s.energy_rate for s in base.sensors])), 9),
                "max_updates": limit,
                "update_ratio": limit / size,
            }
            for name, costs in samples.items():
                paired = half_width(costs - samples["wugc-cn"]) / size
                estimate = {
                    "cost_per_sensor": costs.mean() / size,
                    "ci95": half_width(costs) / size,
                }
                rows.append(point | {"policy": name, **estimate, "ci95_against_wugc_cn": paired})
            lines = {"bound": lower_bound(network), "unconstrained": alone[base.kind_of].sum()}
            rows += [
                point | {"policy": name, "cost_per_sensor": cost / size, "ci95": 0.0}
                for name, cost in lines.items()
            ]
    return rows


def column(rows: list[Row], name: str, **wanted: object) -> NDArray[Any]:
    """One column, as an array, of the rows that have the `wanted` values."""
    return np.array([row[name] for row in rows if wanted.items() <= row.items()])
