"""Splitting a state into *twins* that move nearly alike, and merging them, however many bouts they have.

Shared parameters offer every state such twins, for instance with another mu where it feels no pull. A twin
can fit a chance pattern in the order or the lengths of the bouts. The path update then takes hundreds of
sweeps to wear it down, and as many to build it up.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstap._model.spec import COLUMNS
from torchstap._sampler.batch import Batch
from torchstap._sampler.bouts import GROUPS, Bouts
from torchstap._sampler.choices import accepts, choose
from torchstap._sampler.concentrations import log_path_prior
from torchstap._sampler.emissions import log_likelihood_ratios
from torchstap._sampler.flows import choose_rows
from torchstap._sampler.info import Outcome
from torchstap._sampler.phases import as_table
from torchstap._sampler.state import Path, State, at_slots, log_weights_of, values_of

_ALIKE = 12.0  # one over the squared distance at which a twin's chance of a turn is down to a quarter
_IN_USE, _MANY_BOUTS = 3.0, 6.0  # what being in use adds to a twin's weight at most, and with how many bouts


@dataclass(frozen=True)
class _Pair:
    """What each animal tries. All but the labels are [chain, animal, 1]."""

    splits: Tensor  # bool; otherwise it merges
    parent: Tensor
    child: Tensor
    labels: Tensor  # the state's, with the child's too
    likeness: Tensor  # of the child
    weight: Tensor  # of the child's turn, while it is not in use
    total: Tensor  # of all the parent's twins, then


def split_or_merge_twins(batch: Batch, state: State) -> tuple[State, Outcome]:
    """Each animal picks a *parent* state, and a *child* that differs from it in one atom. If the child is in
    use it hands all its steps to the parent. If not, it takes some of them.

    A split chooses transition rows for the two, and then each step's state given those. The rows are
    auxiliary, and a merge draws them given the steps. The Metropolis-Hastings ratio has the densities of
    both, and the path's prior with the model's own rows integrated out.
    """
    path, pair = state.path, _pick(batch, state)
    splits, slots = pair.splits, torch.cat([pair.parent, pair.child], -1)
    group = _groups(batch, path, slots)
    place = path.slot.add(batch.step_animal, alpha=batch.slots)
    step_group = group.flatten(1).gather(1, place)
    members = (
        pad(group, (0, 1), value=GROUPS - 1)[..., None] == torch.arange(GROUPS, device=batch.device)
    ).double()

    bouts = Bouts.of(batch, step_group)
    phases = bouts.phases(batch, state.concentration * state.stickiness)
    rows, log_forth = choose_rows(batch, phases, _counts(path, members), ~splits)
    ratios = log_likelihood_ratios(batch, state, values_of(batch, state.atoms, at_slots(pair.labels, slots)))
    logits = bouts.logits(batch, rows, ratios)
    parent, child, splitting = torch.cat([slots, splits], -1).movedim(-1, 0)[..., batch.step_animal]
    leaving = bouts.sample(logits).logical_and_(splitting)
    proposed = Path.of(batch, torch.where(leaving, child, torch.where(bouts.inside, parent, path.slot)))
    second = leaving | (step_group == 1)
    terms = torch.where(second, ratios, 0).sub_(bouts.log_chances(logits, second))
    evidence = rows.new_zeros(batch.chains, batch.animals).index_add_(1, batch.step_animal, terms.double())

    both = torch.stack([path.transitions, proposed.transitions])
    both = torch.where(splits[..., None], both, both.flip(0))
    apart = Path.tallied(proposed.slot, both[1])
    log_ratio = log_path_prior(batch, replace(state, labels=pair.labels), both).diff(dim=0)[0] + evidence
    log_back = phases.log_posterior(_counts(apart, members), rows)
    log_ratio = log_ratio[..., None] + log_back - log_forth + _log_hastings(pair, apart, slots)

    possible = splits != path.occupied.gather(2, pair.child)
    reversible = (apart.counts.gather(2, slots).amin(-1, True) > 0) & log_forth.isfinite()
    accepted = possible & reversible & accepts(torch.where(splits, log_ratio, -log_ratio))
    labels = torch.where(accepted[..., None], pair.labels, state.labels)
    return replace(state, path=path.where(batch, accepted[..., 0], proposed), labels=labels), Outcome(
        accepted, possible
    )


def _pick(batch: Batch, state: State) -> _Pair:
    """The parent by its steps. The child by its likeness, times its prior weight and more if it is in use."""
    path, atoms = state.path, batch.model.atoms
    parent = choose(path.counts.log())
    own = at_slots(state.labels, parent)
    changed = batch.column_factor == torch.arange(own.shape[-1], device=batch.device)[:, None, None]
    values = values_of(batch, state.atoms, own)
    likeness = _likeness(
        values, torch.where(changed, state.atoms[:, :, None], values[:, :, None]).flatten(2, 3)
    )
    log_weights = state.log_weights - log_weights_of(batch, state.log_weights, own)
    weights = log_weights.clamp_(max=0).exp_().scatter_(2, own, 0).mT.flatten(2)

    differs = state.labels != own
    is_twin = (differs.sum(-1) == 1) & path.occupied
    numbers = ((state.labels + torch.arange(0, weights.shape[-1], atoms, device=batch.device)) * differs).sum(
        -1
    )
    numbers = numbers.mul_(is_twin)
    boosted = weights.scatter_add(2, numbers, _boost(path.bouts) * is_twin).mul_(likeness)
    number = choose(boosted.log())
    in_use, slot = ((numbers == number) & is_twin).max(-1, keepdim=True)
    child = torch.where(in_use, slot, path.counts.argmin(-1, keepdim=True))

    new = own[:, :, 0].scatter(2, number // atoms, number % atoms)
    labels = torch.where((batch.slot_numbers == child)[..., None], new[:, :, None], state.labels)
    likeness = likeness.gather(2, number)
    weight = weights.gather(2, number) * likeness
    return _Pair(
        ~in_use, parent, child, labels, likeness, weight, boosted.scatter_(2, number, weight).sum(-1, True)
    )


def _boost(bouts: Tensor) -> Tensor:
    return (bouts / _MANY_BOUTS).clamp_(max=1).square_().mul_(_IN_USE)


def _log_hastings(pair: _Pair, apart: Path, slots: Tensor) -> Tensor:
    """The log-probability of picking the pair when it is apart, over that when it is merged."""
    counts, added = apart.counts.gather(2, slots), _boost(apart.bouts.gather(2, pair.child)) * pair.likeness
    return (
        counts[..., :1] / counts.sum(-1, True) * (1 + added / pair.weight) / (1 + added / pair.total)
    ).log()


def _likeness(values: Tensor, others: Tensor) -> Tensor:
    """[chain, animal, n] falls with a rough squared distance between the two laws of a step."""
    pull, other_pull = ((1 - one[..., 8:]) * one[..., 7:8] for one in (values, others))
    variance = values[..., 4:5] + values[..., 6:7]
    change, drift = (
        others - values,
        (others[..., 2:4] * others[..., 8:]).addcmul_(values[..., 2:4], values[..., 8:], value=-1),
    )
    means = drift.square_().addcmul_(change[..., :2].square(), pull * other_pull).sum(-1, True)
    sigmas = change[..., COLUMNS["sigma"]].square().sum(-1, True) / (
        variance * (others[..., 4:5] + others[..., 6:7])
    )
    distance = sigmas.addcdiv_(means, variance).addcdiv_(
        (pull - other_pull).square(), pull + other_pull + 1e-9
    )
    return distance[..., 0].mul_(2 * _ALIKE).add_(1).pow_(-2)


def _groups(batch: Batch, path: Path, slots: Tensor) -> Tensor:
    """[chain, animal, slot] 0 and 1 for the pair, and then by how often a state meets them. Ties fall at
    random, so that the slots' order has no say."""
    moves = path.transitions[:, :, :-1]
    contacts = at_slots(moves + moves.mT, slots).sum(2).add_(torch.rand_like(path.counts))
    contacts = contacts.scatter_(2, slots, -1)
    rank = (contacts[:, :, None] > contacts[..., None]).sum(-1).add_(2).clamp_(max=GROUPS - 1)
    return rank.scatter_(2, slots, batch.slot_numbers[:2].expand_as(slots))


def _counts(path: Path, members: Tensor) -> Tensor:
    """A path's table. ``members`` is [chain, animal, slot + 1, group], with the segments' ends last."""
    ends = pad(path.counts - path.transitions[:, :, :-1].sum(-1), (0, 1))
    return as_table(members.mT @ torch.cat([path.transitions, ends[..., None]], -1) @ members)
