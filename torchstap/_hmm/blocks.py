"""Forward filtering and backward sampling in short blocks, all at once.

Axes: *round* is the position within a block, a *tile* is a set of blocks with one transition
matrix, and a *lane* is one block of a tile. Lanes come last, so sums over states vectorise.

A block is filtered from both ends towards its middle and sampled from there outwards. Its two halves are
two tiles, the second with time reversed, so the loops are half as long as the block.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

Kernel = Callable[[Callable[..., Any]], Callable[..., Any]]
Rounds = Sequence[Tensor]

_NEGLIGIBLE = -60.0  # weights whose log is smaller become 0, which spares the products subnormal numbers
_TRUSTED = math.exp(
    _NEGLIGIBLE + 15
)  # beside a total this large, what was dropped is below float32's precision


def weights_from_logs(log_weights: Tensor) -> Tensor:
    """exp, with negligible results set to 0."""
    floored = log_weights.clamp(min=_NEGLIGIBLE - 1).exp_()  # exp is slow on minus infinity
    return torch.threshold_(floored, math.exp(_NEGLIGIBLE), 0)


def inner_rounds(per_round: Tensor) -> Tensor:
    """[tile, round + 1, lane] -> [tile, round, lane] from each end to the middle, without the ends.

    The number of rounds is even, and the middle comes twice.
    """
    middle = per_round.shape[1] // 2
    return torch.cat([per_round[:, 1 : middle + 1], per_round[:, middle:-1].flip(1)], 1)


def sample_blocks(
    emission: Tensor,
    transition: Tensor,
    initial: Tensor,
    restart: Tensor,
    path: Tensor,
    *,
    slices: bool,
    kernel: Kernel = lambda function: function,
) -> Tensor:
    """Draw each block's path given the states at its two ends, which are held.

    emission    [tile, round, state, lane] at the `inner_rounds`, scaled so that the best state has 1
    transition  [tile, state, state]; rows need not sum to one
    initial     [tile, state] the weights of a state at a restart
    restart     [tile, round + 1, lane] bool: this position does not follow the one before
    path        [tile, round + 1, lane] the present states

    With ``slices`` this is the beam step: a slice is drawn under each present transition, and only
    transitions above it remain. Returns [tile, round, lane], the first end included.

    The states within reach may all fit so much worse than another that their weights underflow.
    Such a block stays as it is. That does not depend on its present path, so the draw stays exact.
    """
    emission = emission.unflatten(1, (2, -1)).flatten(0, 1)
    levels = _halves(_draw_slices(transition, path)) if slices else [None] * emission.shape[1]
    fresh = _halves(restart[:, 1:].to(transition.dtype))
    shares = (1 - torch.rand_like(emission[:, :, 0])).split(1, 1)
    states = torch.arange(transition.shape[-1], dtype=transition.dtype, device=path.device)[:, None]
    ends = (_paired(path[:, :1], path[:, -1:]) == states).to(transition.dtype)
    transition, flat = _paired(transition, transition.mT), torch.ones_like(initial)

    *outer, shared = emission.unbind(1)
    emissions = [*outer, shared.sqrt()]  # each half has its share of the middle
    beliefs, totals = kernel(_filter)(ends, emissions, transition, _paired(initial, flat), fresh, levels)
    running = (beliefs[-1][::2] * beliefs[-1][1::2]).cumsum(1)
    met = running[:, -1:] * totals[-1][::2] * totals[-1][1::2]
    middle = (running < shares[-1][::2] * running[:, -1:]).sum(1, keepdim=True).to(transition.dtype)
    middle, leaving = _paired(middle, middle), _paired(flat, initial)
    drawn, cuts = kernel(_sample_back)(
        beliefs[:-1], middle, states, transition, leaving, fresh[1:], levels[1:], shares[:-1]
    )

    inner = torch.cat([*drawn, middle], 1).long()
    # Rounding in a running sum could land on a state without weight.
    weight = torch.cat([emission.gather(2, inner[:, :, None])[:, :, 0], *cuts], 1).amin(1, keepdim=True)
    sound = (torch.cat(totals, 1).amin(1, keepdim=True) > _TRUSTED) & (weight > 0)
    whole = torch.cat([path[:, :1], inner[::2], inner[1::2, :-1].flip(1)], 1)
    return torch.where(sound[::2] & sound[1::2] & (met > _TRUSTED), whole, path[:, :-1])


def score_blocks(
    emission: Tensor, transition: Tensor, initial: Tensor, restart: Tensor, kernel: Kernel
) -> Tensor:
    """[tile, round - 1, lane] the log predictive weight at each position between the ends, every block
    starting afresh. ``emission`` is of those positions, in order; the rest is as in `sample_blocks`."""
    fresh = restart.to(transition.dtype).split(1, 1)[1:-1]
    first = initial[..., None].repeat(1, 1, emission.shape[-1])
    _, totals = kernel(_filter)(first, emission.unbind(1), transition, initial, fresh, [None] * len(fresh))
    return torch.cat(totals, 1).log()


def _paired(first: Tensor, second: Tensor) -> Tensor:
    """Two of [tile, ...] -> [tile * half, ...]"""
    return torch.stack([first, second], 1).flatten(0, 1)


def _halves(per_transition: Tensor) -> Rounds:
    """[tile, round, lane] -> each round's [tile * half, 1, lane], from the ends inwards."""
    first, second = per_transition.chunk(2, 1)
    return _paired(first, second.flip(1)).split(1, 1)


