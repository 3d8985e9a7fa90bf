"""The coefficients of switching: each animal's, the typical animal's, and their spread.

With many steps an animal's coefficients are known, and the typical ones move best given those. With few they
are not, and the typical ones move best with the animals' standard scores held. A sweep does both.
"""

from collections.abc import Callable
from dataclasses import replace

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstap._fixed.batch import Batch
from torchstap._fixed.state import State
from torchstap._fixed.switching import measured, unpacked, varying_odds
from torchstap._gibbs.choices import accepts
from torchstap._gibbs.newton import newton_move
from torchstap._gibbs.outcome import Outcome
from torchstap._gibbs.shards import Shards

Derivatives = tuple[Tensor, Tensor, Tensor]


def resample_animals(batch: Batch, state: State, climb: bool = False) -> tuple[State, Outcome]:
    """A `newton_move` on each row of each animal."""
    spread = state.spread.flatten(-2)[:, None]

    def moved(value: Tensor) -> State:
        return replace(state, deviation=value.view_as(state.deviation))

    def target(point: State, value: Tensor) -> Derivatives:
        height, gradient, curvature = _in_varying(batch, point)
        curvature = (
            curvature * (spread[..., None] * spread[..., None, :]) + torch.ones_like(spread).diag_embed()
        )
        return height - value.square().sum(-1) / 2, spread * gradient - value, curvature

    new, accepted = _move(batch, state, state.deviation.flatten(-2), moved, target, Shards(), climb)
    return _where(accepted, new, state, "deviation", "switching"), Outcome(accepted)


def resample_centred(batch: Batch, state: State) -> tuple[State, Outcome]:
    """Given the animals' coefficients: the typical ones, which are normal, and then their spread.

    Its precision is proposed from the Gamma that a flat prior on its logarithm would give.
    """
    own, animals, precision = varying_odds(batch, state), batch.all_animals, state.spread**-2
    prior_mean, prior_precision = _prior(batch)
    total = batch.shards.total(own.sum(1)) * precision + prior_mean * prior_precision
    precision = animals * precision + prior_precision
    odds = batch.shards.agree(
        dist.Normal(total / precision, precision.rsqrt(), validate_args=False).rsample()
    )
    own = own - odds[:, None]
    squares = batch.shards.total(own.square().sum(1))
    new = dist.Gamma(animals / 2, squares / 2, validate_args=False).sample().rsqrt()
    accepted = accepts((new / state.spread).log() + (state.spread.square() - new.square()) / 2)
    spread = batch.shards.agree(torch.where(accepted, new, state.spread))
    return _with_varying(state, odds, spread, own / spread[:, None]), Outcome(accepted)


def resample_uncentred(batch: Batch, state: State, climb: bool = False) -> tuple[State, Outcome]:
    """A `newton_move` on each row's varying coefficients and their spread, as a regression on the scores.

    The spread may change its sign, which its prior and the scores' are blind to.
    """
    shape, scores = state.spread.shape[2:], state.deviation.flatten(-2)
    mean, precision = (
        pad(ours.repeat(shape[0]), (0, shape.numel()), value=spreads)
        for ours, spreads in zip(_prior(batch), (0, 1), strict=True)
    )
    design = torch.stack([torch.ones_like(scores), scores], -2)

    def moved(value: Tensor) -> State:
        odds, spread = value.unflatten(-1, (2, *shape)).unbind(2)
        return _with_varying(state, odds, spread.abs(), state.deviation * spread.sign()[:, None])

    def target(point: State, value: Tensor) -> Derivatives:
        height, gradient, curvature = _in_varying(batch, point)
        curvature = design[..., None, None] * curvature[..., None, :, None, :] * design[..., None, None, :, :]
        return _over_animals(
            batch, (height, design * gradient[..., None, :], curvature), value - mean, precision
        )

    start = torch.stack([state.odds[..., : shape[1]], state.spread], 2).flatten(2)
    return _move_rows(batch, state, start, moved, target, climb)


