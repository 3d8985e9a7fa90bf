"""A fit, and the questions that it answers."""

from typing import TYPE_CHECKING, Any

import numpy as np

from torchstap._posterior import values

if TYPE_CHECKING:
    from torchstap._runs import RunRecord


class Run:
    """The result of `torchstap.fit`, `torchstap.load` or `torchstap.resume`."""

    def __init__(self, record: "RunRecord") -> None:
        self._record = record
        self._fitted = record.fitted

    def step_draws(self, name: str, draws: Any = slice(None)) -> np.ndarray:
        """[chain, draw, step, ...] the value in force at each step, in planar units."""
        return values.step_draws(self._fitted, name, draws)

    def location_draws(self, draws: Any = slice(None)) -> np.ndarray:
        """[chain, draw, grid point, 2] the tracks in planar units, with missing fixes filled in."""
        return values.location_draws(self._fitted, draws)
