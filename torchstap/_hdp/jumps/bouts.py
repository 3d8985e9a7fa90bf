"""The bouts of a pair of states taken as one, and the sharing out of their steps between two phases."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from torchstap._gibbs.layout import share_within
from torchstap._hdp.batch import Batch
from torchstap._hdp.jumps.phases import CROSS, ENTER, LEAVE, NEIGHBOURS, STAY, Phases, as_matrix, tilts

GROUPS = 2 + NEIGHBOURS  # of an animal's slots: the two phases, and then the neighbours
_STEPS_PER_BOUT, _BOUTS = 16, (8, 160)  # give the room for bouts by the animals' mean length, within bounds
_REACHES = (1, 2, 4, 8, 16, 32)
_MOST_RATIO, _MOST_GAIN = 10.0, 30.0  # in logs, of a step and of a part of a bout; products must stay finite


@dataclass(frozen=True)
class Bouts:
    """All are [chain, step], and mean something only at the pair's steps."""

    inside: Tensor  # bool: the step is one of those
    opens: Tensor  # bool
    before: Tensor  # at a step that opens a bout, the group of the step before
    after: Tensor  # the group of the step after the bout
    ahead: Tensor  # how many more steps the bout has
    ratios: Tensor  # float64: the log likelihood ratio of the second phase over the first, within bounds

    @classmethod
    def of(cls, batch: Batch, group: Tensor, ratios: Tensor) -> "Bouts":
        """``group`` is each step's. Beyond a segment's ends lies the last neighbour."""
        inside, step = group < 2, torch.arange(batch.steps, device=batch.device)
        before = group.roll(1, 1).masked_fill_(batch.starts_segment, GROUPS - 1)
        after = group.roll(-1, 1).masked_fill_(batch.blocks.breaks[1:], GROUPS - 1)
        ends = torch.where(after < 2, batch.steps, step).flip(1).cummin(1).values.flip(1)
        ratios = torch.where(inside, ratios.double().clamp(-_MOST_RATIO, _MOST_RATIO), 0)
        return cls(inside, inside & (before > 1), before, after.gather(1, ends), ends - step, ratios)

    def phases(self, batch: Batch, shared: Tensor, nu: Tensor) -> Phases:
        """Of each animal's first bouts, as many as fit in a table of fixed size."""
        size = share_within(batch.steps, batch.animals * _STEPS_PER_BOUT, _BOUTS)
        number = self.opens.cumsum(1)
        number -= pad(number[:, batch.last_step], (1, -1))[:, batch.step_animal]
        # An animal's first row takes the steps that are outside, and its last one the bouts that do not fit.
        row = number.mul_(self.inside).clamp_(max=size + 1).add_(batch.step_animal, alpha=size + 2)

        tilt = tilts(batch.device)
        whole, cut = self._gains(batch, tilt)
        context = self.after.add(self.before, alpha=NEIGHBOURS) - (2 * NEIGHBOURS + 1)  # from 1
        per_bout = torch.stack([context, self.ahead, whole]).mul_(self.opens)
        columns = torch.cat([per_bout, cut])
        sums = columns.new_zeros(len(columns), batch.chains, batch.animals, size + 2)
        sums.flatten(2).scatter_add_(2, row.expand_as(columns), columns)
        context, stays, whole, cut = sums[..., 1:-1].movedim(0, -1).split([1, 1, 1, len(cut)], -1)
        slope = tilt.abs().clamp_(min=1e-9).neg_()
        weights = (slope * stays.clamp(min=1)).expm1_().div_(slope.expm1_())  # their sum, a geometric series
        cut = (cut.unflatten(-1, (2, -1)) / weights[..., None, :]).flatten(3)
        return Phases.of(context, stays, pad(whole, (1, 0), value=1), cut, shared, nu)

    def _gains(self, batch: Batch, tilt: Tensor) -> tuple[Tensor, Tensor]:
        """[chain, step] the likelihood ratio of the bout from this step on.

        And [first phase * tilt, chain, step] that of the bout if it changes phase on coming to this step,
        times the weight of that place beside the likeliest one's.
        """
        step, running = torch.arange(batch.steps, device=batch.device), self.ratios.cumsum(1)
        earlier = running - self.ratios
        first, last = (step * self.opens).cummax(1).values, step + self.ahead
        gains = torch.stack([running.gather(1, last) - earlier, earlier - earlier.gather(1, first)])
        gains = gains.float().clamp_(-_MOST_GAIN, _MOST_GAIN)
        second = torch.stack([self.ahead, step - first - 1])[:, None].float()  # its steps, less one
        tilt = tilt[:, None, None]
        logs = gains[:, None].addcmul(second, tilt.clamp(max=0))
        logs.addcmul_(second.flip(0), tilt.relu(), value=-1)
        return gains[0].exp(), logs.clamp_(-2 * _MOST_GAIN, _MOST_GAIN).exp_().flatten(0, 1).mul_(~self.opens)

    def logits(self, batch: Batch, rows: Tensor) -> Tensor:
        """[2, chain, step] of the second phase, given the phase of the step before and the rest of the bout.

        The backward messages are products of 2 x 2 matrices, whose reach doubles in each round. A bout that
        goes on beyond the last reach is taken to end there.
        """
        rows = rows[..., 0].movedim(-1, 0)
        moving = as_matrix(rows[..., STAY], rows[..., CROSS], 0)[..., batch.step_animal]
        moving[:, 1].mul_(self.ratios.roll(-1, 1).exp_())
        product = torch.where(self.ahead > 0, moving, torch.eye(2, device=batch.device)[..., None, None])
        for reach in _REACHES:
            later = product.roll(-reach, -1)
            longer = (product[:, :1] * later[0]).addcmul_(product[:, 1:], later[1])
            product = torch.where(self.ahead > reach, longer, product)
        cell = self.after.add(batch.step_animal * NEIGHBOURS - 2)
        leaving = rows[..., LEAVE].flatten(2).gather(2, cell.expand(2, -1, -1))
        future = product.mul_(leaving).sum(1).log_().diff(dim=0)[0]

        logs = rows.log()
        keeping = logs[..., STAY] - logs[..., CROSS]
        odds = torch.cat([-keeping[0, ..., None], keeping[1, ..., None], logs[..., ENTER].diff(dim=0)[0]], 2)
        row = torch.where(self.opens, self.before, torch.arange(2, device=batch.device)[:, None, None])
        logits = odds.flatten(1).expand(2, -1, -1).gather(2, row.add_(batch.step_animal, alpha=GROUPS))
        return logits.add_(future.add_(self.ratios)).float()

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
