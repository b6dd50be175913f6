"""Sweeps of scenarios × policies or recipes × seeds, on local processes or on Dask."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eh_aoi_env import files, folders
from eh_aoi_env.experiments.jobs import engines, store
from eh_aoi_env.experiments.jobs.running import run_jobs
from eh_aoi_env.experiments.sweep import output
from eh_aoi_env.experiments.sweep.definition import cells_of, read_definition
from eh_aoi_env.experiments.sweep.summary import Summary
from eh_aoi_env.experiments.terminal import Progress

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["SweepResult", "run_sweep"]


@dataclass(frozen=True)
class SweepResult:
    """What `run_sweep` did. A notebook shows it as a table of costs.

    Attributes:
        folder: Where the results are.
        rows: The rows of results.csv: one for each cell, which is a scenario, an agent and a seed.
        computed: How many cells this call computed.
        reused: How many it found in the folder.
        failures: The reason for each cell that failed, by the cell's name.
    """

    folder: Path
    rows: list[output.Row]
    computed: int
    reused: int
    failures: dict[str, str]

    def to_frame(self) -> "pd.DataFrame":
        """The rows in pandas, indexed by scenario, agent and seed."""
        import pandas as pd

        return pd.DataFrame(self.rows).set_index(["scenario", "agent", "seed"])

    def to_latex(self) -> str:
        """Each agent's mean cost in each scenario, beside the bound, for the booktabs package."""
        return Summary(self.rows).table().to_latex()

    def plot(self, path: files.PathLike) -> None:
        """Draw the figure of results.png, as a PNG, PDF or SVG file."""
        _plot(self.rows, Path(path))

    def _repr_html_(self) -> str:
        return Summary(self.rows).table().to_html()


def run_sweep(
    definition: files.PathLike | Mapping[str, Any],
    out: files.PathLike | None = None,
    *,
    policies: Iterable[str] = (),
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = lambda label, share: None,
) -> SweepResult:
    """Score every agent in every scenario with every seed, and write tables and a figure.

    Cells that `out` holds already are reused. One that fails does not stop the others.

    Args:
        definition: A TOML file, or its content as a dict. docs/sweeps.md describes it.
        out: The results' folder. By default the file's name with "-results", beside it.
        policies: Reference policies or "module:function", to run besides the definition's.
        workers: Local processes: by default one for each core.
        scheduler: The address of a Dask scheduler to use instead.
        progress: Called with a label and the share of the work just done.

    Returns:
        A row for each cell, and which cells failed.

    Raises:
        ValueError: Before any work, for a mistake in the definition, a file of yours that the
            results would replace, or another command at work in `out`.
    """
    if isinstance(definition, Mapping):
        if out is None:
            raise ValueError("a sweep given as a dict needs a folder as out")
        content, origin, folder = definition, Path.cwd(), Path(out)
    else:
        path = Path(definition)
        content, origin = read_definition(path), path.parent
        folder = path.with_name(f"{path.stem}-results") if out is None else Path(out)
    cells = cells_of(content, origin, [policies] if isinstance(policies, str) else policies)
    engine = engines.choose(workers, scheduler)

    pictures, sensors = ["results.png", "results.pdf"], ["sensors.csv"]
    has_sensors = any(cell.task.is_network for cell in cells)
    names = ["results.csv", "results.json", *pictures, *sensors * has_sensors, *store.SUBFOLDERS]
    with folders.claim(folder, "sweep", names) as claimed:
        finished = run_jobs(cells, folder, engine, progress)
        with claimed.writing() as draft:
            rows = output.write(cells, finished, folder, draft)
            stale = [name for name in sensors if not (draft / name).exists()]
        claimed.discard(stale)
        with claimed.writing() as draft:
            _plot(rows, *(draft / name for name in pictures))
    return SweepResult(folder, rows, finished.computed, finished.reused, finished.failures(cells))


def _plot(rows: list[output.Row], *paths: Path) -> None:
    from eh_aoi_env.experiments.sweep import plots  # Workers never pay for Matplotlib.

    plots.plot(rows, *paths)
