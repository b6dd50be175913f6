"""Train and score everything on the leaderboard of docs/learning.md, and print its tables.

Name the parts to run, or get them all. The runs are kept in runs/leaderboard, so a second call does
only what is missing. Recipes were tuned on seeds from 100 up, and are reported on seeds 0 to 4.
"""

import argparse
import itertools
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from choosing import chosen

from eh_aoi_env import Scenario
from eh_aoi_env.agents import evaluate
from eh_aoi_env.baselines import Table, exact_cost
from eh_aoi_env.baselines.solvers.common import half_width
from eh_aoi_env.experiments.sweep import run_sweep
from eh_aoi_env.experiments.terminal import make_env, progress_bar

FOLDER = Path("runs/leaderboard")
SEEDS = range(5)
TWINS = "ppo-twins"
FORGETFUL = {"recipe": TWINS, "name": "ppo-twins, no memory", "settings": {"memory": "off"}}


class Board(NamedTuple):
    variant: str
    policies: list[str]  # The first is the strongest.
    recipes: list[Any]
    episodes: int = 128


BOARDS = {
    "default": Board(
        "SingleSensor",
        ["pbsi-opt", "cn", "oft", "greedy"],
        [TWINS, "ppo", "ppo-warm", "dqn", "q-learning", "ppo-default"],
    ),
    "bursty": Board("SingleSensor-Bursty", ["planner", "cn"], [TWINS]),
    "solar": Board("SingleSensor-Solar", ["planner", "oft-tuned", "cn"], [TWINS]),
    "unknown": Board("SingleSensor-Unknown", ["planner", "pbsi-opt"], [TWINS, FORGETFUL], 64),
}


def swept(**definition: Any) -> pd.DataFrame:
    with progress_bar() as progress:
        result = run_sweep(definition, FOLDER, progress=progress)
    if result.failures:
        raise SystemExit(result.failures)
    return pd.DataFrame(result.rows)


def percent(shares: Any) -> str:
    """The mean over the seeds, with Student's interval unless they all agree."""
    spread = f" ± {100 * half_width(np.asarray(shares)):.2f}" if np.ptp(shares) > 1e-12 else ""
    return f"{100 * np.mean(shares):.2f}{spread}"


def best_thresholds(scenario: Scenario) -> Table:
    """A table for all of `ranges`: an age threshold for each request and inferred battery.

    Each threshold is moved while that lowers the mean exact cost on a grid of draws.
    """
    points = itertools.product((np.arange(6) + 0.5) / 6, (np.arange(3) + 0.5) / 3)
    draws, levels = [scenario.at(*point) for point in points], scenario.battery_capacity
    ages = np.arange(1, 2 * scenario.max_age)

    def table(thresholds: np.ndarray) -> Table:
        return Table(ages >= thresholds[..., None], levels)

    def cost(thresholds: np.ndarray) -> float:
        return sum(exact_cost(each, table(thresholds)).cost for each in draws)

    best = np.array([np.full(levels, 60), np.linspace(24, 4, levels)], int)
    least, before = cost(best), np.inf
    while least < before:
        before = least
        for entry, step in itertools.product(np.ndindex(best.shape), (-16, 16, -4, 4, -1, 1)):
            trial = best.copy()
            trial[entry] += step
            if (value := cost(trial)) < least - 1e-9:
                best, least = trial, value
    return table(best)


def threshold_rows(board: Board) -> pd.DataFrame:
    """That table's scores, on the luck of the sweep."""
    env = make_env(f"EHAoI/{board.variant}-v0", {"observation": "pbsi"})
    table = best_thresholds(env.unwrapped.scenario)
    costs = [evaluate(table, env, episodes=board.episodes, seed=s, bound=False).cost for s in SEEDS]
    return pd.DataFrame({"agent": "the best thresholds", "seed": SEEDS, "cost": costs})


def show_board(name: str) -> None:
    board = BOARDS[name]
    rows = swept(
        seeds=SEEDS,
        policies=board.policies,
        recipes=board.recipes,
        scenarios=[{"env": f"EHAoI/{board.variant}-v0"}],
        evaluation={"episodes": board.episodes},
    )
    if name == "unknown":
        rows = pd.concat([rows, threshold_rows(board)])
    best = rows[rows.agent == board.policies[0]]
    print(f"| **{board.variant}-v0**: bound | {best.bound.mean():.4g} | | | | | |")
    for agent, own in sorted(rows.groupby("agent"), key=lambda pair: pair[1].cost.mean()):
        gaps, behind = (own.cost.to_numpy() / best[key].to_numpy() - 1 for key in ("bound", "cost"))
        cells = [agent, f"{own.cost.mean():.4g}", percent(gaps), percent(behind), "", "", ""]
        if runs := [
            json.loads((FOLDER / run / "run.json").read_text()) for run in own.run.dropna()
        ]:
            cells[0] += "†" * bool(own.privileged_training.any())
            steps, seconds = runs[0]["settings"]["steps"], max(run["seconds"] for run in runs)
            cells[4:] = f"{100 * gaps.max():.2f}", f"{steps / 1e6:.4g}", f"{seconds:.0f}"
        print(f"| {' | '.join(cells)} |", flush=True)


def show_random_scenarios() -> None:
    rng = np.random.default_rng(2026)
    drawn = [
        {
            "energy": str(rng.choice(["bernoulli", "poisson"])),
            "energy_rate": round(float(np.exp(rng.uniform(np.log(0.02), np.log(0.9)))), 3),
            "request_prob": round(rng.uniform(0.1, 1), 2),
            "success_prob": round(rng.uniform(0.1, 1), 2),
            "battery_capacity": int(rng.integers(1, 21)),
            "max_age": int(rng.integers(5, 65)),
        }
        for _ in range(10)
    ]
    scenarios = [{"name": str(number), "set": each} for number, each in enumerate(drawn)]
    rows = swept(policies=["pbsi-opt", "cn"], recipes=[TWINS], scenarios=scenarios)
    gaps = 100 * rows.pivot(index="scenario", columns="agent", values="gap")
    print("| Agent | Median gap, % | Widest, % | Ahead of CN in |\n|---|--:|--:|--:|")
    for agent, own in gaps.items():
        print(f"| {agent} | {own.median():.2f} | {own.max():.2f} | {(own < gaps.cn).sum()} |")


def main() -> None:
    _, names = chosen(argparse.ArgumentParser(description=__doc__), [*BOARDS, "random"])
    print("| Agent | Cost | Gap, % | Behind the best, % | Worst gap | Million steps | Seconds |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name in names:
        show_board(name) if name in BOARDS else show_random_scenarios()


if __name__ == "__main__":
    main()
