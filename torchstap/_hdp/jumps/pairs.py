"""Picking two twins in each animal: a *parent* that is in use, and a *child* that may be."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchstap._hdp.batch import Batch
from torchstap._hdp.choices import choose
from torchstap._hdp.state import Path, State, at_slots, log_weights_of, values_of
from torchstap._model.spec import COLUMNS

_ATOMS = 24  # of each parameter, the heaviest, that a child may take
_ALIKE = 2.0  # one over the squared distance at which a twin's likeness is down to a quarter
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

    def log_hastings(self, both: Path) -> Tensor:
        """The log-probability of picking this pair when it is apart, over that when it is merged.

        ``both`` has the merged path and then the other, along a first axis."""
        merged, apart = (both.bouts / both.bouts.sum(-1, True)).take_along_dim(self.slots[None, ..., :1], 3)
        added = _boost(both.bouts[1].gather(2, self.slots[..., 1:])) * self.likeness
        of_child = (1 + added / self.weight) / (1 + added / self.total)
        return (apart / merged * of_child).log()


def pick_pair(batch: Batch, state: State) -> Pair:
    """The parent by its bouts. The child among the states that differ from it in one atom: by its likeness,
    times that atom's weight beside the parent's, which counts for more if the child is in use."""
    path, count = state.path, min(_ATOMS, batch.model.atoms)
    parent = choose(path.bouts.log())
    own = at_slots(state.labels, parent)
    values = values_of(batch, state.atoms, own)
    # From here on, a twin has the number place * factors + factor, by its atom's place among the heaviest.
    log_weights, heaviest = state.log_weights.topk(count, 2)
    atoms = state.atoms.gather(2, heaviest[..., batch.column_factor])
    factors = torch.arange(batch.model.factors, device=batch.device)
    twins = torch.where(batch.column_factor == factors[:, None], atoms[:, :, :, None], values[:, :, None])
    likeness = _likeness(values, twins.flatten(2, 3))
    log_weights = log_weights - log_weights_of(batch, state.log_weights, own)
    weights = log_weights.clamp_(max=0).exp_().masked_fill_(heaviest == own, 0).flatten(2)

    differs = state.labels != own
    differs &= ((differs.sum(-1) == 1) & path.occupied)[..., None]
    holds = ((state.labels[:, :, :, None] == heaviest[:, :, None]) & differs[:, :, :, None]).flatten(3)
    boosted = (_boost(path.bouts)[..., None] * holds).sum(2).add_(weights).mul_(likeness)
    number = choose(boosted.log())
    in_use, slot = holds.take_along_dim(number[..., None], 3).max(2)
    child = torch.where(in_use, slot, path.counts.argmin(-1, keepdim=True))

    atom = heaviest.flatten(2).take_along_dim(number, 2)
    new = own[:, :, 0].scatter(2, number % len(factors), atom)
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
