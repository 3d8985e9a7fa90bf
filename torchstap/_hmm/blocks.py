"""Forward filtering and backward sampling in short blocks, all at once.

Axes: a *tile* is a set of blocks with one transition matrix, and a *lane* is one block of a tile. A block
is filtered from both ends towards its middle and sampled from there outwards, so the loops are half as long
as the block. *Round* counts the positions from an end, and *half* runs over each tile's two halves in turn.
"""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

Fuse = Callable[[Callable[..., Any]], Callable[..., Any]]
Rounds = Sequence[Tensor]
# For a round and its states [half, lane, 1]: [half, lane, state] the weights of moving inwards to them.
Columns = Callable[[int, Tensor], Tensor]

_NEGLIGIBLE = -60.0  # weights whose log is smaller become 0, which spares the products subnormal numbers
_TRUSTED = math.exp(_NEGLIGIBLE + 15)  # beside a total this large, what was dropped is below rounding
_RESCALING = 7  # rounds from one normalisation to the next
_FEW_STATES = 6  # up to here, compiled sums over the states are written out, and fuse with their neighbours


def weights_from_logs(log_weights: Tensor) -> Tensor:
    """exp, with negligible results set to 0."""
    floored = log_weights.clamp(min=_NEGLIGIBLE - 1).exp_()  # exp is slow on minus infinity
    return torch.threshold_(floored, math.exp(_NEGLIGIBLE), 0)


