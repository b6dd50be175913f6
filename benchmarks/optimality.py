"""How close our policies come to our bounds: the figures of docs/bounds.md."""

import itertools
import time
from dataclasses import replace

import numpy as np

from eh_aoi_env import Network, Scenario, registration
from eh_aoi_env.agents import compare
from eh_aoi_env.baselines import exact_cost, lower_bound, solve
from eh_aoi_env.baselines.solvers.common import clear_caches
from eh_aoi_env.experiments.paper.results import CHANNELS, FULL, SETTINGS


def brackets(title: str, scenarios: list[Scenario]) -> None:
    gaps = np.array(
        [exact_cost(s, solve("pbsi-opt", s)).cost / lower_bound(s) - 1 for s in scenarios]
    )
    print(f"{title}: median {np.median(gaps):.3%}, {(gaps > 0.01).sum()} of {len(gaps)} above 1%")
    print(f"  widest {gaps.max():.3%} at {scenarios[gaps.argmax()]}", flush=True)


def random_scenario(rng: np.random.Generator) -> Scenario:
    return Scenario(
        energy=str(rng.choice(["bernoulli", "poisson"])),
        energy_rate=round(float(np.exp(rng.uniform(np.log(0.02), np.log(0.9)))), 3),
        request_prob=round(rng.uniform(0.1, 1), 2),
        success_prob=round(rng.uniform(0.1, 1), 2),
        battery_capacity=rng.integers(1, 21),
        max_age=rng.integers(5, 65),
    )


def main() -> None:
    for energy, channels in CHANNELS.items():
        points = itertools.product(channels, FULL.rates)
        brackets(
            energy, [Scenario(energy=energy, success_prob=xi, energy_rate=r) for xi, r in points]
        )
    rng = np.random.default_rng(0)
    brackets("random", [random_scenario(rng) for _ in range(200)])

    print("\n| Setting | K₀ | Bound | index | WUGC-CN | MAF | Seconds |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for (panel, env_id), limit in itertools.product(SETTINGS.items(), (2, 4, 8, 12, 24, 50)):
        network = replace(Network.from_dict(registration.NETWORKS[env_id][1]), max_updates=limit)
        clear_caches()
        started = time.perf_counter()
        bound, _ = lower_bound(network), solve("index", network)
        seconds = time.perf_counter() - started
        result = compare(network, policies=["index", "maf"], episodes=100)
        index, wugc, maf = (result[name] for name in ("index", "wugc-cn", "maf"))
        cells = f"{index.gap:.2%} ± {index.ci95 / bound:.2%} | {wugc.gap:.2%} | {maf.gap:.2%}"
        print(f"| ({panel}) | {limit} | {bound / 100:.3f} | {cells} | {seconds:.1f} |", flush=True)


if __name__ == "__main__":
    main()
