"""A state's bouts as two *phases* that move alike. This small model only shapes the proposals of `twins`.

What tells such phases apart is how long each bout is, which *neighbours* come before and after it, and how
well its steps fit each.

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

    contexts: Tensor  # [chain, animal, bout, before, after] 1 at its neighbours; all 0 in a spare row
    stays: Tensor  # [chain, animal, bout, 1] its length less one
    gains: Tensor  # [chain, animal, bout, first phase, last phase] its likelihood ratio; see `log_fit`
    prior: Tensor  # a table
    dearth: Tensor  # a table: one less the model's own shape over that prior's

    @classmethod
    def of(cls, context: Tensor, stays: Tensor, gains: Tensor, shared: Tensor, nu: Tensor) -> "Phases":
        """``context`` numbers the pairs of neighbours from 1. ``shared`` is each group's alpha * beta."""
        contexts = context == torch.arange(1, NEIGHBOURS**2 + 1, device=nu.device)
        prior = nu.new_full((*nu.shape, 2 * NEIGHBOURS + 2, 2, 1), SHAPE)
        prior[:, :, STAY].add_(nu[..., None, None])
        shapes = as_table(shared[:, :, None].expand(-1, -1, shared.shape[-1], -1))
        contexts = contexts.float().unflatten(-1, (NEIGHBOURS, NEIGHBOURS))
        return cls(contexts, stays, gains.unflatten(-1, (2, 2)), prior, (SHAPE - 0.005 - shapes).div_(prior))

    def log_prior(self, rows: Tensor, flows: Tensor) -> Tensor:
        """[chain, animal, try] up to a constant. A cell that is likely to be used costs about what it does in
        the model, whose shapes may be too small to draw from."""
        return (self.dearth * flows.neg().expm1_()).log1p_().addcmul_(self.prior, rows.log()).sum((2, 3))

    def log_fit(self, rows: Tensor) -> Tensor:
        """[chain, animal, try] about the log-probability of the bouts and their steps, with their phases
        summed out, over the steps' likelihood in the first phase.

        A bout's likelihood ratio is taken to depend only on its first and last phases. Where these differ,
        it is the mean over all the places for one crossing.

        The matrix of stays and crossings to the power n is rate ** n times a blend of the identity and of
        *onward*, by its eigenvalues' ratio to the n. This form does not cancel where they meet. A negative
        ratio, as of phases that mostly alternate, counts as 0.
        """
        rows = rows.float()
        stay, cross = rows[:, :, STAY], rows[:, :, CROSS]
        gap = stay.diff(dim=2).square_().add_(cross.prod(2, True), alpha=4).sqrt_().clamp_(min=1e-4)
        rate = (stay.sum(2, True) + gap) / 2
        smaller = rate - gap
        onward = as_matrix((stay - smaller).clamp_(min=0), cross, 2).div_(gap[:, :, None])

        ends = rows[:, :, ENTER, None, :, None] * rows[:, :, None, LEAVE, None]
        features = self.contexts[..., None, None] * self.gains[:, :, :, None, None]
        late = features.flatten(3) @ (ends * onward[:, :, None, None]).flatten(2, -2)
        early = features.diagonal(0, -2, -1).flatten(3) @ ends.diagonal(0, 4, 5).mT.flatten(2, -2)
        decay = ((smaller / rate).clamp_(min=1e-30).log_() * self.stays).clamp_(min=-60).exp_()
        logs = late.lerp_(early, decay).clamp_(min=1e-30).log_()
        summed = self.contexts.sum((3, 4))[:, :, None] @ logs
        return summed.addcmul_(rate.log(), self.stays.sum(2, True))[:, :, 0]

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


def as_matrix(stay: Tensor, cross: Tensor, axis: int) -> Tensor:
    """With an axis for the next phase after the ``axis`` of the present one."""
    (first, second), (forth, back) = stay.unbind(axis), cross.unbind(axis)
    return torch.stack([first, forth, back, second], axis).unflatten(axis, (2, 2))
