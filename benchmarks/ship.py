"""Run our recipes on the benchmark, and copy the results into the package.

The runs are kept in runs/shipped, so a second call does only what is missing.
"""

import shutil
import sys
from dataclasses import replace
from pathlib import Path

from eh_aoi_env.experiments.benchmark import run_benchmark
from eh_aoi_env.experiments.benchmark.results import REFERENCES_FILE, Results

SHIPPED = Path(__file__).parents[1] / "experiments/benchmark/shipped"
RECIPES = ("ppo-twins", "ppo")


def ship(recipe: str, size: str) -> None:
    """The first recipe's run computes the references, and the others take them from the package."""
    folder, is_first = Path("runs/shipped", size, recipe), recipe == RECIPES[0]
    result = run_benchmark(recipe, folder, quick=size == "quick", shipped=not is_first)
    if result.failures:
        sys.exit(str(result.failures))
    results = Results.read(folder)
    runs = [replace(run, run=None) for run in results.runs]  # The agents stay behind.
    (SHIPPED / size).mkdir(parents=True, exist_ok=True)
    replace(results, runs=runs).write(SHIPPED / size / f"{recipe}.json")
    if is_first:
        shutil.copy(folder / REFERENCES_FILE, SHIPPED / size)
    print(f"{size} {recipe}: {sum(run.cpu_seconds for run in runs):.0f} s of processor time")


if __name__ == "__main__":
    for size in sys.argv[1:] or ("quick", "full"):
        for recipe in RECIPES:
            ship(recipe, size)
