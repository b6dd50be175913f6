"""The finished cells of a sweep, one JSON file each, named by the cell's key.

Format version 1 holds the cell's description, its report, the versions and the time taken. A
recipe's run is kept under runs/ by the same key.
"""

import json
from pathlib import Path
from typing import Any

from eh_aoi_env import files
from eh_aoi_env.experiments.sweep.cell import Cell, Outcome

FORMAT, VERSION = "eh-aoi-sweep-cell", 1


class Store:
    """A results folder. Only the driver writes to it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        (folder / "cells").mkdir(parents=True, exist_ok=True)

    def read(self, cell: Cell) -> dict[str, Any] | None:
        """The stored result, or `None` if it is missing or damaged. A newer format is refused."""
        path = self._path(cell)
        try:
            data = json.loads(path.read_bytes())
        except (FileNotFoundError, ValueError):
            return None
        if not isinstance(data, dict) or data.get("format") != FORMAT:
            return None
        files.check_format(data, FORMAT, VERSION, path)
        is_whole = all(isinstance(data.get(part), dict) for part in ("report", "versions"))
        return (
            data if is_whole and data.get("key") == cell.key and "cost" in data["report"] else None
        )

    def write(self, cell: Cell, outcome: Outcome) -> dict[str, Any]:
        """Store a result. The run comes first, so that a stored cell always has its run."""
        for name, content in outcome.run_files.items():
            with files.atomic(self._folder / "runs" / cell.key / Path(name).name) as scratch:
                scratch.write_bytes(content)
        data = {"format": FORMAT, "version": VERSION, "key": cell.key}
        data |= {"environment": cell.task.to_dict(), "agent": cell.agent, "seed": cell.seed}
        data |= {"settings": cell.settings, "evaluation": cell.evaluation, **outcome.result}
        files.write_json(self._path(cell), data)
        return data

    def _path(self, cell: Cell) -> Path:
        return self._folder / "cells" / f"{cell.key}.json"
