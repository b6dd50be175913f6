"""Train and score everything on the leaderboard of docs/learning.md, and print it.

The runs are kept in runs/leaderboard, so a second call does only what is missing.
"""

import json
import statistics
from pathlib import Path

import numpy as np

from eh_aoi_env.baselines.solvers.common import half_width
from eh_aoi_env.experiments.sweep import run_sweep
from eh_aoi_env.experiments.terminal import progress_bar

FOLDER = Path("runs/leaderboard")
EPISODES = 128
SMALL = "EHAoI/Network-Small-v0"
BOARDS = [  # The environment, its keywords, the policies and the recipes.
    (
        "EHAoI/SingleSensor-v0",
        {},
        ["pbsi-opt", "cn", "oft", "greedy"],
        ["ppo", "q-learning", "ppo-warm", "dqn", "ppo-default"],
    ),
    (SMALL, {}, ["index", "wugc-cn", "random-cn", "maf"], ["ppo-shared"]),
    (SMALL, {"action": "priority"}, [], ["ppo-shared"]),
    ("EHAoI/SingleSensor-Bursty-v0", {}, ["cn", "no", "oft-tuned"], ["ppo"]),
    ("EHAoI/SingleSensor-Solar-v0", {}, ["cn", "oft-tuned"], ["ppo"]),
]


def line(where: str, rows: list[dict]) -> str:
    """One agent's row, from its five seeds. `where` is the environment on a command line."""
    name, costs = rows[0]["agent"], np.array([row["cost"] for row in rows])
    cells = [
        name,
        f"{statistics.median(costs):.3f}",
        f"{costs.mean():.3f} ± {half_width(costs):.3f}",
    ]
    if rows[0]["run"] is None:
        cells[2] = "exact" if rows[0]["exact"] else cells[2]
        luck = "" if rows[0]["exact"] else f" --episodes {EPISODES} --seed S"
        cells += ["", "", "", f"`eh-aoi compare {where} --policy {name}{luck}`"]
    else:
        runs = [json.loads((FOLDER / row["run"] / "run.json").read_text()) for row in rows]
        cells += [
            ", ".join(f"{cost:.3f}" for cost in costs),
            f"{runs[0]['settings']['steps']:,}",
            f"{max(run['seconds'] for run in runs):.0f} s",
            f"`eh-aoi train {name} {where} --seed S`",
        ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    print("| Agent | Median | Mean ± 95% | Seeds 0 to 4 | Steps | Longest run | Command |")
    print("|---|--:|--:|---|--:|--:|---|")
    for env_id, keywords, policies, recipes in BOARDS:
        sweep = {"seeds": range(5), "policies": policies, "recipes": recipes}
        sweep |= {
            "scenarios": [{"env": env_id, "set": keywords}],
            "evaluation": {"episodes": EPISODES},
        }
        with progress_bar() as progress:
            result = run_sweep(sweep, FOLDER, progress=progress)
        if result.failures:
            raise SystemExit(result.failures)
        by_agent = [
            [row for row in result.rows if row["agent"] == name] for name in policies + recipes
        ]
        changes = [f"{key}={value}" for key, value in keywords.items()]
        print(f"| **{', '.join([env_id.split('/')[1], *changes])}** | | | | | | |")
        for rows in sorted(
            by_agent, key=lambda rows: statistics.median(row["cost"] for row in rows)
        ):
            print(line(" --set ".join([env_id, *changes]), rows), flush=True)


if __name__ == "__main__":
    main()
