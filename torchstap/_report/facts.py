"""What the report needs to know about a run, beyond its behaviors."""

from dataclasses import dataclass

import pandas as pd

from torchstap._model.settings import Settings
from torchstap._posterior.diagnostics.convergence import Diagnostics
from torchstap._posterior.grouping.grouper import Number
from torchstap._tracks import Tracks


@dataclass(frozen=True)
class Facts:
    name: str  # of the run's folder, or ""
    settings: Settings
    version: str
    diagnostics: Diagnostics
    criteria: pd.Series
    cautions: tuple[str, ...]
    levels: pd.DataFrame | None  # `Run.levels`, under the paper's model
    n: Number  # the number of behaviors that was asked for
    held_out: Tracks | None = None