def sample_blocks(
    emission: Tensor,
    transition: Tensor,
    initial: Tensor,
    restart: Tensor,
    path: Tensor,
    *,
    slices: bool,
    fuse: Fuse = lambda function: function,
) -> Tensor:
    """Draw each block's path given the states at its two ends, which are held.

    path        [half, round + 1, lane] the present states, from an end to the middle, which both halves have
    emission    [half, round, lane, state] of those but the end, scaled so that the best state has 1
    restart     [half, round, lane] bool: of this position and the next one out, the later starts afresh
    transition  [tile, state, state]; rows need not sum to one. If it changes from step to step, it is
                [half, state, state, round, lane], from the earlier to the later of the same two positions.
    initial     [tile, state] the weights of a state at a restart

    With ``slices`` this is the beam step: a slice is drawn under each present transition, and only
    transitions above it remain.

    The states within reach may all fit so much worse than another that their weights underflow.
    Such a block stays as it is. That does not depend on its present path, so the draw stays exact.
    """
    halves, rounds, lanes, states = emission.shape
    inwards, entering = _inwards(transition), _paired(initial, torch.ones_like(initial))
    levels = _draw_slices(inwards, path).unbind(1) if slices else [None] * rounds
    ends = torch.eye(states, dtype=emission.dtype, device=path.device)[path[:, 0]]
    beliefs, totals = fuse(_filter)(ends, emission, inwards, entering[:, None], restart[..., None], levels)
    shares = 1 - torch.rand(rounds, halves, lanes, 1, dtype=emission.dtype, device=path.device)
    shares[-1, 1::2] = shares[-1, ::2]  # the halves agree on the middle
    outwards = fuse(_sample_outwards) if states <= _FEW_STATES else _sample_outwards
    drawn, weights = outwards(beliefs, inwards, entering, restart, levels, shares)

    by_tile = (halves // 2, -1, lanes)
    # Rounding in a running sum could land on a state without weight.
    chosen = weights.gather(3, drawn.clamp(max=states - 1)).view(by_tile).amin(1, keepdim=True)
    sound = (totals.view(by_tile).amin(1, keepdim=True) > _TRUSTED) & (chosen > 0)
    inner = torch.where(sound[:, None], drawn.view(-1, 2, rounds, lanes), path[:, 1:].unflatten(0, (-1, 2)))
    return torch.cat([path[:, :1], inner.flatten(0, 1)], 1)


def score_blocks(emission: Tensor, transition: Tensor, initial: Tensor, restart: Tensor) -> Tensor:
    """[tile, position, lane] the log predictive weight at each position, every block starting afresh.

    ``emission`` [tile, position, lane, state] and ``restart`` [tile, position, lane] are in order of time.
    """
    belief = initial[:, None].expand_as(emission[:, 0])
    totals = []
    for weights, fresh in zip(
        emission.unbind(1), restart[..., None].to(emission.dtype).unbind(1), strict=True
    ):
        joint = torch.bmm(belief, transition).lerp_(initial[:, None], fresh).mul_(weights)
        totals.append(joint.sum(-1, keepdim=True))
        belief = joint.div_(totals[-1])
    return torch.stack(totals, 1)[..., 0].log()


def _paired(first: Tensor, second: Tensor) -> Tensor:
    """Two of [tile, ...] -> [half, ...]"""
    return torch.stack([first, second], 1).flatten(0, 1)


def _inwards(transition: Tensor) -> Tensor:
    """[half, state, state] from the outer state to the inner; or [half, round, lane, state, state]."""
    if transition.ndim == 3:
        return _paired(transition, transition.mT)
    return _paired(transition[::2], transition[1::2].transpose(1, 2)).permute(0, 3, 4, 1, 2)


def _in_round(inwards: Tensor, number: int) -> Tensor:
    """[half, lane or 1, state, state]"""
    return inwards[:, None] if inwards.ndim == 3 else inwards[:, number]


def _draw_slices(inwards: Tensor, path: Tensor) -> Tensor:
    """[half, round, lane, 1] uniform below the probability of each present transition."""
    cells = path[:, :-1] * inwards.shape[-1] + path[:, 1:]
    matrices = inwards.flatten(-2) if inwards.ndim > 3 else inwards.flatten(1)[:, None, None]
    present = matrices.expand(*cells.shape, -1).gather(-1, cells[..., None])
    return present * torch.rand_like(present)


def _filter(
    belief: Tensor,
    emission: Tensor,
    inwards: Tensor,
    entering: Tensor,
    restart: Tensor,
    levels: Sequence[Tensor | None],
) -> tuple[list[Tensor], Tensor]:
    """Each round's filtered weights [half, lane, state], which in the middle are those given both ends;
    and [half, n, lane] the totals by which some were divided."""
    restarted = emission * restart
    carried = (emission - restarted).unbind(1)
    renewed = restarted.mul_(entering[:, None]).unbind(1)
    beliefs, totals = [], []
    for number, level in enumerate(levels[:-1]):
        belief = torch.addcmul(
            renewed[number], _predict(belief, _in_round(inwards, number), level), carried[number]
        )
        if (len(levels) - 2 - number) % _RESCALING == 0:
            totals.append(belief.sum(-1, keepdim=True))
            belief = belief.div_(totals[-1])
        beliefs.append(belief)
    predicted = torch.where(restart[:, -1], entering, _predict(belief, _in_round(inwards, -1), levels[-1]))
    middle = (predicted[::2] * predicted[1::2]).mul_(emission[::2, -1])
    beliefs.append(_paired(middle, middle))
    return beliefs, torch.stack([*totals, beliefs[-1].sum(-1, keepdim=True)], 1)[..., 0]


def _predict(belief: Tensor, inwards: Tensor, level: Tensor | None) -> Tensor:
    if level is None and _written_out(belief):
        return (inwards * belief[..., None]).sum(2)
    if level is None and inwards.shape[1] > 1:  # with the lanes last, as they lie in memory
        return (inwards.movedim(1, -1) * belief.mT.contiguous()[:, :, None]).sum(1).mT
    if level is None:
        return torch.bmm(belief, inwards[:, 0])
    return torch.where(inwards > level[..., None], belief[..., None], 0).sum(2)


def _written_out(weights: Tensor) -> bool:
    return torch.compiler.is_compiling() and weights.shape[-1] <= _FEW_STATES


def _pick(weights: Tensor, share: Tensor) -> Tensor:
    """[..., 1] the first state at which the running sum of the weights reaches this share of them all."""
    if _written_out(weights):
        *running, total = accumulate(weights.split(1, -1))
        return sum((part < share * total for part in running), torch.zeros_like(share, dtype=torch.int64))
    sums = weights.cumsum(-1)
    return torch.searchsorted(sums, share * sums[..., -1:])


def _sample_outwards(
    beliefs: Rounds,
    inwards: Tensor,
    entering: Tensor,
    restart: Tensor,
    levels: Sequence[Tensor | None],
    shares: Tensor,
) -> tuple[Tensor, Tensor]:
    """[half, round, lane, 1] the states, and [half, round, lane, state] the weights they were drawn by."""
    leaving = entering.view(-1, 2, 1, entering.shape[-1]).flip(1).flatten(0, 1)
    columns = (_tabled_columns if inwards.ndim == 3 else _changing_columns)(inwards, leaving, restart)
    weights, drawn = [beliefs[-1]], []
    for number, share in reversed(list(enumerate(shares.unbind()))):
        drawn.append(_pick(weights[-1], share))
        if number:
            column = columns(number, drawn[-1])
            if (level := levels[number]) is not None:
                column = torch.where(restart[:, number, :, None], column, column > level)
            weights.append(column.mul_(beliefs[number - 1]))
    return torch.stack(drawn[::-1], 1), torch.stack(weights[::-1], 1)


def _tabled_columns(inwards: Tensor, leaving: Tensor, restart: Tensor) -> Columns:
    """Each is a row of one table. Across a restart that row is ``leaving``, the other half's ``entering``,
    which also stands where weights that are not numbers would pick past the last state."""
    states = inwards.shape[-1]
    table = torch.cat([inwards.mT, leaving.expand(-1, states + 2, -1)], 1).flatten(0, 1)
    first_row = torch.arange(0, len(table), 2 * states + 2, device=table.device)[:, None, None]
    offsets = first_row.add(restart, alpha=states + 1)[..., None].unbind(1)
    return lambda number, drawn: table.index_select(0, (drawn + offsets[number]).view(-1)).view(
        len(drawn), -1, states
    )


def _changing_columns(inwards: Tensor, leaving: Tensor, restart: Tensor) -> Columns:
    states = inwards.shape[-1]

    def columns(number: int, drawn: Tensor) -> Tensor:
        index = drawn.clamp(max=states - 1)[..., None].expand(-1, -1, states, -1)
        return torch.where(restart[:, number, :, None], leaving, inwards[:, number].gather(-1, index)[..., 0])

    return columns
