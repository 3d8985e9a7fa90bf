"""Maps from the real line to the parameters, shaped so that the posterior is close to normal.

Their numbers come from warm-up. They change how fast the chains mix, and never the posterior. The axis
*pool* has length 1 if all chains have the same numbers, and is otherwise that of the chains.
"""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Guess:
    """A normal guess at what the steps say of a random effect u: exp(shift u - precision u² / 2).

    Under the prior N(mean, sd²), the effect's coordinate is its standard score in the posterior that the
    guess would give. With no precision that is the non-centred form, and with much the centred one. So there
    is no funnel either way.
    """

    precision: Tensor
    shift: Tensor

    def score(self, coordinate: Tensor, mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
        """(u - mean) / sd, and its derivative in the coordinate."""
        narrowing, offset = self._posterior(mean, sd)
        return narrowing * (coordinate + offset), narrowing

    def coordinate(self, value: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
        narrowing, offset = self._posterior(mean, sd)
        return (value - mean) / (sd * narrowing) - offset

    def _posterior(self, mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
        narrowing = (self.precision * sd * sd + 1).rsqrt()
        return narrowing, narrowing * sd * self.shift.addcmul(self.precision, mean, value=-1)


@dataclass(frozen=True)
class TypicalGuess:
    """The `Guess` at the typical animal's coefficients, which is the vaguer the more the animals differ."""

    value: Tensor  # [pool, state, switch, covariate]
    within: Tensor  # the same; the precision that changes within animals give
    animals: Tensor  # the same; how many animals speak of it
    noise: Tensor  # the same; the variance of what one of them says

    def given(self, spread: Tensor) -> Guess:
        precision = self.within.addcdiv(self.animals, self.noise.addcmul(spread, spread))
        return Guess(precision, precision * self.value)


@dataclass(frozen=True)
class Coordinates:
    """The *positive* values are -log(1 - pull), log(df / 2), the reach, and the spreads. Each is its unit
    times `exponential` of its coordinate.
    """

    units: Tensor  # [pool, state, positive]
    typical: TypicalGuess
    own_odds: Guess  # [pool, animal, state, switch, varying]
    place: (
        Tensor  # [pool, animal, state, 2] about where it is in the state, from the attractor's prior centre
    )
    attraction: Guess  # [pool, animal, state, 1 and 2] at the mean step from there


def exponential(score: Tensor) -> Tensor:
    """The quantile of Exponential(1) at a standard normal ``score``.

    A posterior that the steps press against a bound is exponential, and so becomes normal. Its logarithm
    would have a long tail on one side, and on the other a wall that trajectories diverge at. The derivative
    is the normal density times exp(value).
    """
    return -torch.special.log_ndtr(-score)  # type: ignore[no-any-return]


def from_exponential(value: Tensor) -> Tensor:
    return torch.special.ndtri(-torch.expm1(-value))  # type: ignore[no-any-return]