def _draw_slices(transition: Tensor, path: Tensor) -> Tensor:
    """[tile, round, lane] uniform below the probability of each present transition."""
    cells = path[:, :-1] * transition.shape[-1] + path[:, 1:]
    present = transition.flatten(1).gather(1, cells.flatten(1)).view_as(cells)
    return present * torch.rand_like(present)


def _filter(
    belief: Tensor,
    emissions: Rounds,
    transition: Tensor,
    initial: Tensor,
    restarts: Rounds,
    levels: Sequence[Tensor | None],
) -> tuple[list[Tensor], list[Tensor]]:
    """Each round's filtered weights, and their total before normalising."""
    beliefs, totals = [], []
    for emission, restart, level in zip(emissions, restarts, levels, strict=True):
        if level is None:
            predicted = torch.bmm(transition.mT, belief)
        else:
            predicted = torch.where(transition[..., None] > level[:, None], belief[:, :, None], 0).sum(1)
        joint = predicted.lerp_(initial[..., None], restart).mul_(emission)
        totals.append(joint.sum(1, keepdim=True))
        belief = joint / totals[-1]
        beliefs.append(belief)
    return beliefs, totals


def _sample_back(
    beliefs: Rounds,
    following: Tensor,
    states: Tensor,
    transition: Tensor,
    leaving: Tensor,
    restarts: Rounds,
    levels: Sequence[Tensor | None],
    shares: Rounds,
) -> tuple[list[Tensor], list[Tensor]]:
    """Each round's state given the one ``following`` the last, and where its running sum was cut.
    ``leaving`` [tile, state] stands for the transition across a restart.

    Picking a column and summing up to each state are both matrix products, and states are numbered
    in floats: all of that vectorises, where gathers, scans and masks do not.
    """
    up_to = torch.ones_like(transition).tril()
    picked = following.new_empty(*leaving.shape, following.shape[-1])
    drawn, cuts = [], []
    for belief, restart, level, share in reversed(list(zip(beliefs, restarts, levels, shares, strict=True))):
        column = torch.bmm(transition, torch.eq(states, following, out=picked))
        if level is not None:
            column = column.gt_(level)
        running = torch.bmm(up_to, column.lerp_(leaving[..., None], restart).mul_(belief))
        cuts.append(share * running[:, -1:])
        following = running.lt_(cuts[-1]).sum(1, keepdim=True)
        drawn.append(following)
    return drawn[::-1], cuts
