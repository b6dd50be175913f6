"""Ctrl-C that works while compiled code is running.

Python handles a signal only between its own instructions, so a long solve would have to end first.
"""

import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

STATUS = 130
_GRACE_SECONDS = 0.7
_SHOW_CURSOR = b"\x1b[?25h\n"  # A progress bar may have hidden it.


@contextmanager
def prompt_interrupts() -> Iterator[None]:
    """End the process with `STATUS` at Ctrl-C: in the usual way if possible, and else at once."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    heard = threading.Event()

    def interrupt(*_: object) -> None:
        heard.set()
        raise KeyboardInterrupt

    def watch() -> None:
        with listener:
            while numbers := listener.recv(64):
                is_ours = signal.SIGINT in numbers and signal.getsignal(signal.SIGINT) is interrupt
                if is_ours and not heard.wait(_GRACE_SECONDS):
                    if os.isatty(2):
                        os.write(2, _SHOW_CURSOR)
                    os._exit(STATUS)

    def report_unraisable(event: "sys.UnraisableHookArgs") -> None:
        if issubclass(event.exc_type, KeyboardInterrupt):  # The compiler's callbacks swallow it.
            os._exit(STATUS)
        hook(event)

    listener, wakeup = socket.socketpair()
    wakeup.setblocking(False)
    threading.Thread(target=watch, daemon=True).start()
    earlier = signal.set_wakeup_fd(wakeup.fileno(), warn_on_full_buffer=False)
    hook, sys.unraisablehook = sys.unraisablehook, report_unraisable
    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    except (Exception, KeyboardInterrupt):
        if heard.is_set():  # Numba turns an interrupt into other errors.
            sys.exit(STATUS)
        raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.set_wakeup_fd(earlier)
        sys.unraisablehook = hook
        wakeup.close()
