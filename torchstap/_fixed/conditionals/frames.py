"""The frame and the shape of Sigma, with the weights integrated out."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstap._fixed.batch import Batch
from torchstap._fixed.conditionals.movement import scatter_statistics, weight_laws, weighted_sums
from torchstap._fixed.conditionals.paths import joined, remeasured
from torchstap._fixed.conditionals.tails import tail_sums
from torchstap._fixed.spec import SIGMA_DF
from torchstap._fixed.state import State
from torchstap._gibbs.choices import accepts
from torchstap._gibbs.outcome import Outcome
from torchstap.distributions._inverse_wishart import determinant

_WIDER = 1.2  # the proposal, than the information suggests


def flip_frames(batch: Batch, state: State) -> tuple[State, Outcome]:
    """Propose the other frame, with a shape that suits it and the same determinant.

    Weights that were drawn in one frame favour it, so where both fit, the draw given the weights can keep to
    the poorer one for hundreds of sweeps. A shape is a point b with Sigma = size [[h + b1, b2], [b2, h - b1]]
    and h² = 1 + |b|². It is proposed about one step of Fisher's scoring from b = 0, where the frames are one
    law, so the proposal is the same from either side.
    """
    size = determinant(state.sigma).sqrt()[..., None]
    circular = remeasured(batch, replace(state, sigma=_sigma(size, torch.zeros_like(state.drift))))
    weights = joined([law.mean for law in weight_laws(batch, circular)])
    scatter = scatter_statistics(batch, state, *weighted_sums(batch, state, weights))
    information = scatter[..., 0, 3:] * ((state.df + 2) / (state.df + 4))[..., None] + SIGMA_DF
    centres = _shape(scatter[..., :3]) / (size * information)[..., None]
    own, other = (
        centres[..., 0, :].lerp(centres[..., 1, :], frame[..., None])
        for frame in (state.frame, 1 - state.frame)
    )
    width = _WIDER * information.rsqrt()
    shape = batch.shards.agree(other + width * torch.randn_like(other))
    new = remeasured(batch, replace(state, frame=1 - state.frame, sigma=_sigma(size, shape)))

    def log_weight(point: State, centre: Tensor) -> Tensor:
        """The target over the proposal. The prior's Jacobian is 1 / h."""
        half_trace = (point.sigma[..., 0] + point.sigma[..., 2]) / (2 * size[..., 0])
        prior = -batch.model.sigma_scale * half_trace / size[..., 0] - half_trace.log()
        proposal = -((_shape(point.sigma) / size - centre) / width).square().sum(-1) / 2
        return prior - (state.df / 2 + 1) * tail_sums(batch, point, state.df)[1] - proposal

    accepted = batch.shards.agree(accepts(log_weight(new, other) - log_weight(state, own)))
    moved = replace(
        state,
        frame=torch.where(accepted, new.frame, state.frame),
        sigma=torch.where(accepted[..., None], new.sigma, state.sigma),
        exponent=torch.where(pad(accepted, (0, 1)).gather(1, state.member), new.exponent, state.exponent),
    )
    return moved, Outcome(accepted)


def _sigma(size: Tensor, shape: Tensor) -> Tensor:
    (first, second), half_trace = shape.unbind(-1), (shape.square().sum(-1) + 1).sqrt()
    return size * torch.stack([half_trace + first, second, half_trace - first], -1)


def _shape(sigma: Tensor) -> Tensor:
    """Times the size."""
    return torch.stack([(sigma[..., 0] - sigma[..., 2]) / 2, sigma[..., 1]], -1)
