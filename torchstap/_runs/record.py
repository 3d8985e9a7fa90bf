"""What a fit leaves behind."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from torchstap._base.version import __version__
from torchstap._base.wording import count
from torchstap._model.fitted import Fitted
from torchstap._model.settings import Settings
from torchstap._runs.storage.formats import FORMAT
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

    @property
    def sweeps(self) -> int:
        """How many sweeps each chain has made."""
        return next((int(trace.shape[1]) for trace in self.traces.values()), 0)

    @property
    def caution(self) -> str:
        """The model's warning about the sweeps after warm-up, if it has one."""
        if self.sweeps <= self.settings.warmup:
            return ""
        kept = {tag: trace[:, self.settings.warmup :] for tag, trace in self.traces.items()}
        return self.fitted.posterior.caution(kept)

    @property
    def extent(self) -> str:
        """How far it has come, in words."""
        draws = count(self.fitted.draws.length, "draw")
        least = "at least " * (self.settings.max_draws is not None and not self.finished)
        return f"{self.sweeps:,} of {least}{self.settings.sweeps:,} sweeps, with {draws} in each chain"
