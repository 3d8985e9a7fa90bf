"""The streams' parameters on the real line, with their priors. The values are standardised."""

from collections.abc import Iterator
from dataclasses import dataclass

import pyro.distributions as dist
import torch
from torch import Tensor

from torchstap._model.inputs.streams import FEATURES, MOMENTS, Stream

_MEAN_SD = 2.5  # of a normal's mean
_SHAPE = 0.5  # of the Gamma priors, whose rates follow
_PRECISION_RATE = 0.01  # of a normal's precision
_RATE = 0.1  # of the inverse of a gamma's mean, and of a count's mean
_LOG_SHAPE_SD = 1.5  # of a gamma's shape
_SHAPE_RATE = 0.001  # which keeps it finite in a state whose values are all the same

Each = tuple[Tensor, ...]  # of [chain, state]


@dataclass(frozen=True)
class StreamParameters:
    """A normal has its mean and the log of its precision; a gamma the logs of 1 / mean and of its shape, and
    the logit of any zeros; a count the log of its mean; and a Bernoulli the logit of its mean.
    """

    streams: tuple[Stream, ...]

    @property
    def size(self) -> int:
        return sum(map(_size, self.streams))

    def moments(self, values: Tensor) -> Tensor:
        """[chain, state, parameter] -> [chain, state, stream, moment]"""
        moments = []
        for stream, (first, *rest) in self._each(values):
            nothing = torch.zeros_like(first)
            if stream.family == "normal":
                moments += [first, (-rest[0] / 2).exp(), nothing]
            elif stream.family == "gamma":
                moments += [(-first).exp(), (-first - rest[0] / 2).exp()]
                moments += [rest[1].sigmoid() if stream.zeros else nothing]
            else:
                moments += [first.exp() if stream.family == "poisson" else first.sigmoid(), nothing, nothing]
        return _stacked(moments, values).view(*values.shape[:2], len(self.streams), MOMENTS)

    def of_moments(self, moments: Tensor) -> Tensor:
        """The inverse of `moments`."""
        values = []
        for stream, own in zip(self.streams, moments.unbind(2), strict=True):
            mean, sd, zero = own.unbind(-1)
            if stream.family == "normal":
                values += [mean, -2 * sd.log()]
            elif stream.family == "gamma":
                values += [-mean.log(), 2 * (mean / sd).log(), *[zero.logit()] * stream.zeros]
            else:
                values += [mean.log() if stream.family == "poisson" else mean.logit()]
        return _stacked(values, moments.flatten(2))

    def log_prior(self, values: Tensor) -> Tensor:
        """[chain], with the Jacobians."""
        terms = []
        for stream, (first, *rest) in self._each(values):
            if stream.family == "normal":
                terms += [_normal(first, _MEAN_SD), _log_gamma(rest[0], _PRECISION_RATE)]
            elif stream.family == "gamma":
                terms += [
                    _log_gamma(first, _RATE),
                    _normal(rest[0], _LOG_SHAPE_SD) - _SHAPE_RATE * rest[0].exp(),
                    *map(_logistic, rest[1:]),
                ]
            else:
                terms += [
                    _log_gamma(first, _RATE / stream.scale)
                    if stream.family == "poisson"
                    else _logistic(first)
                ]
        return _stacked(terms, values).sum((1, 2))

    def estimate(self, sums: Tensor) -> Tensor:
        """Rough values, from the ``sums`` [chain, state, stream * feature] of each state's features."""
        values = []
        for stream, (count, total, third, zeros, _) in zip(self.streams, self._by_stream(sums), strict=True):
            mean = (total + 0.5 * (stream.family != "normal")) / (count + 1)
            if stream.family == "normal":
                values += [mean, -((third + 1) / (count + 1) - mean**2).log()]
            elif stream.family == "gamma":
                values += [-mean.log(), -(2 * (mean.log() - third / (count + 1))).clamp(min=0.01).log()]
                values += [((zeros + 0.5) / (count + 0.5)).log()] * stream.zeros
            else:
                values += [mean.log() if stream.family == "poisson" else mean.logit()]
        return _stacked(values, sums)

    def information(self, values: Tensor, sums: Tensor) -> Tensor:
        """[chain, state, parameter] about the curvature of the log posterior, given the states."""
        found = []
        for (stream, (first, *rest)), (count, total, _, zeros, _) in zip(
            self._each(values), self._by_stream(sums), strict=True
        ):
            if stream.family == "normal":
                found += [count * rest[0].exp(), count / 2]
            elif stream.family == "gamma":
                found += [count * rest[0].exp(), count * 0.7]
                found += [(count + zeros) * logit.sigmoid() * (-logit).sigmoid() for logit in rest[1:]]
            elif stream.family == "poisson":
                found += [torch.maximum(count * first.exp(), total)]
            else:
                found += [count * first.sigmoid() * (-first).sigmoid()]
        return _stacked(found, values) + 0.5

    def _each(self, values: Tensor) -> Iterator[tuple[Stream, Each]]:
        columns = iter(values.unbind(-1))
        return ((stream, tuple(next(columns) for _ in range(_size(stream)))) for stream in self.streams)

    def _by_stream(self, sums: Tensor) -> list[Each]:
        return [own.unbind(-1) for own in sums.split(FEATURES, -1)][: len(self.streams)]


def _size(stream: Stream) -> int:
    return 1 + stream.continuous + stream.zeros


def _stacked(columns: list[Tensor], like: Tensor) -> Tensor:
    return torch.stack(columns, -1) if columns else like[..., :0]


def _normal(value: Tensor, sd: float) -> Tensor:
    scale = value.new_full((), sd)
    return dist.Normal(0 * scale, scale, validate_args=False).log_prob(value)


def _log_gamma(value: Tensor, rate: float) -> Tensor:
    prior = dist.Gamma(value.new_full((), _SHAPE), value.new_full((), rate), validate_args=False)
    return prior.log_prob(value.exp()) + value


def _logistic(value: Tensor) -> Tensor:
    """Of the logit of a uniform chance."""
    return dist.Logistic(value.new_zeros(()), value.new_ones(()), validate_args=False).log_prob(value)
