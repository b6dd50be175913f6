"""A local worker: cells arrive on standard input, and outcomes leave on standard output."""

import os
import pickle
import queue
import signal
import sys
import threading

from eh_aoi_env.experiments.sweep.cell import run_cell


def serve() -> None:
    """Work until the driver closes the pipe or dies, and then stop at once, even in mid-cell."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The driver decides what Ctrl-C means.
    outcomes = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # A cell's prints must not enter the pipe.
    orders: queue.SimpleQueue[tuple[list[str], bytes]] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                orders.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        sys.path[:], cell = orders.get()  # The driver's path finds users' own processes.
        pickle.dump(run_cell(pickle.loads(cell)), outcomes)
        outcomes.flush()


if __name__ == "__main__":
    serve()
