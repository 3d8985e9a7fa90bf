"""Ctrl-C and SIGTERM, put off until the sweep in hand has ended."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum


class Stop(IntEnum):
    """Why a fit is to end early. The greater reason prevails."""

    NO = 0
    CALLBACK = 1
    INTERRUPT = signal.SIGINT
    TERMINATE = signal.SIGTERM


class StopRequest:
    reason = Stop.NO

    def ask(self, reason: int) -> None:
        self.reason = Stop(max(self.reason, reason))

    @contextmanager
    def noting_signals(self) -> Iterator[None]:
        # Only the main thread may set handlers, and one that was not set from Python cannot be put back.
        main = threading.current_thread() is threading.main_thread()
        previous = {
            number: signal.signal(number, self._receive)
            for number in ((signal.SIGINT, signal.SIGTERM) if main else ())
            if signal.getsignal(number) is not None
        }
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

    def pass_on(self) -> None:
        """Once the handlers are back, SIGTERM takes its course. Ctrl-C has been answered."""
        if self.reason == Stop.TERMINATE:
            if not callable(signal.getsignal(signal.SIGTERM)):
                raise SystemExit(128 + signal.SIGTERM)
            signal.raise_signal(signal.SIGTERM)

    def _receive(self, number: int, _frame: object) -> None:
        if number == self.reason == Stop.INTERRUPT:  # pressed twice: the last checkpoint will have to do
            raise KeyboardInterrupt
        self.ask(number)
