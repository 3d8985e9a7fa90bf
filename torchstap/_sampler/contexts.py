"""Weighing every way to split a state by what comes before its bouts.

A *context* is a *parent* state's bouts that follow one other state, or all its bouts. A split hands the
first steps of each to a *child* in an empty slot. Its *form* is one of a few *tilts*, which say how many
steps the child tends to take, or else the last form, in which the child takes whole bouts.

With time reversed, the same splits a state by what comes after its bouts.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstap._hmm.blocks import weights_from_logs
from torchstap._sampler.batch import Batch
from torchstap._sampler.bouts import Bouts
from torchstap._sampler.choices import largest, log_rising, with_gumbel_noise
from torchstap._sampler.state import Path, State
from torchstap._sampler.visitors import Offer

FEWEST_BOUTS = 3  # in a child and in its parent; smaller states come and go as visitors
LOG_WHOLE = math.log(0.1)  # what a tilted form adds to a bout that the child takes whole
_CONTEXTS = 16  # the largest of each animal
_TILTS, _STEEPEST = 4, 0.9  # at the steepest, a child keeps fewer than two steps on average
_SIZES = 8  # of the child, at which the prior is looked at


@dataclass(frozen=True)
class Contexts:
    """A split that gives the child n steps, and w bouts whole, is proposed with probability proportional to
    its likelihood times exp(``log_prior`` + n ``tilt`` + w LOG_WHOLE). The last form has only the first term.
    """

    bouts: Bouts
    parent: Tensor  # [chain, animal, context]
    before: Tensor  # [chain, animal, context] a row of `entries_of`
    size: Tensor  # [chain, animal, context] in bouts
    children: Tensor  # [chain, animal, context, candidate]
    tilt: Tensor  # [form - 1]
    log_prior: Tensor  # [chain, animal, context, form]
    log_weight: Tensor  # [chain, animal, context, form, candidate] summed over those splits

    @classmethod
    def of(
        cls, batch: Batch, state: State, offer: Offer, path: Path, bouts: Bouts, entries: Tensor
    ) -> "Contexts":
        size, cell = largest(batch, entries.flatten(2), _CONTEXTS)
        size = size.floor_()
        parent, before = cell % batch.slots, cell // batch.slots
        level = torch.arange(_TILTS, device=batch.device) + torch.rand((), device=batch.device)
        tilt = level.square_().mul_(-_STEEPEST / _TILTS**2)

        evidence, exits = _sum_by_context(batch, bouts, cell, tilt)
        steps, exits = exits.sum(-1, keepdim=True), exits[..., :-1]
        log_prior = _rough_prior(batch, state, offer, path, entries, parent, size, exits, steps, tilt)
        by_parent = parent[..., None].expand(-1, -1, -1, evidence.shape[-1])
        children, log_fit = bouts.candidates.gather(2, by_parent), bouts.log_fit.gather(2, by_parent)
        shut = (log_fit[..., None, :] + log_prior[..., None]) == -torch.inf
        log_weight = (evidence + log_prior[..., None]).masked_fill_(shut, -torch.inf)
        return cls(bouts, parent, before, size, children, tilt, log_prior, log_weight)

    def allocate(self, batch: Batch, drawn: Tensor) -> tuple[Tensor, Tensor]:
        """Make the split numbered ``drawn`` [chain, animal, 1] in `log_weight`. Returns [chain, step] the
        slots in the order of `bouts`, and [2, chain, animal, 1] the child and the parent."""
        bouts, candidates = self.bouts, self.children.shape[-1]
        row, candidate = drawn // candidates, drawn % candidates
        context = row // (_TILTS + 1)
        child = self.children.flatten(2).gather(2, candidate.add(context, alpha=candidates))
        parent, before = self.parent.gather(2, context), self.before.gather(2, context)
        named = torch.stack([child, parent, before, row % (_TILTS + 1), candidate])
        child, parent, before, form, candidate = named[..., 0].gather(2, bouts.animal.expand(5, -1, -1))
        log_weight = bouts.gain_so_far.gather(2, candidate[..., None])[..., 0].double()
        log_weight.addcmul_(bouts.place, pad(self.tilt, (0, 1))[form]).add_(bouts.closes, alpha=LOG_WHOLE)
        keys = with_gumbel_noise(log_weight).flatten()
        first, place = bouts.first.flatten(), bouts.place.flatten()
        wins = keys == keys.scatter_reduce(0, first, keys, "amax")[first]
        taken = torch.zeros_like(place).scatter_reduce_(0, first, place * wins, "amax")[bouts.first]
        inside = (bouts.slot == parent) & ((bouts.before == before) | (before > batch.slots))
        return torch.where(inside & ((bouts.place <= taken) | (form == _TILTS)), child, bouts.slot), named[:2]


def _sum_by_context(batch: Batch, bouts: Bouts, cell: Tensor, tilt: Tensor) -> tuple[Tensor, Tensor]:
    """[chain, animal, context, form, candidate] the log of the summed likelihood ratios of its splits, tilts
    included; and [chain, animal, context, slot + 1] its steps by `Bouts.after`."""
    tilted = (bouts.place[..., None] * tilt).add_(bouts.closes[..., None], alpha=LOG_WHOLE)
    terms = weights_from_logs(bouts.gain_so_far[:, :, None] + tilted[..., None]).flatten(2).flatten(0, 1)
    # A bout's sum stands at its first step. Its other steps get the log of 1.
    per_bout = (bouts.place > 1).view(-1, 1).float().repeat(1, terms.shape[1])
    per_bout = per_bout.index_add_(0, bouts.first.flatten(), terms).log_()
    per_step = torch.cat([per_bout, bouts.gain.flatten(0, 1)], 1)

    # A step is in two contexts at most. A spare row takes those of the contexts that were left out.
    slots, spare = batch.slots, cell.numel()
    rows = cell.new_full((*cell.shape[:2], (slots + 2) * slots), spare)
    rows = rows.scatter_(2, cell, torch.arange(spare, device=batch.device).view_as(cell)).flatten(1)
    own = bouts.slot.add(bouts.animal, alpha=(slots + 2) * slots)
    evidence = per_step.new_zeros(spare + 1, per_step.shape[1])
    exits = per_step.new_zeros((spare + 1) * (slots + 1), dtype=torch.float64)
    ones = exits.new_ones(()).expand(len(per_step))
    for before in (bouts.before, slots + 1):
        row = rows.gather(1, own.add(before, alpha=slots)).flatten()
        evidence.index_add_(0, row, per_step)
        exits.scatter_add_(0, bouts.after.flatten().add(row, alpha=slots + 1), ones)
    return evidence[:-1].view(*cell.shape, _TILTS + 1, -1), exits[: -slots - 1].view(*cell.shape, -1)


def _rough_prior(
    batch: Batch,
    state: State,
    offer: Offer,
    path: Path,
    entries: Tensor,
    parent: Tensor,
    size: Tensor,
    exits: Tensor,
    steps: Tensor,
    tilt: Tensor,
) -> Tensor:
    """[chain, animal, context, form] about how much likelier the path's prior is after the split. It is only
    a proposal's weight. In the child's number of steps that gain is convex, and a tilt takes its tangent."""
    concentration = state.concentration[..., None, None]
    nu, size = concentration - offer.alpha[..., None], size[..., None]
    per_slot = torch.stack([path.counts, path.bouts, offer.log_beta])
    counts, bouts, log_beta = per_slot.gather(3, parent.expand(3, -1, -1, -1))[..., None]

    shares = 0.6 ** torch.arange(_SIZES, device=batch.device)
    taken = torch.cat([size.addcmul(steps.sub(size, alpha=2).clamp_(min=0), shares), steps], -1)
    left = bouts - pad(size, (_SIZES, 0))
    # The rows of the child, of the parent after the split, and of the parent before it.
    lengths = torch.stack([taken, counts - taken, counts.expand_as(taken)])
    stays = lengths - torch.stack([size.expand_as(left), left, bouts.expand_as(left)])
    rows = (nu + stays.clamp_(min=0)).lgamma_() - (concentration + lengths).lgamma_()
    gain = rows[0] + rows[1] - rows[2]
    tilted = (gain[..., None, :-1] - taken[..., None, :-1] * tilt[:, None]).amin(-1)
    tilted = tilted + (size.lgamma() + offer.alpha[..., None].log())

    every = entries.gather(2, parent[..., None].expand_as(exits))
    own, others, together = log_rising(offer.shared, torch.stack([exits, every - exits, every])).sum(-1, True)
    whole = gain[..., -1:] + own + others - together - log_beta
    whole = whole.masked_fill_(left[..., -1:] < FEWEST_BOUTS, -torch.inf)
    return torch.cat([tilted, whole], -1).masked_fill_(size < FEWEST_BOUTS, -torch.inf)
