"""Sweeps of scenarios × policies or recipes × seeds, on local processes or on Dask."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eh_aoi_env import files, markup
from eh_aoi_env.experiments.jobs import engines
from eh_aoi_env.experiments.jobs.running import run_jobs
from eh_aoi_env.experiments.sweep import output
from eh_aoi_env.experiments.sweep.definition import cells_of, read_definition
from eh_aoi_env.experiments.sweep.summary import Summary

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["SweepResult", "run_sweep"]


@dataclass(frozen=True)
class SweepResult:
    """What a sweep did. A notebook shows it as a table of costs."""

    folder: Path
    rows: list[dict[str, Any]]  # The rows of results.csv, in the definition's order.
    computed: int
    reused: int
    failures: dict[str, str]  # The reason for each cell that failed.

    def to_frame(self) -> "pd.DataFrame":
        """The rows in pandas, indexed by scenario, agent and seed."""
        import pandas as pd

        return pd.DataFrame(self.rows).set_index(["scenario", "agent", "seed"])

    def to_latex(self) -> str:
        """Each agent's mean cost in each scenario, beside the bound, for the booktabs package."""
        return markup.latex_table(*Summary(self.rows).table())

    def plot(self, path: files.PathLike) -> None:
        """Draw the picture of results.png, as a PNG, PDF or SVG file."""
        from eh_aoi_env.experiments.sweep import plots  # Workers never pay for Matplotlib.

        plots.plot(self.rows, Path(path))

    def _repr_html_(self) -> str:
        return markup.html_table(*Summary(self.rows).table())


def run_sweep(
    definition: files.PathLike | Mapping[str, Any],
    out: files.PathLike | None = None,
    *,
    policies: Iterable[str] = (),
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[str, float], Any] = lambda label, share: None,
) -> SweepResult:
    """Run the cells that `out` does not hold yet, then write the results and their plot.

    Args:
        definition: A TOML file, or its content as a dict. docs/sweeps.md describes it.
        out: The results' folder. By default the file's name with "-results", beside it.
        policies: Reference policies or "module:function", to run besides the definition's.
        workers: Local processes: by default one for each core.
        scheduler: The address of a Dask scheduler to use instead.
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

    finished = run_jobs(cells, folder, engine, progress)
    rows = output.write(cells, finished, folder)
    failures = {
        str(cell): finished.errors[cell.key] for cell in cells if cell.key in finished.errors
    }
    result = SweepResult(folder, rows, finished.computed, finished.reused, failures)
    result.plot(folder / "results.png")
    return result
