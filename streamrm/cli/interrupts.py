"""Ctrl-C in a command that runs compiled code."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from streamrm.files.outputs import discard_drafts

_SHOW_CURSOR = "\x1b[?25h\n"  # a progress bar hides it


def _stop(number: int, _: object) -> None:
    discard_drafts()
    with suppress(OSError):  # not through sys.stderr, which the signal may have caught in a write
        os.write(2, f"{_SHOW_CURSOR * os.isatty(2)}streamrm: stopped; no file was replaced\n".encode())
    os._exit(128 + number)


@contextmanager
def stopping_at_once() -> Iterator[None]:
    """Ends the process on a signal, after removing unfinished files. Workers end with their parent.

    KeyboardInterrupt will not do: Numba crashes when it is raised while a kernel's result is being wrapped.
    """
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    is_main = threading.current_thread() is threading.main_thread()
    caught = [number for number in numbers if is_main and signal.getsignal(number) != signal.SIG_IGN]
    before = {number: signal.signal(number, _stop) for number in caught}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
