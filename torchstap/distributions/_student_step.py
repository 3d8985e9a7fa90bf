"""The Student distribution of an animal's next fix."""

import math
from collections.abc import Sequence

import torch
from pyro.distributions import Chi2, constraints
from torch import Tensor

from torchstap._model.law import LOG_TWO_PI, Law
from torchstap.distributions._next_fix import NextFix


class StudentStep(NextFix):
    """Where an animal at ``position`` goes next, in a fit with a fixed number of states.

    With R(a) the rotation by the angle a, the next fix is bivariate Student with

        location  position + pull (attractor - position) + R(bearing) drift
        scatter   R(frame bearing) sigma R(frame bearing)'

    As ``df`` grows it becomes `STAP`, with pull = (1 - rho) tau, drift = rho eta and frame = rho. Arguments
    broadcast as they do there, samples are reparameterised, and ``log_prob`` is differentiable in every
    argument.

    :param position: ``[..., 2]`` the present fix.
    :param bearing: ``[...]`` of the last step, in radians anticlockwise from the x axis.
    :param attractor: ``[..., 2]`` the place that pulls.
    :param pull: ``[...]`` the share of the way to it that a step covers, from 0 to 1.
    :param drift: ``[..., 2]`` ahead and to the left.
    :param sigma: ``[..., 2, 2]`` the scatter before it is turned. The covariance is df / (df - 2) times that.
    :param frame: ``[...]`` 0 where the scatter keeps to the map, 1 where it turns with the animal.
    :param df: ``[...]`` the degrees of freedom, finite and positive.
    """

    arg_constraints = {  # noqa: RUF012
        "position": constraints.real_vector,
        "bearing": constraints.real,
        "attractor": constraints.real_vector,
        "pull": constraints.unit_interval,
        "drift": constraints.real_vector,
        "sigma": constraints.positive_definite,
        "frame": constraints.unit_interval,
        "df": constraints.half_open_interval(torch.finfo().tiny, math.inf),
    }
    attractor: Tensor
    pull: Tensor
    drift: Tensor
    frame: Tensor
    df: Tensor

    def __init__(
        self,
        position: Tensor | Sequence[float],
        bearing: Tensor | float,
        attractor: Tensor | Sequence[float],
        pull: Tensor | float,
        drift: Tensor | Sequence[float],
        sigma: Tensor | Sequence[Sequence[float]],
        frame: Tensor | float,
        df: Tensor | float,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(
            position, bearing, attractor, pull, drift, sigma, frame, df, validate_args=validate_args
        )

    @property
    def mean(self) -> Tensor:
        return torch.where(self.df[..., None] > 1, super().mean, math.nan)

    @property
    def covariance_matrix(self) -> Tensor:
        df = self.df[..., None, None]
        return torch.where(df > 2, super().covariance_matrix * df / (df - 2), math.inf)

    def entropy(self) -> Tensor:
        return 1 + 2 / self.df + LOG_TWO_PI + self._law().log_determinant / 2

    def _law(self) -> Law:
        return Law(self.attractor, self.pull, self.drift, self._entries(), self.frame, self.df)

    def _noise(self, sample_shape: Sequence[int]) -> Tensor:
        weight = Chi2(self.df, validate_args=False).rsample(torch.Size(sample_shape)) / self.df
        return super()._noise(sample_shape) * weight.rsqrt()[..., None]
