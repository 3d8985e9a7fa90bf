"""A normal distribution cut to the unit interval, accurate however far out the interval lies."""

import math
from typing import ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints
from torch.special import log_ndtr, ndtri

_FAR_TAIL = -600.0  # log-probabilities below this are too near float64's underflow for ndtri


class TruncatedNormal(dist.TorchDistribution):
    """Normal(loc, scale) given that it lies in [0, 1]. Meant for float64."""

    arg_constraints: ClassVar = {"loc": constraints.real, "scale": constraints.positive}  # type: ignore[misc]
    support = constraints.unit_interval

    def __init__(self, loc: Tensor, scale: Tensor, validate_args: bool | None = None) -> None:
        self.loc, self.scale = torch.broadcast_tensors(loc, scale)
        # Mirror the interval into the left tail, where log_ndtr keeps its precision.
        reach = (self.loc - 0.5).abs()
        self._log_low = log_ndtr((-0.5 - reach) / self.scale)
        self._log_high = log_ndtr((0.5 - reach) / self.scale)
        super().__init__(self.loc.shape, validate_args=validate_args)

    @property
    def log_mass(self) -> Tensor:
        """The log of the mass that the whole normal gives to the interval."""
        return self._log_high + (self._log_low - self._log_high).expm1().neg().log()

    def sample(self, sample_shape: torch.Size | tuple[int, ...] | list[int] = ()) -> Tensor:
        span = (self._log_low - self._log_high).expm1()
        share = dist.Uniform(torch.zeros_like(span), torch.ones_like(span), validate_args=False)
        quantile = _normal_quantile(self._log_high + (share.sample(sample_shape) * span).log1p())
        return self.loc.addcmul(torch.where(self.loc > 0.5, self.scale, -self.scale), quantile).clamp(0, 1)

    def log_prob(self, value: Tensor) -> Tensor:
        return dist.Normal(self.loc, self.scale, validate_args=False).log_prob(value) - self.log_mass


def _normal_quantile(log_p: Tensor) -> Tensor:
    """Far out, the tail's asymptotic form with one Newton step."""
    far = log_p.clamp(max=_FAR_TAIL)
    guess = -(-2 * far - (-4 * math.pi * far).log()).sqrt()
    return torch.where(log_p > _FAR_TAIL, ndtri(log_p.exp()), guess + (log_ndtr(guess) - far) / guess)
