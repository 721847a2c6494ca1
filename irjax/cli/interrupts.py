"""Ctrl-C that is not lost.

Python drops a KeyboardInterrupt that is raised within a finaliser, or within JAX's hook
for the garbage collector. So the signal is also remembered.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_received = threading.Event()


@contextmanager
def remembering_interrupts() -> Iterator[None]:
    in_main_thread = threading.current_thread() is threading.main_thread()
    if (
        not in_main_thread
        or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield
        return
    signal.signal(signal.SIGINT, _interrupt)
    try:
        yield
    except Exception:
        raise_if_interrupted()  # half-done work may fail as it is unwound
        raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        _received.clear()


def raise_if_interrupted() -> None:
    if _received.is_set():
        raise KeyboardInterrupt


def _interrupt(*_: Any) -> None:
    _received.set()
    raise KeyboardInterrupt
