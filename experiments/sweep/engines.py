"""Where cells run: in local processes, or on a Dask cluster. Both yield outcomes as they come."""

import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

from eh_aoi_env import checks, extras
from eh_aoi_env.baselines.solvers.simulation import cores
from eh_aoi_env.experiments.sweep.cell import Cell, Outcome, run_cell
from eh_aoi_env.version import __version__

Engine = Callable[[list[Cell]], Iterator[tuple[Cell, Outcome]]]
MAX_WORKERS = 1_024
_ATTEMPTS = 2  # For a cell whose worker dies.
_CONNECT_SECONDS = 10
_SINGLE_THREADED = dict.fromkeys(
    ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"
)


def choose(workers: int | None, scheduler: str | None) -> Engine:
    """The engine for these options."""
    if scheduler is None:
        count = cores() if workers is None else checks.whole("workers", workers, high=MAX_WORKERS)
        return partial(_locally, count)
    if workers is not None:
        raise ValueError("workers counts local processes, so it cannot go with scheduler")
    extras.require("cluster", "Running on a Dask scheduler")
    return partial(_on_dask, scheduler)


class _Worker:
    """A child process that computes one cell at a time, started when first needed.

    The standard pools would give up every cell when one worker is killed, and would re-run the
    caller's script in each child.
    """

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._is_closed = False

    def run(self, cell: Cell) -> Outcome:
        for _ in range(_ATTEMPTS):
            if self._is_closed:
                break
            process = self._process = self._process or subprocess.Popen(
                [sys.executable, "-P", "-m", "eh_aoi_env.experiments.sweep.worker"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | _SINGLE_THREADED,
            )
            assert process.stdin is not None
            assert process.stdout is not None
            try:
                pickle.dump((sys.path, pickle.dumps(cell)), process.stdin)
                process.stdin.flush()
                outcome: Outcome = pickle.load(process.stdout)
            except (EOFError, OSError, ValueError, pickle.UnpicklingError):
                self._stop()
            else:
                return outcome
        return Outcome(error=f"its worker died {_ATTEMPTS} times")

    def close(self) -> None:
        self._is_closed = True
        self._stop()

    def _stop(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            process.kill()
            with suppress(OSError), process:  # Closes the pipes and waits.
                pass


def _locally(count: int, cells: list[Cell]) -> Iterator[tuple[Cell, Outcome]]:
    waiting: queue.SimpleQueue[Cell] = queue.SimpleQueue()
    finished: queue.SimpleQueue[tuple[Cell, Outcome]] = queue.SimpleQueue()
    for cell in cells:
        waiting.put(cell)

    def serve(worker: _Worker) -> None:
        with suppress(queue.Empty):
            while cell := waiting.get_nowait():
                try:
                    finished.put((cell, worker.run(cell)))
                except Exception as error:  # The cell could not be sent.
                    finished.put((cell, Outcome(error=f"{type(error).__name__}: {error}")))

    workers = [_Worker() for _ in range(min(count, len(cells)))]
    try:
        for worker in workers:
            threading.Thread(target=serve, args=(worker,), daemon=True).start()
        for _ in cells:
            yield finished.get()
    finally:
        for worker in workers:
            worker.close()


def _on_dask(address: str, cells: list[Cell]) -> Iterator[tuple[Cell, Outcome]]:
    from distributed import Client, as_completed

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot reach the Dask scheduler at {address}: {error}") from error
    with client:
        submit = partial(client.submit, _run_packed, pure=False)
        futures = {submit(pickle.dumps(cell), __version__): cell for cell in cells}
        for future in as_completed(futures, loop=client.loop):  # type: ignore[no-untyped-call]
            try:
                outcome = future.result()
            except Exception as error:  # Dask gave up on a cell that kept killing its workers.
                outcome = Outcome(error=f"{type(error).__name__}: {error}")
            yield futures.pop(future), outcome


_ONE_AT_A_TIME = threading.Lock()


def _run_packed(cell: bytes, driver_version: str) -> Outcome:
    # SB3 seeds the generators of the whole process, so cells must not overlap within one.
    with _ONE_AT_A_TIME:
        return run_cell(pickle.loads(cell), driver_version)
