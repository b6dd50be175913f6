"""Where jobs run: in local processes, or on a Dask cluster. Both yield outcomes as they come."""

import os
import pickle
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from eh_aoi_env import checks, extras
from eh_aoi_env.baselines.solvers.simulation import cores
from eh_aoi_env.experiments.jobs.code import package_digest
from eh_aoi_env.experiments.jobs.job import Job, Order, Outcome, read_run
from eh_aoi_env.experiments.jobs.worker import end_group
from eh_aoi_env.version import __version__

Engine = Callable[[Sequence[Job]], Iterator[tuple[Job, Outcome]]]
MAX_WORKERS = 1_024
_ATTEMPTS = 2  # For a job whose worker dies.
# At its default threshold, the garbage collector takes a fifth of the time of a worker's imports.
_SERVE = f"import gc; gc.set_threshold(50_000); from {__package__}.worker import serve; serve()"
_CONNECT_SECONDS, _EXIT_SECONDS = 10, 5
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
    """A child process that computes one job at a time, started when first needed.

    The usual pools do not do: after one worker's death `concurrent.futures` and loky fail every
    job, and after the driver's death loky's and Pebble's workers go on computing.
    """

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._is_closed = False

    def run(self, order: Order) -> Outcome:
        """The outcome, with the files that the job left even if its process died."""
        run_files: dict[str, bytes] = {}
        for _ in range(_ATTEMPTS):
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
                reply = self._ask(order, Path(scratch))
                run_files = read_run(Path(scratch)) or run_files
            if isinstance(reply, Outcome):
                return replace(reply, run_files=run_files)
            cause = _cause(reply)
        return Outcome({}, run_files, f"its worker died {_ATTEMPTS} times, {cause}")

    def _ask(self, order: Order, scratch: Path) -> Outcome | int:
        """The process's answer, or its exit status if it dies first."""
        if self._is_closed:
            return Outcome(error="it was stopped")
        process = self._process = self._process or subprocess.Popen(
            [sys.executable, "-P", "-c", _SERVE],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _SINGLE_THREADED,
            process_group=0,
        )
        assert process.stdin is not None
        assert process.stdout is not None
        try:
            pickle.dump((sys.path, order, scratch), process.stdin)
            process.stdin.flush()
            outcome: Outcome = pickle.load(process.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            with suppress(subprocess.TimeoutExpired):
                process.wait(_EXIT_SECONDS)  # Or the status would be that of our own kill.
            self._stop()
            return process.wait()
        return outcome

    def close(self) -> None:
        self._is_closed = True
        self._stop()

    def _stop(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            end_group(process.pid)
            process.kill()
            with suppress(OSError), process:  # Closes the pipes and waits.
                pass


def _cause(status: int) -> str:
    if status >= 0:
        return f"with exit code {status}"
    hint = ", as when memory runs out" if -status == signal.SIGKILL else ""
    return f"of signal {-status} ({signal.strsignal(-status)}){hint}"


def _locally(count: int, jobs: Sequence[Job]) -> Iterator[tuple[Job, Outcome]]:
    waiting: queue.SimpleQueue[Job] = queue.SimpleQueue()
    finished: queue.SimpleQueue[tuple[Job, Outcome]] = queue.SimpleQueue()
    for job in jobs:
        waiting.put(job)

    def serve(worker: _Worker) -> None:
        with suppress(queue.Empty):
            while job := waiting.get_nowait():
                try:
                    finished.put((job, worker.run(Order.of(job))))
                except Exception as error:  # The job could not be sent.
                    finished.put((job, Outcome.failure(error)))

    workers = [_Worker() for _ in range(min(count, len(jobs)))]
    try:
        for worker in workers:
            threading.Thread(target=serve, args=(worker,), daemon=True).start()
        for _ in jobs:
            yield finished.get()
    finally:
        for worker in workers:
            worker.close()


def _on_dask(address: str, jobs: Sequence[Job]) -> Iterator[tuple[Job, Outcome]]:
    from distributed import Client, as_completed

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot reach the Dask scheduler at {address}: {error}") from error
    sweep, package = uuid.uuid4().hex, package_digest()
    with client:
        submit = partial(client.submit, _run_for_dask, sweep, package, pure=False)
        futures = {submit(pickle.dumps(Order.of(job))): job for job in jobs}
        try:
            for future in as_completed(futures, loop=client.loop):  # type: ignore[no-untyped-call]
                try:
                    outcome = future.result()
                except Exception as error:  # Dask gave up on it.
                    outcome = Outcome.failure(error)
                yield futures.pop(future), outcome
        finally:
            with suppress(Exception):
                client.run(_dismiss, sweep)


# A Dask worker outlives a sweep, and would keep the modules that it has imported. So it hands each
# sweep's jobs to a child of that sweep's own. Unlike a Dask worker, a child may start processes.
_CHILDREN: dict[str, _Worker] = {}
_ONE_AT_A_TIME = threading.Lock()


def _run_for_dask(sweep: str, package: str, order: bytes) -> Outcome:
    with _ONE_AT_A_TIME:
        if sweep not in _CHILDREN:
            if package_digest() != package:
                reason = f"its eh-aoi-env {__version__} is not the driver's"
                return Outcome(error=f"the worker has other code: {reason}")
            for other in list(_CHILDREN):
                _dismiss(other)
            _CHILDREN[sweep] = _Worker()
        return _CHILDREN[sweep].run(pickle.loads(order))


def _dismiss(sweep: str) -> None:
    if child := _CHILDREN.pop(sweep, None):
        child.close()
