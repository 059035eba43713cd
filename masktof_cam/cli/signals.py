"""Ctrl-C, SIGTERM and SIGHUP as a request to finish cleanly."""

from __future__ import annotations

import contextlib
import signal
import threading
from typing import Callable, ContextManager, Iterator

_ENDING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextlib.contextmanager
def _handled(numbers: list[int], handler: Callable[[int, object], None]) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    # Under nohup, a closed terminal is to be ignored.
    numbers = [n for n in numbers if n not in _ENDING or signal.getsignal(n) != signal.SIG_IGN]
    previous = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)


def abort_on_signals() -> ContextManager[None]:
    """SIGTERM and SIGHUP unwind the stack as Ctrl-C does, so that no partial file is left."""

    def abort(_number: int, _frame: object) -> None:
        raise KeyboardInterrupt

    return _handled(_ENDING, abort)


@contextlib.contextmanager
def stop_on_signals() -> Iterator[threading.Event]:
    """Yield an event that the first signal sets. A second Ctrl-C interrupts at once."""
    stop = threading.Event()

    def request_stop(number: int, _frame: object) -> None:
        if number == signal.SIGINT:
            signal.signal(number, signal.default_int_handler)
        # Setting it here could deadlock on the event's lock, which the main thread may hold.
        threading.Thread(target=stop.set).start()

    with _handled([signal.SIGINT, *_ENDING], request_stop):
        yield stop
