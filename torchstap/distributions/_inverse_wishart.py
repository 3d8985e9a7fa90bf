"""The inverse Wishart distribution of a 2x2 covariance, in closed form so that it never synchronises."""

import math
from typing import ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints


def determinant(matrix: Tensor) -> Tensor:
    """Of symmetric 2x2 matrices given as [..., 3] entries xx, xy, yy."""
    xx, xy, yy = matrix.unbind(-1)
    return (xx * yy).addcmul(xy, xy, value=-1)


class InverseWishart(dist.TorchDistribution):
    """IW(df, scale). Matrices, ``scale`` and values alike, are [..., 3] entries xx, xy, yy."""

    arg_constraints: ClassVar = {"df": constraints.greater_than(1), "scale": constraints.real_vector}  # type: ignore[misc]
    support = constraints.real_vector

    def __init__(self, df: Tensor, scale: Tensor, validate_args: bool | None = None) -> None:
        batch_shape = torch.broadcast_shapes(df.shape, scale.shape[:-1])
        self.df, self.scale = df.expand(batch_shape), scale.expand(*batch_shape, 3)
        super().__init__(batch_shape, torch.Size([3]), validate_args=validate_args)

    def sample(self, sample_shape: torch.Size | tuple[int, ...] | list[int] = ()) -> Tensor:
        """Draw x's variance, then the residual variance and the slope of y on x."""
        xx, xy, _ = self.scale.unbind(-1)
        halves = torch.stack([self.df - 1, self.df]) / 2
        rates = torch.stack([xx, determinant(self.scale) / xx]) / 2
        precisions = dist.Gamma(halves, rates, validate_args=False).sample(sample_shape)
        variance, rest = precisions.reciprocal().unbind(len(sample_shape))
        slope = dist.Normal(xy / xx, (rest / xx).sqrt(), validate_args=False).rsample()
        covariance = slope * variance
        return torch.stack([variance, covariance, rest.addcmul(slope, covariance)], -1)

    @property
    def log_normalizer(self) -> Tensor:
        """The log of the integral of the unnormalised density, shortened by the duplication formula."""
        gammas = (self.df - 1).lgamma() + math.log(4 * math.pi)
        return gammas.addcmul(self.df, determinant(self.scale).log(), value=-0.5)

    def log_prob(self, value: Tensor) -> Tensor:
        (xx, xy, yy), (a, b, c) = value.unbind(-1), self.scale.unbind(-1)
        size = determinant(value)
        return -((self.df + 3) * size.log() + (a * yy - 2 * b * xy + c * xx) / size) / 2 - self.log_normalizer
