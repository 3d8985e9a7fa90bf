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
SHAPE = 0.1  # of the Dirichlet prior in every cell; a stay has nu more
_TILTS, _FINEST_TILT, _TILT_SPACING = 3, 0.15, 1.1  # on each side of 0; see `tilts`


@dataclass(frozen=True)
class Phases:
    """The bouts of one state in each animal."""

    contexts: Tensor  # [chain, animal, bout, before, after] 1 at its neighbours; all 0 in a spare row
    stays: Tensor  # [chain, animal, bout, 1] its length less one
    wholes: Tensor  # [chain, animal, bout, phase] its likelihood ratio if it starts and ends in that phase
    cuts: Tensor  # [chain, animal, bout, first phase * tilt] and if it ends in the other; see `log_fit`
    prior: Tensor  # a table
    dearth: Tensor  # a table: one less the model's own shape over that prior's

    @classmethod
    def of(
        cls, context: Tensor, stays: Tensor, wholes: Tensor, cuts: Tensor, shared: Tensor, nu: Tensor
    ) -> "Phases":
        """``context`` numbers the pairs of neighbours from 1. ``shared`` is each group's alpha * beta."""
        contexts = context == torch.arange(1, NEIGHBOURS**2 + 1, device=nu.device)
        prior = nu.new_full((*nu.shape, 2 * NEIGHBOURS + 2, 2, 1), SHAPE)
        prior[:, :, STAY].add_(nu[..., None, None])
        shapes = as_table(shared[:, :, None].expand(-1, -1, shared.shape[-1], -1))
        contexts = contexts.float().unflatten(-1, (NEIGHBOURS, NEIGHBOURS))
        return cls(contexts, stays, wholes, cuts, prior, (SHAPE - 0.005 - shapes).div_(prior))

    def log_prior(self, rows: Tensor, flows: Tensor) -> Tensor:
        """[chain, animal, try] up to a constant. A cell that is likely to be used costs about what it does in
        the model, whose shapes may be too small to draw from."""
        return (self.dearth * flows.neg().expm1_()).log1p_().addcmul_(self.prior, rows.log()).sum((2, 3))

    def log_fit(self, rows: Tensor) -> Tensor:
        """[chain, animal, try] about the log-probability of the bouts and their steps, with their phases
        summed out, over the steps' likelihood in the first phase.

        A bout's likelihood ratio is taken to depend only on its first and last phases. Where these differ,
        it is the mean over all the places for one crossing, weighted as the rows' *tilt* says: each step that
        the second phase has multiplies the weight by its chance of staying over the first's. The bouts know
        that mean at a few tilts, and a try takes a blend of the two nearest to its own.

        The matrix of stays and crossings to the power n is rate ** n times a blend of the identity and of
        its limit, by the eigenvalues' ratio to the n. This form does not cancel where they meet. A negative
        ratio, as of phases that mostly alternate, counts as 0.
        """
        rows = rows.float()
        stay, cross = rows[:, :, STAY], rows[:, :, CROSS]
        gap = stay.diff(dim=2).square_().add_(cross.prod(2, True), alpha=4).sqrt_().clamp_(min=1e-4)
        rate = (stay.sum(2, True) + gap) / 2
        smaller = rate - gap
        kept, crossed = ((part / gap)[:, :, None, None] for part in ((stay - smaller).clamp_(min=0), cross))

        enter, leave = rows[:, :, ENTER, None], rows[:, :, None, LEAVE]
        same, other = enter * leave, enter * (leave.flip(4) * crossed)
        other = other[..., None, :] * _blend(stay.log().diff(dim=2))[:, :, None, None, None]
        wholes, cuts = (
            (self.contexts[..., None] * gains[:, :, :, None, None]).flatten(3)
            for gains in (self.wholes, self.cuts)
        )
        early = wholes @ same.flatten(2, -2)
        late = (wholes @ (same * kept).flatten(2, -2)).add_(cuts @ other.flatten(2, -2))
        decay = ((smaller / rate).clamp_(min=1e-30).log_() * self.stays).clamp_(min=-60).exp_()
        logs = late.lerp_(early, decay).clamp_(min=1e-30).log_()
        summed = self.contexts.sum((3, 4))[:, :, None] @ logs
        return summed.addcmul_(rate.log(), self.stays.sum(2, True))[:, :, 0]

    def log_posterior(self, counts: Tensor, rows: Tensor) -> Tensor:
        """[chain, animal, 1] the Dirichlet log-density of the logs of ``rows``, given ``counts``."""
        shapes = counts + self.prior
        totals = torch.cat([shapes[:, :, ENTER].sum(3), shapes[:, :, OWN].sum(2)], 2)
        return (shapes * rows.log() - shapes.lgamma()).sum((2, 3)) + totals.lgamma().sum(2)


def tilts(device: torch.device) -> Tensor:
    """[tilt] in logs, closest together near 0."""
    return torch.arange(-_TILTS, _TILTS + 1.0, device=device).mul_(_TILT_SPACING).sinh_().mul_(_FINEST_TILT)


def _blend(tilt: Tensor) -> Tensor:
    """[..., 1, try] -> [..., tilt, try] the weights of linear interpolation between the `tilts`."""
    place = tilt.div_(_FINEST_TILT).asinh_().div_(_TILT_SPACING).clamp_(-_TILTS, _TILTS)
    places = torch.arange(-_TILTS, _TILTS + 1, device=tilt.device)[:, None]
    return (1 - (place - places).abs_()).relu_()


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
