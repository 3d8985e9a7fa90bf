"""Each stream's parameters in each state, from the sums of its features. The priors are in standard units."""

from dataclasses import replace

import pyro.distributions as dist
import torch
from torch import Tensor

from torchstap._fixed.batch import Batch
from torchstap._fixed.state import State
from torchstap._gibbs.newton import newton_move
from torchstap._gibbs.shards import Shards
from torchstap._model.inputs.streams import FEATURES, Stream
from torchstap.distributions._log_dirichlet import LogDirichlet

_MEAN_SD = 2.5  # of a normal's mean
_SHAPE = 0.5  # of the Gamma priors, whose rates follow
_PRECISION_RATE = 0.01  # of a normal's precision
_RATE = 0.1  # of the inverse of a gamma's mean, and of a count's mean
_LOG_SHAPE_SD = 1.5  # of a gamma's shape


def resample_streams(batch: Batch, state: State, climb: bool = False) -> tuple[State, None]:
    """All are conjugate but a gamma's shape, which takes a `newton_move`."""
    sums = batch.shards.total(state.stream_sums).unflatten(-1, (-1, FEATURES))
    moments = [
        torch.stack(_FAMILIES[stream.family](stream, own.unbind(-1), present.unbind(-1), climb), -1)
        for stream, own, present in zip(batch.streams, sums.unbind(2), state.moments.unbind(2), strict=True)
    ]
    return replace(state, moments=batch.shards.agree(torch.stack(moments, 2))), None


Each = tuple[Tensor, ...]  # of [chain, state]


def _normal(stream: Stream, sums: Each, present: Each, climb: bool) -> Each:
    (count, total, squares, *_), (_, sd, zero) = sums, present
    precision = count / sd**2 + _MEAN_SD**-2
    mean = dist.Normal(total / sd**2 / precision, precision.rsqrt(), validate_args=False).rsample()
    squares = (squares - 2 * mean * total + count * mean**2).clamp(min=0)
    return mean, _gamma_draw(_SHAPE + count / 2, _PRECISION_RATE + squares / 2).rsqrt(), zero


def _gamma(stream: Stream, sums: Each, present: Each, climb: bool) -> Each:
    (count, total, logs, zeros, _), (mean, sd, zero) = sums, present
    misfit = logs - count * mean.log() - total / mean

    def target(value: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        log, shape = value[..., 0], value[..., 0].exp()
        height = shape * (count * log + misfit) - count * shape.lgamma() - (log / _LOG_SHAPE_SD) ** 2 / 2
        gradient = shape * (count * (log + 1 - shape.digamma()) + misfit) - log / _LOG_SHAPE_SD**2
        information = count * shape * (shape * shape.polygamma(1) - 1).clamp(min=0) + _LOG_SHAPE_SD**-2
        return height, gradient[..., None], information[..., None, None]

    shape = newton_move(2 * (mean / sd).log()[..., None], target, Shards(), climb)[0][..., 0].exp()
    mean = 1 / _gamma_draw(_SHAPE + count * shape, _RATE + shape * total)
    return mean, mean / shape.sqrt(), _chance(zeros, count) if stream.zeros else 0 * zero


def _poisson(stream: Stream, sums: Each, present: Each, climb: bool) -> Each:
    count, total, *_ = sums
    return _gamma_draw(_SHAPE + total, _RATE / stream.scale + count), *present[1:]


def _bernoulli(stream: Stream, sums: Each, present: Each, climb: bool) -> Each:
    count, total, *_ = sums
    return _chance(total, count - total), *present[1:]


def _gamma_draw(shape: Tensor, rate: Tensor) -> Tensor:
    return dist.Gamma(shape, rate, validate_args=False).sample()


def _chance(ones: Tensor, others: Tensor) -> Tensor:
    """Under a uniform prior."""
    return LogDirichlet(1 + torch.stack([ones, others], -1), validate_args=False).sample()[..., 0].exp()


_FAMILIES = {"normal": _normal, "gamma": _gamma, "poisson": _poisson, "bernoulli": _bernoulli}
