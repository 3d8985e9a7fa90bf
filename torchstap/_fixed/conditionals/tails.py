"""The degrees of freedom, together with the size of Sigma."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstap._base.fusing import fusable
from torchstap._fixed.batch import Batch
from torchstap._fixed.spec import DF_RATE, DF_SHAPE, LEAST_DF, SIGMA_DF
from torchstap._fixed.state import State
from torchstap._gibbs.newton import newton_move
from torchstap._gibbs.outcome import Outcome
from torchstap._model.law import log_one_plus
from torchstap.distributions._inverse_wishart import determinant


def resample_tails(batch: Batch, state: State, climb: bool = False) -> tuple[State, Outcome]:
    """A `newton_move` on log(df - 2) and the log of a factor of Sigma, with the weights integrated out.

    The two are correlated, and given the weights df would hardly move. The curvature is Fisher's information.
    """
    xx, _, yy = state.sigma.unbind(-1)
    prior_rate = batch.model.sigma_scale * (xx + yy) / (2 * determinant(state.sigma))

    def target(value: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        divisor = (value[..., 0].exp() + LEAST_DF) * value[..., 1].exp()
        return _target(value, tail_sums(batch, state, divisor), prior_rate)

    start = pad((state.df - LEAST_DF).log()[..., None], (0, 1))
    value, accepted = newton_move(start, target, batch.shards, climb)
    excess, factor = value.exp().unbind(-1)
    moved = replace(
        state,
        df=excess + LEAST_DF,
        sigma=state.sigma * factor[..., None],
        exponent=state.exponent * pad(factor.reciprocal().float(), (0, 1)).gather(1, state.member),
    )
    return moved, Outcome(accepted)


def tail_sums(batch: Batch, state: State, divisor: Tensor) -> Tensor:
    """[3, chain, state] over the steps: 1, log(1 + r) and r / (1 + r), for r = distance² / ``divisor``."""
    scale = pad(-2 / divisor, (0, 1)).float()
    chunks = zip(batch.by_chunk(state.member), batch.by_chunk(state.exponent), strict=True)
    sums = [
        batch.fuse(_sums)(member.contiguous(), exponent.contiguous(), scale) for member, exponent in chunks
    ]
    return batch.shards.total(torch.stack(sums).sum(0))


@fusable(scale=1)
def _sums(member: Tensor, exponent: Tensor, scale: Tensor) -> Tensor:
    ratio = exponent * scale.gather(1, member.flatten(1)).view_as(member)
    inside = member[:, None] == torch.arange(scale.shape[1] - 1, device=member.device)[:, None, None]
    inside = inside.to(ratio.dtype)
    logs, shares = log_one_plus(ratio)[:, None], (ratio / (ratio + 1))[:, None]
    per_tile = torch.stack([inside.sum(-1), (inside * logs).sum(-1), (inside * shares).sum(-1)])
    return per_tile.sum(-1, dtype=torch.float64)


def _target(value: Tensor, sums: Tensor, prior_rate: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    (log_excess, log_factor), (steps, logs, shares) = value.unbind(-1), sums
    excess, prior = log_excess.exp(), prior_rate / log_factor.exp()
    df = excess + LEAST_DF
    power, count = df / 2 + 1, steps + SIGMA_DF
    height = log_excess + (DF_SHAPE - 1) * df.log() - DF_RATE * df - count * log_factor - prior - power * logs
    along_df = excess * ((power * shares + (DF_SHAPE - 1)) / df - logs / 2 - DF_RATE) + 1
    both = -steps * excess / (2 * power * (power + 1))
    first = 1 + DF_RATE * excess - both * excess * 4 / df.square()
    second = steps * df / (df + 4) + SIGMA_DF
    curvature = torch.stack([first, both, both, second], -1).unflatten(-1, (2, 2))
    return height, torch.stack([along_df, power * shares - count + prior], -1), curvature
