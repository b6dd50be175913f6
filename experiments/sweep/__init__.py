"""Sweeps of scenarios × policies or recipes × seeds, on local processes or on Dask."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from eh_aoi_env import files
from eh_aoi_env.experiments.sweep import engines, output
from eh_aoi_env.experiments.sweep.definition import cells_of, read_definition
from eh_aoi_env.experiments.sweep.store import Store

__all__ = ["SweepResult", "run_sweep"]


@dataclass(frozen=True)
class SweepResult:
    """What a sweep did."""

    folder: Path
    rows: list[dict[str, Any]]  # The rows of results.csv, in the definition's order.
    computed: int
    reused: int
    failures: dict[str, str]  # The reason for each cell that failed.


def run_sweep(
    definition: files.PathLike | Mapping[str, Any],
    out: files.PathLike | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[str, float], Any] = lambda label, share: None,
) -> SweepResult:
    """Run the cells that `out` does not hold yet, then write results.csv and results.png.

    Args:
        definition: A TOML file, or its content as a dict. docs/sweeps.md describes it.
        out: The results' folder. By default the file's name with "-results", beside it.
        workers: Local processes: by default one for each core.
        scheduler: The address of a Dask scheduler to use instead.
    """
    if isinstance(definition, Mapping):
        if out is None:
            raise ValueError("a sweep given as a dict needs a folder as out")
        cells, folder = cells_of(definition, Path.cwd()), Path(out)
    else:
        path = Path(definition)
        cells = cells_of(read_definition(path), path.parent)
        folder = path.with_name(f"{path.stem}-results") if out is None else Path(out)
    engine = engines.choose(workers, scheduler)

    store = Store(folder)
    results = {cell.key: store.read(cell) for cell in cells}
    missing = list({cell.key: cell for cell in cells if results[cell.key] is None}.values())
    reused, reasons = len(results) - len(missing), {}
    progress("starting", reused / len(results))
    for cell, outcome in engine(missing) if missing else ():
        if outcome.error is None:
            results[cell.key] = store.write(cell, outcome)
        else:
            reasons[cell.key] = outcome.error
        progress(str(cell), 1 / len(results))

    rows = [output.row(cell, results[cell.key], reasons.get(cell.key)) for cell in cells]
    files.write_csv(folder / "results.csv", rows)
    output.plot(rows, folder / "results.png")
    failures = {str(cell): reasons[cell.key] for cell in cells if cell.key in reasons}
    return SweepResult(folder, rows, len(missing) - len(reasons), reused, failures)
