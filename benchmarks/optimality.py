"""How close our policies come to our bounds, for one sensor: the figures of docs/bounds.md.

Name the parts to run: paper, keywords, markov, solar, unknown. By default all of them run.
"""

import itertools
import sys
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import Scenario
from eh_aoi_env.agents import reference_agent
from eh_aoi_env.baselines import exact_cost, lower_bound, solve
from eh_aoi_env.baselines.intervals import half_width
from eh_aoi_env.experiments.paper.results import CHANNELS, FULL

SINGLE = "EHAoI/SingleSensor-v0"
BURSTY = {"energy": "markov", "requests": "bursty", "channel": "gilbert-elliott"}
MARKOV: list[dict[str, Any]] = [
    *({name: kind} for name, kind in BURSTY.items()),
    {"energy": "markov", "age_cost": "power:2", "command_cost": 100},
    {"energy": "markov", "age_cost": "deadline:15"},
    {"energy": "markov", "energy_burst": 10, "battery_capacity": 5, "success_prob": 0.5},
    {"channel": "gilbert-elliott", "fade_length": 5, "energy_rate": 0.3},
    {"channel": "gilbert-elliott", "num_users": 3, "update_energy": 2, "energy_rate": 0.3},
]


def optimality_gaps(title: str, scenarios: Iterable[Scenario]) -> None:
    rows = [(exact_cost(s, solve("pbsi-opt", s)).cost, lower_bound(s), s) for s in scenarios]
    costs, bounds = np.array([row[:2] for row in rows]).T
    gaps = (costs + 1e-9) / (bounds + 1e-9) - 1
    print(f"{title}: {len(gaps)} scenarios, {(costs < bounds).sum()} with a cost under the bound")
    print(f"  median {np.median(gaps):.3%}", end="")
    print("".join(f", {(gaps > limit).sum()} above {limit:.1%}" for limit in (0.005, 0.02, 0.05)))
    for index in np.argsort(-gaps)[:3]:
        print(f"  {gaps[index]:.3%}, cost {costs[index]:.4g}, at {rows[index][2]}", flush=True)


def random_scenario(rng: np.random.Generator) -> Scenario:
    capacity, max_age = rng.integers(1, 21), rng.integers(5, 65)
    age_costs = [
        None,
        f"power:{rng.uniform(0.5, 3):.2f}",
        f"exponential:{rng.uniform(0.01, 0.2):.2f}",
        "logarithmic:1",
        f"deadline:{rng.integers(1, max_age)}",
        rng.exponential(1, max_age).cumsum().round(2),
    ]
    free = Scenario(
        energy=str(rng.choice(["bernoulli", "poisson"])),
        energy_rate=round(float(np.exp(rng.uniform(np.log(0.02), np.log(0.9)))), 3),
        request_prob=round(rng.uniform(0.1, 1), 2),
        success_prob=round(rng.uniform(0.1, 1), 2),
        battery_capacity=capacity,
        max_age=max_age,
        age_cost=age_costs[rng.integers(len(age_costs))],
        update_energy=rng.integers(1, min(capacity, 3) + 1),
        num_users=rng.integers(1, 5),
    )
    price = rng.choice([0, rng.uniform(0, 3)]) * free.age_costs.mean()
    return replace(free, command_cost=round(price, 2))


def played(
    name: str, env_id: str, episodes: int, slots: int, **keywords: Any
) -> NDArray[np.float64]:
    """Each episode's cost per slot, after a warm-up of a day. Episode i has the seed i."""
    envs = gym.make_vec(env_id, episodes, max_episode_steps=10**9, **keywords)
    agent = reference_agent(name, gym.make(env_id, **keywords))
    observations, state, totals = envs.reset(seed=0)[0], None, np.zeros(episodes)
    for slot in range(-1_440, slots):
        actions, state = agent.predict(observations, state)
        observations, rewards, *_ = envs.step(actions)
        totals -= rewards * (slot >= 0)
    return totals / slots


def row(title: object, fully_observed: float, bound: float, costs: NDArray[np.float64]) -> None:
    cost, ci95 = costs.mean(), half_width(costs)
    figures = f"{fully_observed:.4g} | {bound:.5g} | {cost:.4g} ± {ci95:.2g}"
    print(f"| {title} | {figures} | {cost / bound - 1:.1%} ± {ci95 / bound:.1%} |", flush=True)


def paper() -> None:
    for energy, channels in CHANNELS.items():
        points = itertools.product(channels, FULL.rates)
        optimality_gaps(
            energy, (Scenario(energy=energy, success_prob=p, energy_rate=r) for p, r in points)
        )


def keywords() -> None:
    rng = np.random.default_rng(0)
    optimality_gaps("random", (random_scenario(rng) for _ in range(2_000)))


def markov() -> None:
    """The oracle's cost is exact, so only the difference is simulated, on common random numbers."""
    for each in (BURSTY, *MARKOV):
        scenario, plan = Scenario(**each), (SINGLE, 1_024 if each is BURSTY else 256, 12_000)
        oracle = exact_cost(scenario, solve("oracle", scenario)).cost
        more = played("planner", *plan, **each) - played(
            "oracle", *plan, observation="state", **each
        )
        row(each, oracle, lower_bound(scenario), oracle + more)


def solar() -> None:
    plan = ("EHAoI/SingleSensor-Solar-v0", 512, 14_400)
    oracle, planner = played("oracle", *plan, observation="state"), played("planner", *plan)
    print(f"planner − oracle: {(planner - oracle).mean():.3f} ± {half_width(planner - oracle):.3f}")
    row("solar", oracle.mean(), lower_bound(Scenario(energy="solar")), planner)


def unknown() -> None:
    """The interval is that of the difference from the bound of the episode's own rates."""
    env_id, episodes, slots = "EHAoI/SingleSensor-Unknown-v0", 256, 10_000
    envs = gym.make_vec(env_id, episodes)
    envs.reset(seed=0)
    rates = envs.unwrapped.hidden_state("energy_rate", "success_prob")
    drawn = [Scenario(energy_rate=r, success_prob=p) for r, p in zip(*rates.values(), strict=True)]
    bounds = np.array([lower_bound(each) for each in drawn])
    excess = played("planner", env_id, episodes, slots) - bounds
    fully_observed = np.mean([lower_bound(each, "ebsi") for each in drawn])
    row("unknown", fully_observed, bounds.mean(), bounds.mean() + excess)


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (paper, keywords, markov, solar, unknown)}
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
