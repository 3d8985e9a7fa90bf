"""Moving a missing fix together with the states of the two steps that meet at it.

An animal that rested and then ran, or ran and then rested, was in very different places at the missing
fix. Given the fix the states cannot change, and given the states the fix cannot.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstap._model.density import coefficients, log_density
from torchstap._sampler.batch import Batch
from torchstap._sampler.choices import accepts, choose, draw_indices
from torchstap._sampler.emissions import at_steps
from torchstap._sampler.info import Outcome
from torchstap._sampler.missing import shifted, windows_of
from torchstap._sampler.paths import Switching
from torchstap._sampler.state import Path, State, values_of

_PAIRS = 8


def refill(batch: Batch, state: State, switching: Switching) -> tuple[State, Outcome]:
    """Every lone missing fix, and every third in a run, chooses among its pair of states and a few others.

    The choice, and the new fix, are a Gibbs step under a round Gaussian stand-in for the two steps. So
    the Metropolis-Hastings ratio is that of the true density over the stand-in's.
    """
    gaps, site = batch.gaps, batch.gaps.missing_place
    offset = torch.randint(3, (batch.chains, 1), device=batch.device)
    place, window = windows_of(gaps, torch.where(gaps.lone, 1, gaps.rank + offset), 3)
    moved = gaps.starts_missing & (place == 1)
    values, old = values_of(batch, state.atoms, state.labels).flatten(1, 2), at_steps(state.steps, gaps.step)
    first_slot = gaps.animal * batch.slots

    pairs, log_prior = _draw_pairs(batch, state.path, switching)
    mean, variance, log_evidence = _stand_in(
        values, pairs + first_slot[site, None], old[..., site - 1], old[..., site]
    )
    choice = choose(log_prior + log_evidence)
    both = pad(choice, (1, 0))  # the present pair, and the chosen one
    mean, variance = mean.take_along_dim(both[None], 3), variance.gather(2, both)
    noise, present = torch.randn_like(mean[..., 0]), old[:2, :, site - 1]
    shift = torch.where(moved[:, site], mean[..., 1].addcmul(noise, variance[..., 1].sqrt()) - present, 0)
    squares = torch.stack([(present - mean[..., 0]).square() / variance[..., 0], noise.square()], -1)
    before, after = (log_evidence.gather(2, both) - squares.sum(0) / 2 - variance.log()).unbind(-1)

    ends = torch.cat([site - 1, site])
    change = torch.zeros_like(old[:2]).index_add_(2, ends, torch.cat([shift, -shift], -1))
    new = shifted(gaps, old, change, moved, old[4])
    chosen = (pairs.take_along_dim(choice[None], 3) - pairs[..., :1])[..., 0] * moved[:, site]
    old_slot = state.path.slot[:, gaps.step]
    new_slot = old_slot.index_add(1, ends, chosen.movedim(0, 1).flatten(1))
    slots = torch.stack([old_slot, new_slot]) + first_slot
    terms = coefficients(values)[:, None].take_along_dim(slots[None], 3)
    was, becomes = log_density(torch.stack([old, new], 1), terms)
    gain = (becomes - was).index_add_(1, site, torch.where(moved[:, site], before - after, 0))
    accepted = accepts(torch.zeros_like(gain).scatter_add_(1, window, gain)).gather(1, window)

    steps = state.steps.index_copy(2, gaps.step, torch.where(accepted, new, old))
    path = Path.of(batch, state.path.slot.index_copy(1, gaps.step, torch.where(accepted, new_slot, old_slot)))
    return replace(state, steps=steps, path=path), Outcome(accepted, moved)


def _draw_pairs(batch: Batch, path: Path, switching: Switching) -> tuple[Tensor, Tensor]:
    """[2, chain, missing, pair] slots for the steps to and from each missing fix, the present ones first;
    and [chain, missing, pair] the log of each pair's weight in the path over its chance of being drawn.

    Slots are drawn by the square roots of the row of the state before the pair, or of the one after it.
    """
    gaps, slots = batch.gaps, batch.slots
    steps = (gaps.missing_step + torch.arange(-2, 2, device=batch.device)[:, None]) % batch.steps
    around = path.slot[:, steps].movedim(0, 1)[..., None]
    # A last row and column stand for the start and the end of a segment.
    outer = torch.where(batch.starts_segment[steps[1::2]][:, None, :, None], slots, around[::3])
    weights = torch.cat([switching.log_rows, switching.log_first[:, :, None]], 2) - switching.toll[:, :, None]
    offers = (weights / 2).softmax(-1).flatten(0, 2)
    chain = torch.arange(batch.chains, device=batch.device)[:, None, None]
    first_row = (chain * batch.animals + gaps.animal[gaps.missing_place, None]) * (slots + 1)
    offer = offers[outer + first_row].sum(0)[:, :, 0]

    drawn = draw_indices(batch, offer, 2 * _PAIRS).unflatten(-1, (2, -1)).movedim(2, 0)
    anchored = switching.anchored[:, steps[1:3]].movedim(0, 1)[..., None]
    pairs = torch.where(anchored | (torch.arange(_PAIRS, device=batch.device) == 0), around[1:3], drawn)

    walk = torch.cat([outer[:1].expand_as(pairs[:1]), pairs, outer[1:].expand_as(pairs[:1])])
    log_weight = pad(weights, (0, 1)).flatten()[(walk[:-1] + first_row) * (slots + 1) + walk[1:]].sum(0)
    return pairs, log_weight - offer[None].take_along_dim(pairs, 3).log().sum(0)


def _stand_in(
    values: Tensor, pairs: Tensor, arriving: Tensor, leaving: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The mean [2, chain, missing, pair] and the variance of the step to each missing fix, given the next
    fix; and the log-density of that next fix. The second step's drift is turned to the line between the two.

    ``arriving`` and ``leaving`` are the steps [7, chain, missing]. Nothing here depends on the missing fix.
    """
    mu, eta, sigma, tau, rho = values.movedim(-1, 0).split([2, 2, 3, 1, 1])
    pull, drift = (1 - rho) * tau, rho * eta
    per_slot = torch.cat([pull * mu, drift, pull, (sigma[:1] + sigma[2:]) / 2])
    picked = per_slot[:, None].take_along_dim(pairs.flatten(2)[None], 3).unflatten(3, pairs.shape[2:])
    target, (ahead, aside), pull, spread = picked[:2], picked[2:4], picked[4], picked[5]

    whole, start = (arriving[:2] + leaving[:2])[..., None], arriving[2:4, ..., None]
    line = whole / whole.norm(dim=0).clamp(min=1e-300)
    cos, sin = torch.stack([arriving[5:, ..., None], line], 1)
    turned = torch.stack([ahead * cos - aside * sin, ahead * sin + aside * cos])
    first, second = (target + turned - pull * start[:, None]).unbind(1)
    slope = 1 - pull[1]  # of the whole displacement in the first step's
    unsure = spread[1] + picked[2:4, 1].square().sum(0) / 4
    total, miss = unsure.addcmul(slope.square(), spread[0]), whole - second - slope * first
    share = spread[0] / total
    log_evidence = miss.square().sum(0) / (-2 * total) - total.log()
    return first.addcmul(share * slope, miss), share * unsure, log_evidence
