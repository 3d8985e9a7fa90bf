"""The density of every step under all of its animal's states, laid out in blocks."""

import torch
from torch import Tensor

from torchstap._hmm.blocks import weights_from_logs
from torchstap._model.density import coefficients, log_density
from torchstap._sampler.batch import Batch
from torchstap._sampler.state import State


def emissions(
    batch: Batch, state: State, values: Tensor, toll: Tensor, pins: Tensor, step: Tensor
) -> tuple[Tensor, Tensor]:
    """[chain * tile, round, slot, lane] densities over the best slot's, and the log of that.

    ``values`` and ``toll`` are per [chain, tile, slot]; the toll comes off the log-density. Where
    ``pins`` [chain, step] (float32) is not negative, only that slot has any weight.
    """
    columns, terms = batch.kernel(arrange)(state.steps, values, step)
    pinned = at_steps(pins, step)[..., None, :]
    weights, best = batch.kernel(_weights)(columns, terms, toll.float()[:, :, None, :, None], pinned)
    return weights.flatten(0, 1), best.flatten(0, 1)


def _weights(columns: Tensor, terms: Tensor, toll: Tensor, pins: Tensor) -> tuple[Tensor, Tensor]:
    slots = torch.arange(terms.shape[-2], dtype=pins.dtype, device=pins.device)[:, None]
    log_weights = log_density(columns, (*terms[:-1], terms[-1] - toll))
    # A large finite penalty on all but the pinned slot is several times cheaper than a mask.
    log_weights.addcmul_((pins - slots).abs_(), (pins >= 0) * -1e30)
    best = log_weights.amax(-2, keepdim=True)
    return weights_from_logs(log_weights.sub_(best)), best[..., 0, :]


def arrange(steps: Tensor, values: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """The float32 arguments of `log_density`, which broadcast to [chain, tile, round, slot, lane].

    Positions are measured from each tile's first in float64, and only then rounded.
    """
    origin = steps[2:4, :, step[:, 0, 0]]
    offset = torch.cat(
        [torch.zeros_like(origin), origin, torch.zeros_like(steps[4:, :, :1]).expand(-1, -1, len(step))]
    )
    terms = coefficients(values, origin.movedim(0, -1)[:, :, None])
    columns = at_steps(steps, step).sub_(offset[..., None, None])
    return columns.float()[..., None, :], terms.float()[..., None, :, None]


def at_steps(per_step: Tensor, step: Tensor) -> Tensor:
    """[..., step] at the steps ``step`` -> [..., *step.shape]"""
    index = step.flatten().expand(*per_step.shape[:-1], -1)
    return per_step.gather(-1, index).unflatten(-1, step.shape)
