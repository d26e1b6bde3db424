"""Letting clean-up run when the process is asked to stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Terminated(KeyboardInterrupt):
    """SIGTERM or SIGHUP arrived. Its argument is the signal's number."""


def _raise(number: int, frame: object) -> None:
    raise Terminated(number)


@contextmanager
def interruptible() -> Iterator[None]:
    """Let a block clean up when the process is told to stop.

    Such a signal first unwinds the block as Ctrl-C would, and then ends the process as usual.

    A handler that the user has set is left alone.
    """
    main = threading.current_thread() is threading.main_thread()
    known = (getattr(signal, name, signal.SIGTERM) for name in ("SIGTERM", "SIGHUP"))
    taken = {number for number in known if main and signal.getsignal(number) == signal.SIG_DFL}
    received = None
    try:
        for number in taken:
            signal.signal(number, _raise)
        yield
    except Terminated as stop:
        received = stop.args[0]
        raise
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
        if received in taken:
            signal.raise_signal(received)
