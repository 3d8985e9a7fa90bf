"""Picking two twins in each animal: a *parent* that is in use, and a *child* that may be."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchstap._model.spec import COLUMNS
from torchstap._sampler.batch import Batch
from torchstap._sampler.choices import choose
from torchstap._sampler.state import Path, State, at_slots, log_weights_of, values_of

_ALIKE = 24.0  # one over the squared distance at which a twin's likeness is down to a quarter
_IN_USE, _MANY_BOUTS = 3.0, 6.0  # what being in use adds to a twin's weight at most, and with how many bouts


@dataclass(frozen=True)
class Pair:
    """What each animal tries. Unless they say otherwise, the fields are [chain, animal, 1]."""

    splits: Tensor  # bool: the child is not in use
    slots: Tensor  # [chain, animal, 2] the parent's, and the child's or an empty one if there is any
    labels: Tensor  # as the state's, with the child's too
    likeness: Tensor  # of the child
    weight: Tensor  # by which the child is picked while it is not in use
    total: Tensor  # of all the parent's twins, then

    def log_hastings(self, apart: Path) -> Tensor:
        """The log-probability of picking this pair when it is apart, over that when it is merged."""
        counts = apart.counts.gather(2, self.slots)
        added = _boost(apart.bouts.gather(2, self.slots[..., 1:])) * self.likeness
        of_child = (1 + added / self.weight) / (1 + added / self.total)
        return (counts[..., :1] / counts.sum(-1, True) * of_child).log()


def pick_pair(batch: Batch, state: State) -> Pair:
    """The parent by its steps. The child among the states that differ from it in one atom: by its likeness,
    times that atom's weight beside the parent's, which counts for more if the child is in use."""
    path, atoms = state.path, batch.model.atoms
    parent = choose(path.counts.log())
    own = at_slots(state.labels, parent)
    values = values_of(batch, state.atoms, own)
    # From here on, a twin has the number factor * atoms + atom.
    changed = batch.column_factor == torch.arange(own.shape[-1], device=batch.device)[:, None, None]
    twins = torch.where(changed, state.atoms[:, :, None], values[:, :, None]).flatten(2, 3)
    log_weights = state.log_weights - log_weights_of(batch, state.log_weights, own)
    likeness, weights = _likeness(values, twins), log_weights.clamp_(max=0).exp_().scatter_(2, own, 0)
    weights = weights.mT.flatten(2)

    differs = state.labels != own
    is_twin = (differs.sum(-1) == 1) & path.occupied
    numbers = state.labels + torch.arange(0, weights.shape[-1], atoms, device=batch.device)
    numbers = numbers.mul_(differs).sum(-1).mul_(is_twin)
    boosted = weights.scatter_add(2, numbers, _boost(path.bouts) * is_twin).mul_(likeness)
    number = choose(boosted.log())
    in_use, slot = ((numbers == number) & is_twin).max(-1, keepdim=True)
    child = torch.where(in_use, slot, path.counts.argmin(-1, keepdim=True))

    new = own[:, :, 0].scatter(2, number // atoms, number % atoms)
    labels = torch.where((batch.slot_numbers == child)[..., None], new[:, :, None], state.labels)
    likeness = likeness.gather(2, number)
    weight = weights.gather(2, number) * likeness
    total = boosted.scatter_(2, number, weight).sum(-1, True)
    return Pair(~in_use, torch.cat([parent, child], -1), labels, likeness, weight, total)


def _boost(bouts: Tensor) -> Tensor:
    return (bouts / _MANY_BOUTS).clamp_(max=1).square_().mul_(_IN_USE)


def _likeness(values: Tensor, others: Tensor) -> Tensor:
    """[chain, animal, n] falls with a rough squared distance between the two laws of a step."""
    pull, other_pull = ((1 - one[..., 8:]) * one[..., 7:8] for one in (values, others))
    variance, other_variance = (one[..., 4:5] + one[..., 6:7] for one in (values, others))
    drift = (others[..., 2:4] * others[..., 8:]).addcmul_(values[..., 2:4], values[..., 8:], value=-1)
    squares = (others - values).square_()
    means = drift.square_().addcmul_(squares[..., COLUMNS["mu"]], pull * other_pull).sum(-1, True)
    distance = squares[..., COLUMNS["sigma"]].sum(-1, True).div_(other_variance).add_(means).div_(variance)
    distance.addcdiv_((pull - other_pull).square_(), pull + other_pull + 1e-9)
    return distance[..., 0].mul_(_ALIKE).add_(1).pow_(-2)
