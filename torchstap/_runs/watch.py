"""Who is told of a fit as it goes: TensorBoard, and a script's callbacks."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchstap._runs.machine.signals import Stop, StopRequest
from torchstap._runs.record import RunRecord
from torchstap._runs.storage.board import Board
from torchstap._runs.storage.logs import logs_for
from torchstap._runs.storage.store import Store


@dataclass
class Watch:
    tensorboard: Any = None  # as `fit` takes it
    callbacks: Callable[[RunRecord], Sequence[object]] | None = None  # calls them all, for their answers
    progress: bool = False
    board: Board | None = field(default=None, init=False)
    failure: Exception | None = field(default=None, init=False)  # a callback's, raised once all is saved
    # Within it, torch's settings, the random state and the signal handlers are the script's again.
    released: Callable[[], AbstractContextManager[object]] = field(default=nullcontext, init=False)

    def open(self, record: RunRecord, overwrite: bool = False) -> Path | None:
        """Begin the logs, with the sweeps so far. Returns their folder, if that is ours."""
        logs = logs_for(self.tensorboard, record.folder, record.identity, overwrite)
        self.board = None if logs is None else Board(logs, record)
        return None if logs is None else logs.folder

    def call_back(self, store: Store | None, stop: StopRequest) -> None:
        if self.callbacks is None or store is None:
            return
        record = store.record(unsaved=True)
        try:
            with self.released():
                if any(map(_is_true, self.callbacks(record))):
                    stop.ask(Stop.CALLBACK)
        except KeyboardInterrupt:
            stop.ask(Stop.INTERRUPT)
        except Exception as error:
            self.failure = error
            stop.ask(Stop.CALLBACK)


def _is_true(answer: Any) -> bool:
    """True as Python, NumPy or torch has it, and not whatever a callback's last call happened to return."""
    return (answer.item() if getattr(answer, "shape", None) == () else answer) is True
