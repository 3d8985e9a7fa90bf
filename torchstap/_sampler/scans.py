"""Weighing the whole of a rho's ridge at once.

Sigma's frame turns with rho and fits the noise best somewhere, so a ridge can have a narrow peak that holds
most of its mass. The blind leaps of `ridges` seldom find such a peak, and therefore seldom leave it.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstap._model.spec import COLUMNS
from torchstap._sampler.atoms import refreshed
from torchstap._sampler.batch import Batch
from torchstap._sampler.choices import accepts, choose
from torchstap._sampler.families import family
from torchstap._sampler.info import Outcome
from torchstap._sampler.likelihood import Likelihood
from torchstap._sampler.state import State

_POINTS = 6  # between the ends


def scan_rho(
    batch: Batch, state: State, likelihood: Likelihood, partner: str
) -> tuple[State, Likelihood, Outcome]:
    """Move one rho among the points of a lattice, scaling the atoms of eta or tau that it bears on so that
    its drift or pull stays the same. Every Sigma is integrated out, and then drawn afresh.

    Each point would have laid the same lattice, so a choice by their weights, Jacobians included, is a
    Gibbs step. The end at which the partner has no effect is neither left nor reached.
    """
    home, columns, covariance = int(partner == "eta"), COLUMNS[partner], family("sigma", batch.model.priors)
    label, partners, sigmas = (state.labels[..., batch.factor(name)] for name in ("rho", partner, "sigma"))
    away = (state.atoms[..., 8] - home).abs_()
    steps = batch.sum_by_atom(likelihood.counts[..., None], label)[..., 0].masked_fill_(away == 1, 0)
    chosen = batch.shards.agree(choose(steps.log()))
    possible = steps.gather(2, chosen) > 0
    moving = (label == chosen) & state.path.occupied & possible
    touched = batch.sum_by_atom(moving[..., None].double(), partners).sign_()

    distance = away.gather(2, chosen) * possible
    distances, present, log_weight = _lattice(batch, distance)
    rho, scale = (distances - home).abs_(), (1 - distance) / (1 - distances)
    log_weight += _log_scaling(batch, partner, state.atoms[..., columns], touched, scale)

    values = likelihood.values.repeat(len(rho), 1, 1, 1, 1)
    values[..., columns].mul_(scale[..., None] ** batch.look_up(touched, partners))
    torch.where(moving, rho, likelihood.values[..., 8], out=values[..., 8])
    points = replace(likelihood.at(batch, values), counts=likelihood.counts.expand(values.shape[:-1]))
    scatters = batch.sum_by_atom(points.scatter.movedim(0, -2).flatten(-2), sigmas)
    scatters = scatters.unflatten(-1, (len(rho), -1)).movedim(-2, 0)
    point, accepted = _leave(log_weight + covariance.log_evidence(scatters).sum(-1, True), present, possible)
    point, accepted = batch.shards.agree(point), batch.shards.agree(accepted)

    atoms = state.atoms.clone()
    atoms[..., COLUMNS["sigma"]] = batch.shards.agree(covariance.sample(_at(scatters, point)))
    atoms[..., columns].mul_(_at(scale, point)[..., None] ** touched)
    atoms[..., 8].scatter_(2, chosen, torch.where(accepted, _at(rho, point), atoms[..., 8].gather(2, chosen)))
    state = replace(state, atoms=atoms)
    likelihood = refreshed(batch, state, replace(likelihood, gram=_at(points.gram, point)))
    return state, likelihood, Outcome(accepted, possible)


def _lattice(batch: Batch, distance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """[point, chain, 1, 1] distances from the home end, which is the last; [chain, 1, 1] the number of the
    present ``distance``; and the log of the prior mass that each point stands for.

    The points are even in the distance's square root, since the narrowest peaks lie near home.
    """
    at_home = distance == 0
    first = torch.where(at_home, batch.shards.agree(torch.rand_like(distance)), distance.sqrt())
    roots = first.add(torch.arange(_POINTS, device=batch.device).view(-1, 1, 1, 1), alpha=1 / _POINTS).frac_()
    distances, log_mass = pad(torch.stack([roots.square(), (roots * (2 / _POINTS)).log()]), (0,) * 7 + (1,))
    return distances, at_home * _POINTS, log_mass


def _log_scaling(batch: Batch, partner: str, atoms: Tensor, touched: Tensor, scale: Tensor) -> Tensor:
    """The log prior of the ``touched`` atoms times each ``scale``, with the Jacobian."""
    log_jacobian = (touched.sum(2) * atoms.shape[-1]) * scale.log()
    if partner == "tau":
        return log_jacobian.masked_fill_((atoms * touched).amax(2) * scale > 1, -math.inf)
    squares = (atoms.square() * touched).sum((2, 3))[..., None]
    return log_jacobian.addcmul_(squares, scale.square(), value=-0.5 / batch.model.priors.eta_variance)


def _leave(log_weight: Tensor, present: Tensor, possible: Tensor) -> tuple[Tensor, Tensor]:
    """The next point, and whether it is another. Proposing only the others moves more often than Gibbs."""
    log_weight = log_weight[..., 0].movedim(0, -1)
    others = log_weight.scatter(2, present, -math.inf)
    proposed = choose(others)
    forth, back = torch.stack([others, log_weight.scatter(2, proposed, -math.inf)]).logsumexp(-1, True)
    accepted = accepts(forth - back) & possible
    return torch.where(accepted, proposed, present), accepted


def _at(per_point: Tensor, point: Tensor) -> Tensor:
    """[point, chain, ...] -> [chain, ...]"""
    index = point.view(1, -1, *(1,) * (per_point.ndim - 2))
    return per_point.gather(0, index.expand(1, *per_point.shape[1:]))[0]
