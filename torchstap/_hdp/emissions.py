"""The density of every step under all of its animal's states, laid out in blocks."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstap._hdp.batch import Batch
from torchstap._hdp.parameters import law_of
from torchstap._hdp.state import State
from torchstap._hmm.blocks import weights_from_logs
from torchstap._model.law import log_density


def emissions(
    batch: Batch, state: State, values: Tensor, toll: Tensor, step: Tensor, pins: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """[chain, tile, ..., slot] densities at ``step`` [tile, ...] over the best slot's, and the log of that.

    ``values`` and ``toll`` are per [chain, tile, slot]; the toll comes off the log-density. Where
    ``pins`` [chain, step] (float32) is not negative, only that slot has any weight.
    """
    columns, terms = batch.kernel(arrange)(state.steps, values, step.flatten(1))
    pinned = None if pins is None else at_steps(pins, step.flatten(1))[:, :, None]
    weights, best = batch.kernel(_weights)(columns, terms, toll.float()[..., None], pinned)
    return weights.unflatten(2, step.shape[1:]), best.view(-1, *step.shape)


def _weights(columns: Tensor, terms: Tensor, toll: Tensor, pins: Tensor | None) -> tuple[Tensor, Tensor]:
    log_weights = log_density(columns, (*terms[:-1], terms[-1] - toll))
    if pins is not None:
        slots = torch.arange(terms.shape[-2], dtype=pins.dtype, device=pins.device)[:, None]
        # A large finite penalty on all but the pinned slot is several times cheaper than a mask.
        log_weights.addcmul_((pins - slots).abs_(), (pins >= 0) * -1e30)
    best = log_weights.amax(-2, keepdim=True)
    return weights_from_logs(log_weights.sub_(best)).mT.contiguous(), best


def arrange(steps: Tensor, values: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """The float32 arguments of `log_density` at ``step`` [tile, n]. They broadcast to [chain, tile, slot, n].

    Positions are measured from each tile's first in float64, and only then rounded.
    """
    origin = steps[2:4, :, step[:, 0]]
    terms = law_of(values).terms(origin.movedim(0, -1)[:, :, None])
    columns = at_steps(steps, step).sub_(pad(origin, (0, 0, 0, 0, 2, 3))[..., None])
    return columns.float()[..., None, :], terms.float()[..., None]


def log_likelihood_ratios(batch: Batch, state: State, values: Tensor) -> Tensor:
    """[chain, step] of the second of each animal's two ``values`` over the first."""
    chunks = []
    for chunk, animal in enumerate(batch.blocks.animal):
        step = batch.blocks.steps_at(chunk)[0].flatten(1)
        chunks.append(batch.kernel(_difference)(*batch.kernel(arrange)(state.steps, values[:, animal], step)))
    return batch.blocks.flatten(chunks)


def _difference(columns: Tensor, terms: Tensor) -> Tensor:
    first, second = log_density(columns, terms).unbind(2)
    return second - first


def at_steps(per_step: Tensor, step: Tensor) -> Tensor:
    """[..., step] at the steps ``step`` -> [..., *step.shape]"""
    index = step.flatten().expand(*per_step.shape[:-1], -1)
    return per_step.gather(-1, index).unflatten(-1, step.shape)
