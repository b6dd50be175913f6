"""Each network policy's gap to the bound: the tables of docs/networks.md."""

from typing import Any

import gymnasium as gym

from eh_aoi_env.agents import compare

IID = ["planner", "index", "whittle", "max-weight", "wugc-cn", "relax-truncate", "maf"]
SETTINGS = ("LowEnergy", "HighEnergy", "MixedEnergy")
CHAINS = {"energy": "markov", "requests": "bursty", "channel": "gilbert-elliott"}
TWENTY = {"num_sensors": 20, "max_updates": 2, "success_prob": 0.7}


def row(title: str, env_id: str, policies: list[str], episodes: int, **keywords: Any) -> None:
    """The bound, the first policy's gap with its interval, and the others' gaps."""
    env = gym.make(f"EHAoI/{env_id}-v0", **keywords)
    table = compare(env, policies=policies, episodes=episodes)
    first, *others = (table[name] for name in policies)
    cells = [title, f"{first.bound:.5g}", f"{first.gap:.2%} ± {first.gap_ci95:.2%}"]
    print(f"| {' | '.join([*cells, *(f'{each.gap:.1%}' for each in others)])} |", flush=True)


if __name__ == "__main__":
    print(IID)
    row("`Network-Classic`", "Network-Classic", IID, 2_000)
    row("`Network-Small`", "Network-Small", IID, 2_000)
    for setting in SETTINGS:
        for limit in (4, 8, 12, 24):
            row(f"`{setting}`, K₀ = {limit}", f"Network-{setting}", IID, 200, max_updates=limit)
    print(names := ["planner", "index", "wugc-cn", "maf"])
    row("Bursts", "Network", names, 64, **TWENTY, **CHAINS)
    row("Sunlight", "Network", names, 64, **TWENTY, energy="solar", time_of_day=True)
