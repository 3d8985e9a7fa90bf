"""How far a fit has come: a bar on a terminal, and an occasional line of the log anywhere else."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from torchstap._model.settings import Settings

logger = logging.getLogger(__name__)

FIRST_LINE, LONGEST_SILENCE = 10.0, 300.0  # seconds; the pause between lines doubles from one to the other


@contextmanager
def show_progress(settings: Settings, first: int, shown: bool) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with the number of sweeps made."""
    if not shown or first >= settings.sweeps:
        yield lambda sweeps: None
    elif sys.stderr is not None and sys.stderr.isatty() and "ipykernel" not in sys.modules:
        columns = (TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TextColumn("sweeps,"))
        with Progress(
            *columns,
            TimeRemainingColumn(),
            TextColumn("left"),
            console=Console(stderr=True),
            refresh_per_second=2,
            redirect_stdout=False,
            speed_estimate_period=60,
        ) as bar:
            task = bar.add_task(_phase(settings, first), total=settings.sweeps, completed=first)
            yield lambda sweeps: bar.update(task, completed=sweeps, description=_phase(settings, sweeps))
    else:
        yield _Lines(settings).update


def _phase(settings: Settings, sweeps: int) -> str:
    return "Warming up" if sweeps < settings.warmup else "Sampling"


class _Lines:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._pause = FIRST_LINE
        self._last: tuple[float, int] | None = None  # from the end of the first sweep, which may compile

    def update(self, sweeps: int) -> None:
        now, total = time.monotonic(), self._settings.sweeps
        then, before = self._last = self._last or (now, sweeps)
        if now - then >= self._pause and before < sweeps < total:
            left = timedelta(seconds=round((total - sweeps) * (now - then) / (sweeps - before)))
            logger.info(
                "%s: %s sweeps, about %s left.",
                _phase(self._settings, sweeps),
                f"{sweeps:,} of {total:,}",
                left,
            )
            self._last, self._pause = (now, sweeps), min(2 * self._pause, LONGEST_SILENCE)
