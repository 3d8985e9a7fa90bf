"""Ctrl-C and SIGTERM, put off until the sweep in hand has ended."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass
class StopRequest:
    signal: int = 0  # the one received, if any

    def receive(self, number: int, _frame: object) -> None:
        if number == self.signal == signal.SIGINT:  # pressed twice: the last checkpoint will have to do
            raise KeyboardInterrupt
        self.signal = max(self.signal, number)


@contextmanager
def deferred_signals() -> Iterator[StopRequest]:
    """Note the signals for a while. Afterwards SIGTERM takes its course; Ctrl-C has been answered."""
    request = StopRequest()
    # Only the main thread may set handlers, and one that was not set from Python cannot be put back.
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {
        number: signal.signal(number, request.receive)
        for number in numbers
        if signal.getsignal(number) is not None
    }
    try:
        yield request
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
    if request.signal == signal.SIGTERM:
        if not callable(previous.get(signal.SIGTERM)):
            raise SystemExit(128 + signal.SIGTERM)
        signal.raise_signal(signal.SIGTERM)
