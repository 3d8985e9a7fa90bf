"""Each animal's log-odds of switching, the typical animal's, and their spread. All need only the counts.

With many steps an animal's log-odds are known, and the typical ones move best given those. With few they are
not, and the typical ones move best with the animals' standard scores held. A sweep does both.
"""

from dataclasses import replace

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstap._fixed.batch import Batch
from torchstap._fixed.spec import ODDS_MEAN, ODDS_SD
from torchstap._fixed.state import State, log_odds
from torchstap._gibbs.choices import accepts
from torchstap._gibbs.newton import newton_move
from torchstap._gibbs.outcome import Outcome
from torchstap._gibbs.shards import Shards


def resample_animals(batch: Batch, state: State, climb: bool = False) -> tuple[State, Outcome]:
    """A `newton_move` on each row of each animal."""
    counts = _counts(batch, state)

    def target(deviation: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return _animal_target(deviation, state.odds, state.spread, *counts)

    deviation, accepted = newton_move(state.deviation, target, Shards(), climb)
    return replace(state, deviation=deviation), Outcome(accepted)


def resample_centred(batch: Batch, state: State) -> tuple[State, Outcome]:
    """Given the animals' log-odds: the typical ones, which are normal, and then their spread.

    Its precision is proposed from the Gamma that a flat prior on its logarithm would give.
    """
    own, animals, precision = log_odds(state), batch.all_animals, state.spread**-2
    total = batch.shards.total(own.sum(1)) * precision + ODDS_MEAN / ODDS_SD**2
    precision = animals * precision + ODDS_SD**-2
    odds = batch.shards.agree(
        dist.Normal(total / precision, precision.rsqrt(), validate_args=False).rsample()
    )
    own = own - odds[:, None]
    squares = batch.shards.total(own.square().sum(1))
    new = dist.Gamma(animals / 2, squares / 2, validate_args=False).sample().rsqrt()
    accepted = accepts((new / state.spread).log() + (state.spread.square() - new.square()) / 2)
    spread = batch.shards.agree(torch.where(accepted, new, state.spread))
    return replace(state, odds=odds, spread=spread, deviation=own / spread[:, None]), Outcome(accepted)


def resample_uncentred(batch: Batch, state: State, climb: bool = False) -> tuple[State, Outcome]:
    """A `newton_move` on each row's typical log-odds and spread, as a regression on the standard scores.

    The spread may change its sign, which its prior and the scores' are blind to.
    """
    counts, switches = _counts(batch, state), batch.slots - 1
    mean, precision = (
        pad(torch.full_like(state.odds, ours), (0, switches), value=spreads)
        for ours, spreads in ((ODDS_MEAN, 0), (ODDS_SD**-2, 1))
    )

    def target(value: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        sums = batch.shards.total(_regression(value, state.deviation, *counts))
        slope = (mean - value) * precision
        height = sums[..., 0] + ((value - mean) * slope).sum(-1) / 2
        curvature = sums[..., 1 + 2 * switches :].unflatten(-1, (2 * switches, -1)) + precision.diag_embed()
        return height, sums[..., 1 : 1 + 2 * switches] + slope, curvature

    value, accepted = newton_move(torch.cat([state.odds, state.spread], -1), target, batch.shards, climb)
    odds, spread = value.chunk(2, -1)
    deviation = state.deviation * spread.sign()[:, None]
    return replace(state, odds=odds.contiguous(), spread=spread.abs(), deviation=deviation), Outcome(accepted)


def _counts(batch: Batch, state: State) -> tuple[Tensor, Tensor]:
    """[chain, animal, state, switch] the switches, and [chain, animal, state, 1] those and the stays."""
    moves = state.transitions[:, :, :-1]
    return moves.gather(-1, batch.others.expand_as(state.deviation)), moves.sum(-1, keepdim=True)


def _multinomial(odds: Tensor, switches: Tensor, moves: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The log-likelihood of each row, with its gradient and curvature in the log-``odds``."""
    normaliser = pad(odds, (0, 1)).logsumexp(-1, keepdim=True)
    chance = (odds - normaliser).exp()
    expected = moves * chance
    curvature = expected.diag_embed() - expected[..., None] * chance[..., None, :]
    return (switches * odds).sum(-1) - (moves * normaliser)[..., 0], switches - expected, curvature


def _animal_target(
    deviation: Tensor, odds: Tensor, spread: Tensor, switches: Tensor, moves: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    spread = spread[:, None]
    height, gradient, curvature = _multinomial(odds[:, None] + spread * deviation, switches, moves)
    curvature = curvature * (spread[..., None] * spread[..., None, :]) + torch.ones_like(spread).diag_embed()
    return height - deviation.square().sum(-1) / 2, spread * gradient - deviation, curvature


def _regression(value: Tensor, deviation: Tensor, switches: Tensor, moves: Tensor) -> Tensor:
    """[chain, state, ...] `_multinomial` over all animals in terms of ``value``, flat for one exchange."""
    odds, spread = value[:, None].chunk(2, -1)
    height, gradient, curvature = _multinomial(odds + spread * deviation, switches, moves)
    design = torch.stack([torch.ones_like(deviation), deviation], -2)
    curvature = design[..., None, None] * curvature[..., None, :, None, :] * design[..., None, None, :, :]
    parts = height[..., None], (design * gradient[..., None, :]).flatten(-2), curvature.flatten(-4)
    return torch.cat(parts, -1).sum(1)
