"""`eh-aoi train`: the progress bar, the learning curve and the closing words."""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import EngFormatter

from eh_aoi_env.agents import reference_agent, resume, train
from eh_aoi_env.agents.training.loop import curve_score
from eh_aoi_env.agents.training.runs import RUN_FILE, Run
from eh_aoi_env.baselines.solvers.common import ConvergenceError
from eh_aoi_env.checks import TooLargeError
from eh_aoi_env.experiments import drawing
from eh_aoi_env.experiments.terminal import progress_bar
from eh_aoi_env.observations import Layout


def train_and_report(
    recipe: str, env: Any, folder: Path, seed: int, settings: dict[str, Any]
) -> None:
    """Train from the start."""
    _watch(partial(train, recipe, env, folder, seed=seed, settings=settings), folder)


def resume_and_report(folder: Path, steps: Any) -> None:
    """Continue a saved run."""
    _watch(partial(resume, folder, steps=steps), folder)


def plot_curve(run: Run, path: Path) -> None:
    """The run's cost over its steps, with CN and the best policy known as lines."""
    task = replace(run.task, layout=Layout())
    names = ["wugc-cn", "index"] if task.is_network else ["cn", "pbsi-opt"]
    if not task.scenario.is_iid and not task.is_network:
        names[1] = "oft-tuned"  # pbsi-opt is no optimum here.
    elif run.task.layout.kind == "ebsi" and not task.is_network:
        names[1] = "ebsi-opt"
    steps, cost, ci95 = (np.array([p[key] for p in run.curve]) for key in ("steps", "cost", "ci95"))
    with drawing.figure(6, 3.6, path) as figure:
        axes = figure.subplots()
        axes.plot(steps, cost, "k.-", label=f"{run.recipe}, seed {run.seed}")
        axes.fill_between(steps, cost - ci95, cost + ci95, color="k", alpha=0.15, linewidth=0)
        lines = []
        for name in names:
            own = run.task if name == "ebsi-opt" else task
            try:
                lines.append(curve_score(reference_agent(name, own), own).cost)
            except (TooLargeError, ConvergenceError):
                continue
            style = drawing.style_of(name)
            axes.axhline(lines[-1], color=style["color"], label=style["label"], linestyle="--")
        # The untrained policy is often so costly that it would flatten the rest.
        low, high = min([*cost - ci95, *lines]), max([*cost[len(cost) // 4 :], *lines])
        if high > low:
            axes.set_ylim(low - 0.15 * (high - low), high + 0.8 * (high - low))
        axes.set(xlabel="environment steps", ylabel="long-run cost per slot")
        axes.xaxis.set_major_formatter(EngFormatter())
        axes.legend()


def _watch(start: Callable[..., Any], folder: Path) -> None:
    done = 0.0
    try:
        with progress_bar() as advance:

            def show(run: Run, steps: int) -> None:
                nonlocal done
                share = min(steps / run.settings["steps"], 1.0)
                advance(f"{steps:,} steps, cost {run.curve[-1]['cost']:.3f}", share - done)
                done = share

            start(progress=show)
    except KeyboardInterrupt:
        if (folder / RUN_FILE).is_file():
            plot_curve(Run.read(folder), folder / "curve.png")
            print(f"Stopped. Continue with: eh-aoi train --resume {folder}", file=sys.stderr)
        sys.exit(130)
    run = Run.read(folder)
    plot_curve(run, folder / "curve.png")
    print(f"Trained {run.recipe} for {run.steps:,} steps in {run.seconds:.0f} s.")
    print(f"The last quick score was {run.curve[-1]['cost']:.4f}; see {folder / 'curve.png'}")
    print(f"Score it with: eh-aoi compare --model {folder}")
