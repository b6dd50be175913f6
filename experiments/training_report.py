"""`eh-aoi train`: the progress bar, the learning curve and the closing words."""

import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
from matplotlib.ticker import EngFormatter, PercentFormatter

from eh_aoi_env import folders
from eh_aoi_env.agents import Report, reference_agent
from eh_aoi_env.agents.training.loop import curve_score, skipped_on
from eh_aoi_env.agents.training.runs import RUN_FILE, Run
from eh_aoi_env.arrays import Floats
from eh_aoi_env.baselines.kinds import baselines_of
from eh_aoi_env.baselines.solvers.common import ConvergenceError
from eh_aoi_env.checks import TooLargeError
from eh_aoi_env.experiments import drawing
from eh_aoi_env.experiments.terminal import progress_bar
from eh_aoi_env.problem import Problem


def plot_curve(run: Run, path: Path) -> None:
    """The run's cost over its steps, beside the paper's policy and the strongest reference.

    The axis is the distance from the bound, which keeps close references apart.
    """
    reports = _references(run.task)
    bound = next((each.bound for each in reports.values() if each.bound), None)
    steps, cost, ci95 = (np.array([p[key] for p in run.curve]) for key in ("steps", "cost", "ci95"))

    def height(value: Floats | float) -> Floats | float:
        return value / bound - 1 if bound else value

    with drawing.figure(6, 3.6, path) as figure:
        axes = figure.subplots()
        axes.set(xlabel="environment steps", ylabel="long-run cost per slot")
        if bound:  # Before the lines, or the margins would be those of a linear axis.
            axes.set_yscale("symlog", linthresh=0.01)
            axes.set_ylabel(f"cost above the bound, {bound:.4g}")
            axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        axes.plot(
            steps, height(cost), "k.-", label=f"{run.recipe}, seed {run.seed}: {cost[-1]:.4g}"
        )
        axes.fill_between(steps, height(cost - ci95), height(cost + ci95), color="0.85", lw=0)
        for (name, report), dashes in zip(reports.items(), ("--", ":"), strict=False):
            style = drawing.style_of(name)
            label = f"{style['label']}: {report.cost:.4g}"
            level = float(height(report.cost))
            axes.axhline(level, color=style["color"], label=label, linestyle=dashes)
        axes.xaxis.set_major_formatter(EngFormatter())
        axes.legend()


def _references(task: Problem) -> dict[str, Report]:
    """Their quick scores, on the curve's sample paths. Any too large to solve is left out."""
    baselines, reports = baselines_of(task), {}
    for name in (baselines.strongest(), baselines.references()[0]):  # The first gives the bound.
        own = baselines.view_for(name)
        with suppress(TooLargeError, ConvergenceError):
            reports[name] = curve_score(reference_agent(name, own), own)
    return reports


def train_and_report(start: Callable[..., object], folder: Path) -> None:
    """Call `start`, which is `train` or `resume` with all its arguments but `progress`."""
    with folders.claim(folder, "train", ["curve.png"]):
        pass  # A picture of the user's is refused now, not after the training.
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
            _write_picture(folder)
            print(f"Stopped. Continue with: eh-aoi train --resume {folder}", file=sys.stderr)
        sys.exit(130)
    run = _write_picture(folder)
    print(f"Trained {run.recipe} for {run.curve[-1]['steps']:,} steps in {run.seconds:.0f} s.")
    if run.privileged:
        print(f"It is marked as privileged, since it used {', '.join(run.privileged)}.")
    print(f"The last quick score was {run.curve[-1]['cost']:.4f}; see {folder / 'curve.png'}")
    if run.model_file:
        print(f"Score it with: eh-aoi compare --model {folder}")


def _write_picture(folder: Path) -> Run:
    run = Run.read(folder)
    if run.curve:
        with (
            skipped_on(PermissionError),
            folders.claim(folder, "train", ()) as output,
            output.writing() as draft,
        ):
            plot_curve(run, draft / "curve.png")
    return run
