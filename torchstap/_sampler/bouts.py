"""The bouts of a pair of states taken as one, and the sharing out of their steps between two phases."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchstap._sampler.batch import Batch
from torchstap._sampler.phases import CROSS, ENTER, NEIGHBOURS, STAY, Phases, look_ahead

GROUPS = 2 + NEIGHBOURS  # of an animal's slots: the two phases, and then the neighbours
_BINS, _BINS_PER_LOG = 12, 2.4  # of the bouts' lengths
_FARTHEST = 48  # steps from a bout's end, beyond which that end counts as this far


@dataclass(frozen=True)
class Bouts:
    """All are [chain, step], and mean something only at the pair's steps."""

    inside: Tensor  # bool: the step is one of those
    opens: Tensor  # bool
    before: Tensor  # at a step that opens a bout, the group of the step before
    after: Tensor  # the group of the step after the bout
    ahead: Tensor  # how many more steps the bout has

    @classmethod
    def of(cls, batch: Batch, group: Tensor) -> "Bouts":
        """``group`` is each step's. Beyond a segment's ends lies the last neighbour."""
        inside, step = group < 2, torch.arange(batch.steps, device=batch.device)
        before = group.roll(1, 1).masked_fill_(batch.starts_segment, GROUPS - 1)
        after = group.roll(-1, 1).masked_fill_(batch.blocks.breaks[1:], GROUPS - 1)
        ends = torch.where(after < 2, batch.steps, step).flip(1).cummin(1).values.flip(1)
        return cls(inside, inside & (before > 1), before, after.gather(1, ends), ends - step)

    def phases(self, batch: Batch, shared: Tensor, nu: Tensor) -> Phases:
        bins = (self.ahead + 1.5).log_().mul_(_BINS_PER_LOG).sub_(0.9).clamp_(max=_BINS - 1).long()
        pairs = self.after.add(self.before.add(batch.step_animal, alpha=GROUPS), alpha=GROUPS)
        cells, ones = bins.add_(pairs, alpha=_BINS).expand(2, -1, -1), self.opens.double()
        sums = ones.new_zeros(2, batch.chains, batch.animals, GROUPS, GROUPS, _BINS)
        sums.flatten(2).scatter_add_(2, cells, torch.stack([ones, ones * self.ahead]))
        bouts, stays = sums[..., 2:, 2:, :]
        return Phases.of(bouts, stays, shared, nu)

    def logits(self, batch: Batch, rows: Tensor, ratios: Tensor) -> Tensor:
        """[2, chain, step] of the second phase, given the phase of the step before, how the bout ends, and
        the step's own log likelihood ratio."""
        _, futures, weights = look_ahead(rows, torch.arange(_FARTHEST, device=batch.device)[:, None])
        future = (futures * weights.mT[:, :, :, None]).sum(0).clamp_(min=1e-30).log_().diff(dim=3).flatten(1)
        cell = self.after.add(batch.step_animal * NEIGHBOURS - 2).mul_(_FARTHEST)
        future = future.float().gather(1, cell.add_(self.ahead.clamp(max=_FARTHEST - 1)))

        logs = rows[..., 0].log()
        keeping = logs[:, :, STAY] - logs[:, :, CROSS]
        odds = torch.cat([-keeping[..., :1], keeping[..., 1:], logs[:, :, ENTER].diff()[..., 0]], 2).float()
        row = torch.where(self.opens, self.before, torch.arange(2, device=batch.device)[:, None, None])
        logits = odds.flatten(1).expand(2, -1, -1).gather(2, row.add_(batch.step_animal, alpha=GROUPS))
        return logits.add_(future.add_(ratios))

    def sample(self, logits: Tensor) -> Tensor:
        """[chain, step] bool: the step is in the second phase.

        One random number per step serves both logits. Where they disagree, the step keeps or flips the phase
        of the step before, so a phase is the parity of the flips since they last agreed.
        """
        after_first, after_second = (torch.rand_like(logits[0]).logit_() < logits) & self.inside
        step = torch.arange(logits.shape[-1], device=logits.device)
        agreed = torch.where(after_first == after_second, step, 0).cummax(1).values
        parity = after_first.cumsum(1).bitwise_and_(1).bool()
        return parity ^ (parity ^ after_first).gather(1, agreed)

    def log_chances(self, logits: Tensor, second: Tensor) -> Tensor:
        """[chain, step] with which `sample` gives each step its phase."""
        logit = torch.where(second.roll(1, 1), logits[1], logits[0])
        return torch.where(self.inside, logsigmoid(torch.where(second, logit, -logit)), 0)
