"""Traces as users see them. Kernels and run folders have them in standardised units, and moves as counts."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchstap._model.interfaces import Model
from torchstap._model.observations import Observations, Scaling
from torchstap._runs.storage.formats import present_tag

SPEED = "sweeps_per_second"
CLOCK = "clock"  # the time at which each sweep ended, in seconds since 1970
_LENGTHS = ("Behavior/scatter", "Behavior/drift")


@dataclass(frozen=True)
class Units:
    scale: float = 1.0
    steps: int = 0  # that the log-likelihood has a density of

    @classmethod
    def of(cls, model: Model, observations: Observations, scaling: Scaling) -> "Units":
        return cls(scaling.scale, int(model.modelled_steps(observations).sum()))

    def planar(self, traces: Mapping[str, Any]) -> dict[str, Any]:
        """Arrays or tensors, under today's tags."""
        found = {present_tag(tag): values for tag, values in traces.items()}
        found |= {tag: values * self.scale for tag, values in found.items() if tag.startswith(_LENGTHS)}
        if "log_likelihood" in found:
            found["log_likelihood"] = found["log_likelihood"] - 2 * self.steps * math.log(self.scale)
        return found


def with_rates(traces: Mapping[str, Any]) -> dict[str, Any]:
    """With each move's rate of acceptance in place of its counts. It is NaN where nothing was proposed."""
    moves = [tag.removeprefix("proposed/") for tag in traces if tag.startswith("proposed/")]
    with np.errstate(invalid="ignore"):
        rates = {
            f"acceptance/{move}": traces[f"accepted/{move}"] / traces[f"proposed/{move}"] for move in moves
        }
    return {tag: one for tag, one in traces.items() if not tag.startswith(("accepted/", "proposed/"))} | rates
