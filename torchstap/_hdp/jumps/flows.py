"""Proposing transition rows for two phases, such that together they behave as the one state does.

Rows drawn from their prior would get the bouts' number and length wrong. So what is drawn is a table of
*flows*, the expected counts, whose totals are near the state's own. How the phases share each total is left
as open as the prior leaves it: most shares lie near 0 or 1. A phase must be left as often as it is entered,
so one flow is not drawn but makes up the balance. In half of the tries that is the larger crossing, and
in the others one of two exits.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from torchstap._gibbs.layout import share_within
from torchstap._hdp.batch import Batch
from torchstap._hdp.choices import choose
from torchstap._hdp.jumps.phases import CROSS, ENTER, LEAVE, NEIGHBOURS, OWN, SHAPE, STAY, Phases, normalised
from torchstap.distributions._log_dirichlet import sample_log_gamma

FEWEST_BOUTS = 2.0  # that each phase is expected to have; smaller states come and go as visitors
_STEPS_PER_TRY, _TRIES = 4, (16, 256)  # an animal of average length has so many tries, within these bounds

# The variables are independent and logistic: the logit of each line's share but the last; the logs of the
# two crossings; of each neighbour's exits over the first's; and of the number of steps.
_SHARES = slice(0, 2 * NEIGHBOURS + 1)
_CROSSINGS = slice(_SHARES.stop, _SHARES.stop + 2)
_EXITS = slice(_CROSSINGS.stop, -1)
_BALANCING = slice(NEIGHBOURS, NEIGHBOURS + 2)  # the lines whose shares may make up the balance
_TIME_SCALE, _LOG_CROSSINGS, _PER_DEVIATION = 1.3, -4.0, 0.6


def choose_rows(batch: Batch, phases: Phases, counts: Tensor, apart: Tensor) -> tuple[Tensor, Tensor]:
    """One of many tries by its importance weight, and [chain, animal, 1] the log-density that it counts as
    proposed with. Where the phases are ``apart`` already, the rows are drawn given their ``counts`` instead,
    and take the first try's place. Rows that could not have been chosen get a density of 0.
    """
    law = _Law.of(phases)
    flows = law.sample(batch, share_within(batch.steps, batch.animals * _STEPS_PER_TRY, _TRIES))
    present = law.flows_of(normalised(sample_log_gamma(counts + phases.prior).exp_()))
    flows[..., :1] = torch.where(apart[..., None, None], present, flows[..., :1])
    rows = normalised(flows)
    log_target = phases.log_fit(rows) + phases.log_prior(rows, flows)
    log_weight = log_target - law.log_density(flows)
    sound = (
        flows[:, :, LEAVE].sum(2).add_(flows[:, :, CROSS]).amin(2) > FEWEST_BOUTS
    ) & log_weight.isfinite()
    log_weight = torch.where(sound, log_weight, -math.inf)
    chosen = choose(log_weight).masked_fill_(apart, 0)
    log_mean = log_weight.logsumexp(-1, True) - math.log(flows.shape[-1])
    log_density = torch.where(sound, log_target - log_mean, -math.inf).gather(2, chosen)
    return rows.take_along_dim(chosen[:, :, None, None], 4), log_density


@dataclass(frozen=True)
class _Law:
    entries: Tensor  # [chain, animal, neighbour, 1]
    bouts: Tensor  # [chain, animal, 1, 1] their sum
    centre: Tensor  # [chain, animal, variable, 1]
    scale: Tensor

    @classmethod
    def of(cls, phases: Phases) -> "_Law":
        contexts = phases.contexts.sum(2, dtype=torch.float64)[..., None]
        entries = contexts.sum(3) + 0.01
        exits, bouts = contexts.sum(2) + 2 * SHAPE, entries.sum(2, True)
        mean, variance = exits.digamma(), exits.polygamma(1)
        totals = [mean[:, :, 1:] - mean[:, :, :1], (bouts + phases.stays.sum(2, True)).log1p()]
        deviation = torch.cat([variance[:, :, 1:] + variance[:, :, :1], bouts.reciprocal()], 2).sqrt_()
        centre = pad(torch.cat(totals, 2), (0, 0, _EXITS.start, 0))
        scale = pad(deviation * _PER_DEVIATION, (0, 0, _EXITS.start, 0), value=1 / SHAPE)
        centre[:, :, _CROSSINGS].fill_(_LOG_CROSSINGS)
        scale[:, :, _SHARES.stop - 1].fill_(_TIME_SCALE)
        return cls(entries, bouts, centre, scale)

    def sample(self, batch: Batch, tries: int) -> Tensor:
        """A table. Some tries balance only with a negative flow, and have no density."""
        drawn = self.centre.addcmul(self.scale, batch.uniform(*self.centre.shape[:3], tries).logit_())
        by_exit = torch.randint_like(drawn[:, :, :1], 4) == torch.arange(2, device=batch.device)[:, None]
        by_crossing = ~by_exit.any(2, True)
        crossings = drawn[:, :, _CROSSINGS].exp()
        crossings = torch.where(by_crossing, crossings[:, :, :1], crossings)
        drawn[:, :, _BALANCING].masked_fill_(by_exit, -math.inf)
        flows = torch.stack([-drawn[:, :, _SHARES], drawn[:, :, _SHARES]], 3).sigmoid_()
        flows[:, :, ENTER].mul_(self.entries[..., None])
        flows[:, :, LEAVE].mul_(
            (pad(drawn[:, :, _EXITS], (0, 0, 1, 0)).softmax(2) * self.bouts)[:, :, :, None]
        )

        net = (flows[:, :, ENTER, 1] - flows[:, :, LEAVE, 1]).sum(2, True) - crossings.diff(dim=2)
        shift = torch.stack([-net, net], 3)  # into each phase, more than out of it
        crossings.addcmul_(by_crossing, shift[:, :, 0].relu())
        flows[:, :, _BALANCING].addcmul_(by_exit[:, :, :, None], shift)
        flows[:, :, -1].mul_(drawn[:, :, -1:].exp() - self.bouts - crossings.sum(2, True))
        return torch.cat([flows, crossings[:, :, None]], 2)

    def flows_of(self, rows: Tensor) -> Tensor:
        entering, leaving = rows[:, :, ENTER] * self.entries[..., None], rows[:, :, LEAVE].sum(2)
        steps = (entering.sum(2) * leaving.flip(2)).addcmul_(self.bouts, rows[:, :, CROSS].flip(2))
        steps = steps * (self.bouts / (steps * leaving).sum(2, True))
        return torch.cat([entering, rows[:, :, OWN] * steps[:, :, None]], 2)

    def log_density(self, flows: Tensor) -> Tensor:
        """[chain, animal, try] of the logs of their rows, as in `Phases.log_posterior`."""
        logs, exits, steps = flows.log(), flows[:, :, LEAVE].sum(3).log_(), flows[:, :, OWN].sum((2, 3))
        shares, ratios = logs[:, :, _SHARES].diff(dim=3)[:, :, :, 0], exits[:, :, 1:] - exits[:, :, :1]
        variables = torch.cat([shares, logs[:, :, CROSS], ratios, steps.log()[:, :, None]], 2)
        standard = variables.sub_(self.centre).div_(self.scale)
        each = standard.sub(softplus(standard), alpha=2).sub_(self.scale.log())
        # The variable that makes up the balance has the balance's slope in it for a density.
        by_exit = logs[:, :, _BALANCING].sum(3) - exits[:, :, :2] - each[:, :, _BALANCING]
        larger, which = logs[:, :, CROSS].max(2, True)
        by_crossing = larger - each[:, :, _CROSSINGS].gather(2, which)
        balancing = torch.cat([by_crossing, by_crossing, by_exit], 2).logsumexp(2)
        leaving = flows[:, :, LEAVE].sum(2)
        jacobian = leaving.prod(2) + (leaving * flows[:, :, CROSS].flip(2)).sum(2)
        rest = flows[:, :, STAY].sum(2) * self.bouts[:, :, 0] / (4 * steps * jacobian)
        return each.sum(2) + balancing + rest.log_()
