"""A worker process: orders arrive on standard input, and outcomes leave on standard output."""

import os
import pickle
import queue
import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path

from eh_aoi_env.experiments.jobs.job import Order


def serve() -> None:
    """Work until the driver closes the pipe or dies, and then stop at once, even in mid-job."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The driver decides what Ctrl-C means.
    # A job's prints, reads and subprocesses must neither touch the pipes nor hold them open.
    inlet, outlet, nothing = os.dup(0), os.dup(1), os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, 0)
    os.dup2(2, 1)
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            after_in_child=lambda: [os.dup2(nothing, end) for end in (inlet, outlet)]
        )
    incoming, outcomes = os.fdopen(inlet, "rb"), os.fdopen(outlet, "wb")
    orders: queue.SimpleQueue[tuple[list[str], Order, Path]] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                orders.put(pickle.load(incoming))
        finally:
            end_group(os.getpid())
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        sys.path[:], order, scratch = orders.get()  # The driver's path finds users' modules.
        outcome = order.carry_out(scratch)
        sys.stdout.flush()
        pickle.dump(outcome, outcomes)
        outcomes.flush()


def end_group(worker: int) -> None:
    """End the process group that a worker leads, with any process that its jobs started."""
    if hasattr(os, "killpg"):
        with suppress(OSError):
            os.killpg(worker, signal.SIGKILL)
