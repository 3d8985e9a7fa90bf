"""A state's bouts as two *phases* that move alike. This small model only shapes the proposals of `twins`.

All that tells such phases apart is how long each bout is, and which *neighbours* come before and after it.
A *table* [chain, animal, line, phase, try] holds counts or probabilities. Its lines are the entries from each
neighbour, the exits to each, the stays, and the crossings to the other phase.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

NEIGHBOURS = 3  # those that meet the state most often, and all the others as one
ENTER, LEAVE, STAY, CROSS = slice(0, NEIGHBOURS), slice(NEIGHBOURS, 2 * NEIGHBOURS), -2, -1
OWN = slice(NEIGHBOURS, None)  # the lines that make up a phase's own row
SHAPE = 0.2  # of the Dirichlet prior in every cell; a stay has nu more


@dataclass(frozen=True)
class Phases:
    """The bouts of one state in each animal."""

    bouts: Tensor  # [chain, animal, before, after, bin] how many there are, by their lengths
    stays: Tensor  # [chain, animal, bin, 1] the mean length less one, as a whole number
    all_stays: Tensor  # [chain, animal, 1]
    prior: Tensor  # a table
    dearth: Tensor  # a table: one less the model's own shape over that prior's

    @classmethod
    def of(cls, bouts: Tensor, stays: Tensor, shared: Tensor, nu: Tensor) -> "Phases":
        """``stays`` are sums in the shape of ``bouts``. ``shared`` is each group's alpha * beta."""
        stays = (stays.sum((2, 3)) / bouts.sum((2, 3)).clamp_(min=1)).round_()
        all_stays = (bouts * stays[:, :, None, None]).sum((2, 3, 4))[..., None]
        prior = nu.new_full((*nu.shape, 2 * NEIGHBOURS + 2, 2, 1), SHAPE)
        prior[:, :, STAY].add_(nu[..., None, None])
        shapes = as_table(shared[:, :, None].expand(-1, -1, shared.shape[-1], -1))
        return cls(bouts, stays[..., None], all_stays, prior, (SHAPE - 0.005 - shapes).div_(prior))

    def log_prior(self, rows: Tensor, flows: Tensor) -> Tensor:
        """[chain, animal, try] up to a constant. A cell that is likely to be used costs about what it does in
        the model, whose shapes may be too small to draw from."""
        return (self.dearth * flows.neg().expm1_()).log1p_().addcmul_(self.prior, rows.log()).sum((2, 3))

    def log_fit(self, rows: Tensor) -> Tensor:
        """[chain, animal, try] about the log-probability of the bouts, with their phases summed out."""
        rate, futures, weights = look_ahead(rows.float(), self.stays.float())
        first, second = (rows[:, :, ENTER, None].float() * futures[:, :, :, None]).sum(-2)[..., None, :]
        early, late = weights[:, :, :, None, None]
        logs = (first * early).addcmul_(second, late).clamp_(min=1e-30).log_().flatten(2, 4)
        summed = self.bouts.float().flatten(2)[:, :, None] @ logs
        return (summed + rate.log() * self.all_stays[..., None])[:, :, 0]

    def log_posterior(self, counts: Tensor, rows: Tensor) -> Tensor:
        """[chain, animal, 1] the Dirichlet log-density of the logs of ``rows``, given ``counts``."""
        shapes = counts + self.prior
        totals = torch.cat([shapes[:, :, ENTER].sum(3), shapes[:, :, OWN].sum(2)], 2)
        return (shapes * rows.log() - shapes.lgamma()).sum((2, 3)) + totals.lgamma().sum(2)


def as_table(transitions: Tensor) -> Tensor:
    """From a matrix [chain, animal, group, group] over the two phases and then the neighbours."""
    within = transitions[..., :2, :2]
    stays, crossings = (one.diagonal(0, 2, 3)[:, :, None] for one in (within, within.flip(3)))
    return torch.cat([transitions[..., 2:, :2], transitions[..., :2, 2:].mT, stays, crossings], 2)[..., None]


def normalised(table: Tensor) -> Tensor:
    """The rows that it is in proportion to."""
    entries, own = table[:, :, ENTER], table[:, :, OWN]
    return torch.cat([entries / entries.sum(3, True), own / own.sum(2, True)], 2)


def look_ahead(rows: Tensor, stays: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The chance that a phase goes on for ``stays`` [..., n, 1] more steps and then leaves for a neighbour.

    It is *rate* [chain, animal, 1, try] to that power, times the sum over the first axis of *futures*
    [2, chain, animal, neighbour, phase, try] times *weights* [2, chain, animal, n, try]. This form of a 2 x 2
    matrix's power does not cancel where its eigenvalues meet.
    """
    stay, cross, leave = rows[:, :, STAY], rows[:, :, CROSS], rows[:, :, LEAVE]
    gap = stay.diff(dim=2).square_().add_(cross.prod(2, True), alpha=4).sqrt_().clamp_(min=1e-4)
    rate = (stay.sum(2, True) + gap) / 2
    smaller = rate - gap
    decay = (smaller / rate) ** stays
    onward = ((stay - smaller).clamp_(min=0)[:, :, None] * leave).addcmul_(cross[:, :, None], leave.flip(3))
    return rate, torch.stack([leave, onward]), torch.stack([decay, (1 - decay) / gap])
