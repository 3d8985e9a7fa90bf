"""Splitting a state into *twins* that move nearly alike, and merging them, however many bouts they have.

Shared parameters offer every state such twins, for instance with another mu where it feels no pull. A twin
can fit a chance pattern in the order or the lengths of the bouts. The path update then takes hundreds of
sweeps to wear it down, and as many to build it up.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstap._gibbs.outcome import Outcome
from torchstap._hdp.batch import Batch
from torchstap._hdp.choices import accepts
from torchstap._hdp.conditionals.concentrations import log_path_prior
from torchstap._hdp.emissions import log_likelihood_ratios
from torchstap._hdp.jumps.bouts import GROUPS, Bouts
from torchstap._hdp.jumps.flows import choose_rows
from torchstap._hdp.jumps.pairs import Pair, pick_pair
from torchstap._hdp.jumps.phases import as_table
from torchstap._hdp.state import Path, State, at_slots, log_weights_of, row_priors, values_of


def split_or_merge_twins(batch: Batch, state: State) -> tuple[State, Outcome]:
    """Each animal picks a pair. If the child is in use it hands all its steps to the parent. If not, it takes
    some of them.

    A split chooses transition rows for the two, and then each step's state given those. The rows are
    auxiliary, and a merge draws them given the steps. The Metropolis-Hastings ratio has the densities of
    both, and the path's prior with the model's own rows integrated out. Whatever shapes the proposal is the
    same whether the pair is apart or merged.
    """
    path, pair = state.path, pick_pair(batch, state)
    named, splits = replace(state, labels=pair.labels), pair.splits
    group = _groups(batch, path, pair.slots)
    members = _members(batch, group)
    values = values_of(batch, state.atoms, at_slots(pair.labels, pair.slots))
    ratios = log_likelihood_ratios(batch, state, values)
    step_group = group.flatten(1).gather(1, path.slot.add(batch.step_animal, alpha=batch.slots))
    bouts = Bouts.of(batch, step_group, ratios)
    nu = state.concentration * state.stickiness
    shared, _ = row_priors(batch, state, log_weights_of(batch, state.log_weights, pair.labels).sum(-1))
    shared = (shared * (path.occupied | (group < 2))[:, :, None]) @ members[:, :, :-1]
    phases = bouts.phases(batch, shared[:, :, 0], nu)

    rows, log_forth = choose_rows(batch, phases, _counts(path, members), ~splits)
    proposed, evidence = _allocate(batch, path.slot, pair, bouts, rows, ratios)
    moves = torch.stack([path.transitions, proposed.transitions])
    both = Path.tallied(proposed.slot, torch.where(splits[..., None], moves, moves.flip(0)))
    apart = Path(proposed.slot, both.transitions[1], both.counts[1], both.occupied[1])
    log_back = phases.log_posterior(_counts(apart, members), rows)
    gain = log_path_prior(batch, named, both.transitions).diff(dim=0)[0] + evidence
    log_ratio = gain[..., None] + log_back - log_forth + pair.log_hastings(both)

    possible = splits != path.occupied.gather(2, pair.slots[..., 1:])
    reversible = (apart.counts.gather(2, pair.slots).amin(-1, True) > 0) & log_forth.isfinite()
    accepted = possible & reversible & accepts(torch.where(splits, log_ratio, -log_ratio))
    return state.where(batch, accepted, proposed, pair.labels), Outcome(accepted, possible)


def _allocate(
    batch: Batch, slot: Tensor, pair: Pair, bouts: Bouts, rows: Tensor, ratios: Tensor
) -> tuple[Path, Tensor]:
    """The proposed path. And [chain, animal], for the path in which the pair is apart, the log of its
    likelihood ratio over the chance that a split makes it."""
    logits = bouts.logits(batch, rows)
    parent, child, splits = torch.cat([pair.slots, pair.splits], -1).movedim(-1, 0)[..., batch.step_animal]
    leaving = bouts.sample(logits).logical_and_(splits)
    second = leaving | (slot == child)
    terms = torch.where(second, ratios, 0).sub_(bouts.log_chances(logits, second)).double()
    evidence = terms.new_zeros(batch.chains, batch.animals).index_add_(1, batch.step_animal, terms)
    return Path.of(batch, torch.where(leaving, child, torch.where(bouts.inside, parent, slot))), evidence


def _groups(batch: Batch, path: Path, slots: Tensor) -> Tensor:
    """[chain, animal, slot] 0 and 1 for the pair, and then by how often a state meets them. Ties fall at
    random, so that the slots' order has no say."""
    moves = path.transitions[:, :, :-1]
    noise = torch.rand_like(path.counts)
    contacts = at_slots(moves + moves.mT, slots).sum(2).add_(noise).scatter_(2, slots, -1)
    rank = (contacts[:, :, None] > contacts[..., None]).sum(-1).add_(2).clamp_(max=GROUPS - 1)
    return rank.scatter_(2, slots, batch.slot_numbers[:2].expand_as(slots))


def _members(batch: Batch, group: Tensor) -> Tensor:
    """[chain, animal, slot + 1, group] 0 or 1. The last row stands for the segments' ends."""
    group = pad(group, (0, 1), value=GROUPS - 1)
    return (group[..., None] == torch.arange(GROUPS, device=batch.device)).double()


def _counts(path: Path, members: Tensor) -> Tensor:
    """The table of a path's transitions."""
    ends = pad(path.counts - path.transitions[:, :, :-1].sum(-1), (0, 1))
    return as_table(members.mT @ torch.cat([path.transitions, ends[..., None]], -1) @ members)
