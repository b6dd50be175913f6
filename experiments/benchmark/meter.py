"""One run's count of steps, shared by every copy of its environments in every process.

The count lives in a memory-mapped file, in which each thread of each process adds to a row of its
own. So it needs no lock, and a process that is killed blocks no other.
"""

import itertools
import os
import threading
from pathlib import Path
from typing import Any

import numpy as np

MAX_ROWS = 4_096
BINS = 16  # Equal parts of the budget, for the curve of the training cost.
HIDDEN_STATE, RATES = "hidden state", "the scenario's rates"
_FLAGS = (HIDDEN_STATE, RATES, "refused")
_RECORD = np.dtype(
    [
        ("steps", np.int64, MAX_ROWS),
        ("tickets", np.int64, MAX_ROWS),
        ("curve", np.float64, (MAX_ROWS, BINS, 2)),  # Steps, and their cost.
        ("flags", np.int64, len(_FLAGS)),
    ]
)
_FIELDS: dict[Path, dict[str, Any]] = {}  # This process's view of each file.
_ROWS: dict[tuple[Path, int, int], int] = {}


class BudgetError(RuntimeError):
    """A step would go beyond the task's budget. It was not played."""


class Meter:
    """The count in an empty folder. Copies and pickles of a meter share it."""

    def __init__(self, folder: Path, budget: int) -> None:
        self._folder, self.budget = folder, budget
        with (folder / "meter").open("wb") as file:
            file.truncate(_RECORD.itemsize)

    @property
    def spent(self) -> int:
        """The steps played so far."""
        return int(self._fields["steps"].sum())

    @property
    def has_refused(self) -> bool:
        """Whether any step was refused."""
        return bool(self._fields["flags"][-1])

    @property
    def marks(self) -> list[str]:
        """What has been read that a deployed node could not read."""
        return list(itertools.compress(_FLAGS[:-1], self._fields["flags"]))

    def spend(self, steps: int) -> int:
        """Count steps that are about to be played, and return the total before them."""
        counts, row = self._fields["steps"], self._row()
        counts[row] += steps  # Before the check, so that two processes cannot both take the last.
        before = int(counts.sum()) - steps
        if before + steps > self.budget:
            counts[row] -= steps
            self._fields["flags"][-1] = 1
            raise BudgetError(
                f"{before:,} of the budget's {self.budget:,} steps are spent, so {steps:,} more "
                "cannot be played"
            )
        return before

    def record(self, before: int, steps: int, cost: float) -> None:
        """Add the cost of the steps that `spend` allowed."""
        totals = self._fields["curve"][self._row(), before * BINS // self.budget]
        totals[0] += steps
        totals[1] += cost

    def mark(self, what: str) -> None:
        """Note that `HIDDEN_STATE` or `RATES` was read."""
        if self._folder in _FIELDS or self._folder.is_dir():  # An agent may outlive its run.
            self._fields["flags"][_FLAGS.index(what)] = 1

    def ticket(self) -> int:
        """A number that no other call gets."""
        row = self._row()
        self._fields["tickets"][row] += 1
        return int(self._fields["tickets"][row]) * MAX_ROWS + row

    def curve(self) -> list[tuple[int, float]]:
        """The middle of each part of the budget that was played, and its mean cost per slot."""
        steps, costs = self._fields["curve"].sum(axis=0).T
        return [
            (int((part + 0.5) * self.budget / BINS), float(costs[part] / steps[part]))
            for part in np.flatnonzero(steps)
        ]

    def close(self) -> None:
        """Let go of the file in this process."""
        _FIELDS.pop(self._folder, None)

    @property
    def _fields(self) -> dict[str, Any]:
        if self._folder not in _FIELDS:
            if not self._folder.is_dir():
                raise RuntimeError("this environment's run is over, or is on another machine")
            record = np.asarray(np.memmap(self._folder / "meter", _RECORD, "r+"))
            _FIELDS[self._folder] = {name: record[name][0] for name in _RECORD.names or ()}
        return _FIELDS[self._folder]

    def _row(self) -> int:
        owner = (self._folder, os.getpid(), threading.get_ident())
        if owner not in _ROWS:
            for row in range(len(os.listdir(self._folder)) - 1, MAX_ROWS):  # noqa: PTH208
                try:
                    (self._folder / str(row)).touch(exist_ok=False)
                except FileExistsError:
                    continue
                return _ROWS.setdefault(owner, row)
            raise RuntimeError(f"a run may step in at most {MAX_ROWS:,} processes and threads")
        return _ROWS[owner]
