"""Each animal's chances of switching at each step, and how well they explain a path."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstap._base.fusing import fusable
from torchstap._fixed.batch import Batch
from torchstap._fixed.state import State
from torchstap._gibbs.paths import PerChunk
from torchstap._gibbs.steps import at_steps


def varying_odds(batch: Batch, state: State) -> Tensor:
    """[chain, animal, state, switch, varying] each animal's intercept and slopes of its own."""
    typical = state.odds[:, None, ..., : batch.covariates.varying]
    return torch.addcmul(typical, state.spread[:, None], state.deviation)


def own_odds(batch: Batch, state: State) -> Tensor:
    """[chain, animal, state, switch, own]"""
    if state.odds.shape[-1] == 1:
        return varying_odds(batch, state)
    typical = torch.einsum("cksp,adp->caksd", state.odds, batch.covariates.to_own)
    return typical + pad(
        state.spread[:, None] * state.deviation, (0, typical.shape[-1] - state.spread.shape[-1])
    )


def rows_of(batch: Batch, state: State) -> Tensor | PerChunk:
    """Float32 transition probabilities: [chain, animal, state, state] unless they change.

    If they do, a function of a chunk and its steps [tile, part, ...] gives [chain, tile, part, state, state,
    ...].
    """
    odds = own_odds(batch, state)
    square = odds.new_zeros(*odds.shape[:3], batch.slots, odds.shape[-1])
    square.scatter_(3, batch.others[..., None].expand_as(odds), odds)
    if not batch.covariates.changing:
        return square[..., 0].softmax(-1).float()

    def rows(chunk: int, step: Tensor) -> Tensor:
        own = square.index_select(1, batch.blocks.animal[chunk]).float()
        return batch.fuse(_rows_at)(own, batch.covariates.at_step, step)

    return rows


@fusable(odds=(2, 3, 4), covariates=0, step=(1, 2))
def _rows_at(odds: Tensor, covariates: Tensor, step: Tensor) -> Tensor:
    values = at_steps(covariates, step.flatten(2)).permute(1, 2, 0, 3)
    logits = (odds.flatten(2, 3)[:, :, None] @ values).unflatten(3, odds.shape[2:4])
    return logits.softmax(4).unflatten(-1, step.shape[2:])


def tallied(batch: Batch, state: State) -> State:
    """With `State.switches` and `State.switching` made anew for its path."""
    if batch.slots == 1:
        return state
    if not batch.covariates.changing:
        switches = state.transitions[:, :, :-1].gather(-1, batch.others.expand(*state.deviation.shape[:-1]))
        return measured(batch, replace(state, switches=switches[..., None]))
    cells = (batch.others + batch.slots * batch.slot_numbers[:, None]).flatten()
    per_tile = [
        batch.fuse(_tally)(state.slot, step, products, cells, batch.slots)
        for step, products in zip(batch.step_at, batch.covariates.products, strict=True)
    ]
    return measured(batch, replace(state, switches=_by_animal(batch, per_tile)))


def measured(batch: Batch, state: State) -> State:
    """With `State.switching` made anew for its coefficients."""
    odds, covariates, pairs = own_odds(batch, state), batch.covariates, batch.switch_pairs
    switches, own = odds.shape[-2:]
    if covariates.changing:
        by_tile, rest = odds.float().transpose(0, 1), (batch.slot_numbers, (pairs.first, pairs.second))
        chunks = zip(batch.blocks.animal, batch.step_at, covariates.columns, covariates.products, strict=True)
        per_tile = [
            batch.fuse(_expected)(by_tile.index_select(0, animal), state.slot, *chunk, *rest)
            for animal, *chunk in chunks
        ]
        sums = _by_animal(batch, per_tile)
    else:
        sums = (
            _multinomial(odds, pairs.first, pairs.second)
            * state.transitions[:, :, :-1].sum(-1)[..., None, None]
        )
    made = state.switches[..., :own]
    height = (made * odds).sum((-2, -1)) - sums[..., 0, 0]
    gradient = made - sums[..., 1 : 1 + switches, :own]
    curvature = sums[..., 1 + switches :, :].flatten(-2).index_select(-1, batch.curvature_cells)
    return replace(state, switching=torch.cat([height[..., None], gradient.flatten(-2), curvature], -1))


def unpacked(state: State, own: int) -> tuple[Tensor, Tensor, Tensor]:
    """`State.switching`: [chain, animal, state], and then with [switch, own] once and twice."""
    switches = state.odds.shape[2]
    height, gradient, curvature = state.switching.split([1, switches * own, (switches * own) ** 2], -1)
    return (
        height[..., 0],
        gradient.unflatten(-1, (switches, own)),
        curvature.unflatten(-1, (switches, own) * 2),
    )


def _by_animal(batch: Batch, per_tile: list[Tensor]) -> Tensor:
    """For each chunk [tile, chain * state * row, pair] -> [chain, animal, state, row, pair]"""
    sums = batch.by_animal(torch.cat(per_tile).double(), 0)
    return sums.unflatten(1, (batch.chains, batch.slots, -1)).transpose(0, 1).contiguous()


def _before(slot: Tensor, step: Tensor) -> Tensor:
    """[tile, chain, 1, n] the states before these steps [tile, n]."""
    return at_steps(slot, (step - 1).clamp(min=0)).transpose(0, 1).contiguous()[:, :, None]


@fusable(products=2, cells=0)
def _tally(slot: Tensor, step: Tensor, products: Tensor, cells: Tensor, states: int) -> Tensor:
    cell = _before(slot, step) * states + at_steps(slot, step).transpose(0, 1)[:, :, None]
    return (cell.float() == cells.float()[:, None]).float().flatten(1, 2) @ products


@fusable(odds=(2, 3, 4), columns=1, products=2, states=0, pairs=0)
def _expected(
    odds: Tensor,
    slot: Tensor,
    step: Tensor,
    columns: Tensor,
    products: Tensor,
    states: Tensor,
    pairs: tuple[Tensor, Tensor],
) -> Tensor:
    """The sums of `_multinomial` times the covariates' products, over the steps that follow each state."""
    before = _before(slot, step)
    logits = (odds.flatten(1, 3) @ columns).view(*odds.shape[:4], -1)
    logits = logits.gather(2, before[:, :, None].expand(-1, -1, -1, odds.shape[3], -1))
    inside = (before == states[:, None]).float()
    return (inside[:, :, :, None] * _multinomial(logits, *pairs)).flatten(1, 3) @ products


def _multinomial(logits: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Along the switches of [..., switch, n]: the log-normaliser, its gradient and its curvature's pairs."""
    top = logits.amax(-2, keepdim=True).clamp(min=0)
    weights = (logits - top).exp()
    total = weights.sum(-2, keepdim=True) + (-top).exp()
    chance = weights / total
    same = (first == second).to(chance.dtype)[:, None]
    curvature = chance.index_select(-2, first) * (same - chance.index_select(-2, second))
    return torch.cat([total.log() + top, chance, curvature], -2)
