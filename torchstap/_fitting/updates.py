"""What a script's callbacks are told."""

import functools

import pandas as pd

from torchstap._model.settings import FitOptions
from torchstap._run import Run
from torchstap._runs.record import RunRecord
from torchstap._runs.watch import Watch


class Update:
    """What a callback is told, when a batch of sweeps has reached the host.

    Attributes:
        sweep: How many sweeps each chain has made.
    """

    def __init__(self, record: RunRecord) -> None:
        self.sweep: int = record.sweeps
        self._record = record

    @functools.cached_property
    def traces(self) -> pd.DataFrame:
        """Of all the sweeps so far, as in `Run.traces`."""
        return self._record.trace_table(range(self._record.settings.chains))

    def run(self) -> Run:
        """The run so far. It has no draws during warm-up."""
        return Run(self._record)


def watch_for(options: FitOptions) -> Watch:
    def told(record: RunRecord) -> list[object]:
        update = Update(record)
        return [callback(update) for callback in options.callbacks]

    return Watch(options.tensorboard, told if options.callbacks else None, options.progress)
