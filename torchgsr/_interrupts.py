"""Keeping Ctrl-C from being lost."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_DELAY = 0.01  # Seconds, for the callback to return.


@contextmanager
def repeating_lost_interrupts() -> Iterator[None]:
    """Python drops what a finaliser or a callback from C raises, and LLVM makes many callbacks."""
    if threading.current_thread() is not threading.main_thread():  # Signals reach no other.
        yield
        return
    outer = sys.unraisablehook

    def on_dropped(dropped: Any) -> None:
        if issubclass(dropped.exc_type, KeyboardInterrupt):
            _interrupt_soon()
        else:
            outer(dropped)

    sys.unraisablehook = on_dropped
    try:
        yield
    finally:
        sys.unraisablehook = outer


def _interrupt_soon() -> None:
    """A background job ignores SIGINT, so any signal serves that raises `KeyboardInterrupt`."""
    numbers = sorted(signal.valid_signals())  # On Windows, `Signals` also has events.
    heeded = (n for n in numbers if signal.getsignal(n) is signal.default_int_handler)
    threading.Timer(_DELAY, _thread.interrupt_main, [next(heeded, signal.SIGINT)]).start()
