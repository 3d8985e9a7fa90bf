"""Splitting a state by its neighbours, and merging such a pair.

Transition rows are sparse, so the posterior has modes in which a near-copy of a state takes all of its bouts
that follow one other state, or the first steps of each. They fit chance patterns, which a copy of a bout or
two gains nothing from. Path updates seldom pass between these modes; this move does so in one step.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstap._sampler import contexts
from torchstap._sampler.batch import Batch
from torchstap._sampler.bouts import Bouts, entries_of, fits_of
from torchstap._sampler.choices import accepts, choose
from torchstap._sampler.concentrations import log_path_prior
from torchstap._sampler.contexts import LOG_WHOLE, Contexts
from torchstap._sampler.emissions import EmissionTable
from torchstap._sampler.info import Outcome
from torchstap._sampler.state import Path, State
from torchstap._sampler.visitors import Offer

_SPLITTING = 0.5  # its weight, beside 1 for each pair that could merge
_TOLERATED = 20.0  # the loss of log-likelihood beyond which a merge is hardly tried


def split_by_context(
    batch: Batch, state: State, offer: Offer, table: EmissionTable, reverse: bool
) -> tuple[State, Outcome]:
    """Each animal merges a pair that a split could have made, or else draws one of all `Contexts`' splits.

    Either way the splits are weighed from the path in which the two are together. Their weights hold the
    likelihood, which leaves it out of the Metropolis-Hastings ratio. Rows are integrated out.
    """
    path, slots, density = state.path, batch.slots, table.log_densities()
    entries = entries_of(batch, path, reverse)
    options = _log_options(entries, fits_of(batch, density, path))
    pick = choose(options)
    # Where an animal splits, its pair names no slot, and nothing is merged.
    merges, pair = pick < slots * slots, torch.stack([pick // slots, pick % slots])
    leaving, staying = pair[..., 0].gather(2, batch.step_animal.expand(2, batch.chains, -1))
    together = Path.of(batch, torch.where(path.slot == leaving, staying, path.slot))

    bouts = Bouts.of(batch, offer, density, together, reverse)
    splits = Contexts.of(batch, state, offer, together, bouts, entries_of(batch, together, reverse))
    log_weight = splits.log_weight.flatten(2)
    split, born = splits.allocate(batch, choose(log_weight))
    split = split.flip(1) if reverse else split
    proposed = Path.of(batch, torch.where(leaving < slots, together.slot, split))
    child, parent = torch.where(merges, pair, born)

    new_entries = entries_of(batch, proposed, reverse)
    new_options = _log_options(new_entries, fits_of(batch, density, proposed))
    returning = new_options.gather(2, parent.add(child, alpha=slots).masked_fill_(merges, slots * slots))
    apart = torch.where(merges[..., None], path.transitions, proposed.transitions)
    merged, parted = log_path_prior(batch, state, torch.stack([together.transitions, apart]))[..., None]
    total = log_weight.logsumexp(-1, keepdim=True)
    entries_apart = torch.where(merges[..., None], entries, new_entries)
    log_chance = _log_chance(splits, entries_apart, apart, child, parent)
    # The child had to be offered, in this one of the empty slots.
    offered = offer.log_beta.gather(2, child) + (~together.occupied).sum(-1, True, dtype=total.dtype).log()
    log_ratio = parted - merged - offered - (log_chance - total)
    log_ratio = torch.where(merges, -log_ratio, log_ratio) + returning - options.gather(2, pick)

    possible = total.abs() < math.inf
    accepted = (possible & accepts(log_ratio))[..., 0]
    return replace(state, path=path.where(batch, accepted, proposed)), Outcome(accepted, possible[..., 0])


def _log_options(entries: Tensor, fits: Tensor) -> Tensor:
    """[chain, animal, child * parent + 1] the log-probability of trying each merge, and last of splitting.

    The child never follows the parent. Either it follows only one state, which the parent never does, or the
    parent follows only the child.
    """
    follows = entries[:, :, :-1].sign()
    sources, leads = follows.sum(2, keepdim=True), follows[:, :, :-1]
    apart = (sources.mT + follows.mT @ follows == 1) | (sources == leads)
    large = entries[:, :, -1:] >= contexts.FEWEST_BOUTS
    gain = fits - fits.diagonal(dim1=2, dim2=3)[..., None]
    refused = (apart & large & large.mT) <= leads.mT
    log_weight = gain.add_(_TOLERATED).clamp_(max=0).masked_fill_(refused, -math.inf)
    return pad(log_weight.flatten(2), (0, 1), value=math.log(_SPLITTING)).log_softmax(-1, dtype=entries.dtype)


def _log_chance(
    splits: Contexts, entries: Tensor, transitions: Tensor, child: Tensor, parent: Tensor
) -> Tensor:
    """[chain, animal, 1] the summed weight, less the likelihood, of all ways to propose this split."""
    own = entries.gather(3, child[..., None].expand(-1, -1, entries.shape[2], 1))[..., 0]
    bouts = own[..., -1:]
    ways = (splits.parent == parent) & (splits.size == bouts) & (own.gather(2, splits.before) == bouts)
    ways &= (splits.children == child[..., None]).any(-1)
    handed_on = entries.flatten(2).gather(2, child * entries.shape[3] + parent)
    tilted = (transitions.sum(2).gather(2, child) * splits.tilt).add_(bouts - handed_on, alpha=LOG_WHOLE)
    forms = torch.cat([tilted, (1 - handed_on.sign()).log()], -1)
    log_weight = (splits.log_prior + forms[:, :, None]).masked_fill_(~ways[..., None], -math.inf)
    return log_weight.flatten(2).logsumexp(-1, keepdim=True)
