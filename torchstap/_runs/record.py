"""What a fit leaves behind."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from torchstap._base.version import __version__
from torchstap._base.wording import count
from torchstap._model.fitted import Fitted
from torchstap._model.settings import Settings
from torchstap._runs.storage.formats import FORMAT
from torchstap._runs.traces import Units, with_rates
from torchstap._tracks import Tracks


@dataclass(frozen=True)
class RunRecord:
    """A fit as far as it has come. A run that stopped during warm-up has no draws."""

    fitted: Fitted
    settings: Settings = field(default_factory=Settings)
    folder: Path | None = None
    finished: bool = True
    traces: Mapping[str, np.ndarray] = field(default_factory=dict)  # [chain, sweep], warm-up included
    held_out: Tracks | None = None  # the ends of the tracks that `holdout` kept out of the fit
    version: str = __version__  # of the package that began the run
    format: int = FORMAT  # of its folder
    identity: str | None = None  # the id that its folder had when it was read
    stopped_by: str | None = None
    states: Sequence[Mapping[str, np.ndarray]] = ()  # the last of each process, packed; a folder has its own
    traced: np.ndarray | None = None  # the numbers of the sweeps in the traces, if those are not all

    @property
    def sweeps(self) -> int:
        """How many sweeps each chain has made."""
        return int(self.sweep_numbers[-1]) + 1 if len(self.sweep_numbers) else 0

    @property
    def sweep_numbers(self) -> np.ndarray:
        """Of the traces, from 0."""
        length = next((trace.shape[1] for trace in self.traces.values()), 0)
        return np.arange(length) if self.traced is None else self.traced

    @property
    def units(self) -> Units:
        return Units.of(self.fitted.model, self.fitted.observations, self.fitted.scaling)

    def trace_table(self, chains: Sequence[int]) -> pd.DataFrame:
        """A row for each of the chains, which have these numbers, and each sweep."""
        numbers = self.sweep_numbers
        table = {"chain": np.repeat(chains, len(numbers)), "sweep": np.tile(numbers, len(chains))}
        table["warmup"] = table["sweep"] < self.settings.warmup
        traces = with_rates(self.units.planar(self.traces))
        return pd.DataFrame(table | {tag: trace.ravel() for tag, trace in traces.items()})

    @property
    def caution(self) -> str:
        """The model's warning about the sweeps after warm-up, if it has one."""
        if self.sweeps <= self.settings.warmup:
            return ""
        kept = {
            tag: trace[:, self.sweep_numbers >= self.settings.warmup] for tag, trace in self.traces.items()
        }
        return self.fitted.posterior.caution(kept)

    @property
    def extent(self) -> str:
        """How far it has come, in words."""
        draws = count(self.fitted.draws.length, "draw")
        least = "at least " * (self.settings.max_draws is not None and not self.finished)
        return f"{self.sweeps:,} of {least}{self.settings.sweeps:,} sweeps, with {draws} in each chain"
