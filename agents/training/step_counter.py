"""One run's count of steps and its marks, shared by all its environments in every process.

The count lives in a memory-mapped file, in which each thread of each process adds to a row of its
own. So it needs no lock, and a process that is killed blocks no other.
"""

import itertools
import os
import tempfile
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from eh_aoi_env.arrays import Ints
from eh_aoi_env.envs.definition import Listener

MAX_ROWS = 4_096
HIDDEN_STATE, RATES = "hidden state", "the scenario's rates"
REPLAYS, SOLVERS = "replayed sample paths", "our solvers"
_FLAGS = (HIDDEN_STATE, RATES, REPLAYS, SOLVERS, "refused")
_REMEMBERED_SEEDS = 2**16
_RECORD = np.dtype(
    [
        ("steps", np.int64, MAX_ROWS),
        ("tickets", np.int64, MAX_ROWS),
        ("seeds", np.int64, _REMEMBERED_SEEDS),  # A hash table, in which the newest entry wins.
        ("flags", np.int64, len(_FLAGS)),
    ]
)
_FIELDS: dict[Path, dict[str, Ints]] = {}  # This process's view of each file.
_ROWS: dict[tuple[Path, int, int], int] = {}


class BudgetError(RuntimeError):
    """A step would go beyond the learner's budget. It was not played."""


class StepCounter(Listener):
    """The count in an empty folder. Copies and pickles of a counter share it."""

    def __init__(self, folder: Path, budget: int) -> None:
        self._folder, self.budget = folder, budget
        with (folder / "counts").open("wb") as file:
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
        """What the learner has used that a deployed node could not."""
        return list(itertools.compress(_FLAGS[:-1], self._fields["flags"]))

    def spend(self, steps: int) -> None:
        """Count steps that are about to be played."""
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

    def mark(self, what: str) -> None:
        """Note the use of `HIDDEN_STATE`, `RATES`, `REPLAYS` or `SOLVERS`."""
        if self._folder in _FIELDS or self._folder.is_dir():  # An agent may outlive its run.
            self._fields["flags"][_FLAGS.index(what)] = 1

    def disclosed(self, method: str) -> None:
        if method != "render":  # That is for a person to look at.
            self.mark(HIDDEN_STATE)

    def note_played(self, seeds: Collection[int]) -> None:
        """Episodes of these seeds are being played. A seed that comes twice is a replay."""
        table = self._fields["seeds"]
        for entry in (hash(seed) + 1 for seed in seeds):
            if table[entry % _REMEMBERED_SEEDS] == entry:
                self.mark(REPLAYS)
            table[entry % _REMEMBERED_SEEDS] = entry

    def ticket(self) -> int:
        """A number that no other call gets."""
        row = self._row()
        self._fields["tickets"][row] += 1
        return int(self._fields["tickets"][row]) * MAX_ROWS + row

    @property
    def _fields(self) -> dict[str, Ints]:
        if self._folder not in _FIELDS:
            if not self._folder.is_dir():
                raise RuntimeError("this environment's run is over, or is on another machine")
            record = np.asarray(np.memmap(self._folder / "counts", _RECORD, "r+"))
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


@contextmanager
def counting(budget: int) -> Iterator[StepCounter]:
    """A new count of steps, which lasts as long as the `with` block."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        try:
            yield StepCounter(Path(folder), budget)
        finally:
            _FIELDS.pop(Path(folder), None)  # This process lets go of the file.