def resample_effects(batch: Batch, state: State, climb: bool = False) -> tuple[State, Outcome]:
    """A `newton_move` on all the typical coefficients of each row, while the animals' scores give way.

    They shift against the change by about as much as their conditional would. So a covariate that tells
    animals apart moves as far as the spread between them allows, and not just as far as their steps do. The
    shift depends only on the path and the spread, which are held.
    """
    covariates, spread = batch.covariates, state.spread[:, None, ..., None]
    own, varying = covariates.to_own.shape[1], covariates.varying
    to_own, start = covariates.to_own[:, None, None], state.odds.flatten(-2)
    shares = state.switches[..., 0] / state.transitions[:, :, :-1].sum(-1, keepdim=True).clamp(min=1)
    information = (
        state.switches[..., covariates.pairs.square[:varying]] * (1 - shares)[..., None, None] * spread
    )
    precision = information[..., :varying] * spread.mT + torch.ones_like(spread[..., 0]).diag_embed()
    shift = torch.linalg.solve_ex(precision, information @ to_own).result  # [..., varying, covariate]
    jacobian = to_own - pad(spread * shift, (0, 0, 0, own - varying))
    of_scores = torch.einsum(
        "caksvp,caksvq,st->caksptq", shift, shift, torch.ones_like(shares[0, 0, 0]).diag()
    )
    mean, prior = (one.repeat(batch.slots - 1) for one in (covariates.prior_mean, covariates.prior_precision))

    def moved(value: Tensor) -> State:
        change = (value - start).view_as(state.odds)[:, None, ..., None, :]
        return replace(
            state, odds=value.view_as(state.odds), deviation=state.deviation - (shift * change).sum(-1)
        )

    def target(point: State, value: Tensor) -> Derivatives:
        height, gradient, curvature = unpacked(point, own)
        height = height - point.deviation.square().sum((-2, -1)) / 2
        gradient = (jacobian * gradient[..., None]).sum(-2) + (shift * point.deviation[..., None]).sum(-2)
        curvature = torch.einsum("caksdp,caksdte,cakteq->caksptq", jacobian, curvature, jacobian) + of_scores
        return _over_animals(batch, (height, gradient, curvature), value - mean, prior)

    return _move_rows(batch, state, start, moved, target, climb)


def _prior(batch: Batch) -> tuple[Tensor, Tensor]:
    """[varying] means and precisions."""
    covariates = batch.covariates
    return covariates.prior_mean[: covariates.varying], covariates.prior_precision[: covariates.varying]


def _with_varying(state: State, odds: Tensor, spread: Tensor, deviation: Tensor) -> State:
    odds = torch.cat([odds, state.odds[..., odds.shape[-1] :]], -1)
    return replace(state, odds=odds, spread=spread, deviation=deviation)


def _in_varying(batch: Batch, state: State) -> Derivatives:
    """Of each animal's rows, along one axis of the switches' varying coefficients."""
    (height, gradient, curvature), varying = (
        unpacked(state, batch.covariates.to_own.shape[1]),
        batch.covariates.varying,
    )
    return (
        height,
        gradient[..., :varying].flatten(-2),
        curvature[..., :varying, :, :varying].flatten(-2).flatten(3, 4),
    )


def _over_animals(batch: Batch, each: Derivatives, offset: Tensor, precision: Tensor) -> Derivatives:
    """Summed in one exchange, with a normal prior whose mean is ``offset`` away."""
    (height, *rest), size = each, offset.shape[-1]
    sums = batch.shards.total(torch.cat([height[..., None], *(part.flatten(3) for part in rest)], -1).sum(1))
    height, gradient, curvature = sums.split([1, size, size**2], -1)
    height = height[..., 0] - (offset.square() * precision).sum(-1) / 2
    return height, gradient - offset * precision, curvature.unflatten(-1, (size, size)) + precision.diag()


def _move(
    batch: Batch,
    state: State,
    start: Tensor,
    moved: Callable[[Tensor], State],
    target: Callable[[State, Tensor], Derivatives],
    shards: Shards,
    climb: bool,
) -> tuple[State, Tensor]:
    """The proposal, and where it is accepted. Only that needs a pass over the steps."""
    points: list[State] = []

    def at(value: Tensor) -> Derivatives:
        points.append(state if value is start else measured(batch, moved(value)))
        return target(points[-1], value)

    accepted = newton_move(start, at, shards, climb)[1]
    return points[-1], accepted


def _move_rows(
    batch: Batch,
    state: State,
    start: Tensor,
    moved: Callable[[Tensor], State],
    target: Callable[[State, Tensor], Derivatives],
    climb: bool,
) -> tuple[State, Outcome]:
    """`_move` on values [chain, state, n] that all animals have in common."""
    new, accepted = _move(batch, state, start, moved, target, batch.shards, climb)
    state = _where(accepted[:, None], new, state, "deviation", "switching")
    return _where(accepted, new, state, "odds", "spread"), Outcome(accepted)


def _where(accepted: Tensor, new: State, old: State, *names: str) -> State:
    def chosen(one: Tensor, other: Tensor) -> Tensor:
        return torch.where(accepted.view(*accepted.shape, *[1] * (one.ndim - accepted.ndim)), one, other)

    return replace(old, **{name: chosen(getattr(new, name), getattr(old, name)) for name in names})
