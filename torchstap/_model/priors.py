"""The priors, in standardised units."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from torchstap._base.checks import whole_number
from torchstap._base.errors import InputError

if TYPE_CHECKING:
    from torchstap._model.observations import Observations

MOST_SIGMA_SCALES = 11  # further down, a variance is lost in the rounding of the largest
_SHORT_STEP = 0.1  # of the steps that are not zero


@dataclass(frozen=True)
class Priors:
    """The priors of the model, in standardised units (planar units with ``standardize=False``).

    mu ~ N(0, mu_variance I), eta ~ N(0, eta_variance I), Sigma ~ IW(sigma_df, sigma_scale I).
    ``concentration`` (of alpha + nu) and ``gamma`` are the (shape, rate) of Gamma distributions. With several
    ``sigma_scales``, Sigma's prior is an even mixture of so many, each with a tenth of the last one's scale.
    """

    mu_variance: float
    eta_variance: float
    sigma_df: float
    sigma_scale: float
    concentration: tuple[float, float]
    gamma: tuple[float, float]
    sigma_scales: int = 1

    def __post_init__(self) -> None:
        for name, floor in (("mu_variance", 0), ("eta_variance", 0), ("sigma_df", 1), ("sigma_scale", 0)):
            object.__setattr__(self, name, _number_above(getattr(self, name), floor, name))
        object.__setattr__(
            self, "sigma_scales", whole_number("Priors.sigma_scales", self.sigma_scales, 1, MOST_SIGMA_SCALES)
        )
        for name in ("concentration", "gamma"):
            pair = getattr(self, name)
            if np.shape(pair) != (2,):
                raise InputError(
                    f"Priors.{name} must be a (shape, rate) pair such as (1, 0.1), not {pair!r}."
                )
            object.__setattr__(self, name, tuple(_number_above(value, 0, name) for value in pair))


def _number_above(value: object, floor: float, name: str) -> float:
    if not (isinstance(value, Real) and floor < float(value) < math.inf):
        raise InputError(f"Priors.{name} must be a finite number above {floor}, not {value!r}.")
    return float(value)


def mean_squared_step(observations: "Observations") -> float:
    """The mean squared step, with the longest steps cut back so that wild fixes cannot move it.

    The longest 1% are cut, and at least four (two wild fixes) where the track can spare them. A
    jump over missing fixes counts as that many steps of a random walk.
    """
    seen = np.flatnonzero(~np.isnan(observations.fixes[:, 0]))
    segment = np.repeat(np.arange(len(observations.segment_points)), observations.segment_points)[seen]
    squares = (np.diff(observations.fixes[seen], axis=0) ** 2).sum(axis=1) / np.diff(seen)
    squares = squares[np.diff(segment) == 0]
    moving = np.sort(squares[squares > 0])
    if not len(moving):
        raise InputError("No animal moves: every step has length zero. Check the coordinate columns.")
    cut = max(len(moving) // 100, min(4, len(moving) // 5))
    return float(np.minimum(squares, moving[-1 - cut]).mean())


def short_squared_step(observations: "Observations") -> float | None:
    """The square of the 10th percentile of the steps that were seen and are not zero, if there are any."""
    lengths = np.hypot(*observations.displacements.T)
    return float(np.quantile(lengths[lengths > 0], _SHORT_STEP)) ** 2 if (lengths > 0).any() else None
