"""Forward filtering and backward sampling in short blocks, all at once.

Axes: *round* is the position within a block, a *tile* is a set of blocks with one transition
matrix, and a *lane* is one block of a tile. Lanes come last, so sums over states vectorise.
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
_UNROLLED = 31  # rounds in one kernel, whose time to compile grows with them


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
    kernel: Kernel = lambda function: function,
) -> Tensor:
    """Draw each block's path given the states at its two ends, which are held.

    emission    [tile, round - 1, state, lane] between the ends, scaled so that the best state has 1
    transition  [tile, state, state]; rows may sum to less than one
    initial     [tile, state] the weights of a state at a restart
    restart     [tile, round + 1, lane] bool: this position does not follow the one before
    path        [tile, round + 1, lane] the present states

    With ``slices`` this is the beam step: a slice is drawn under each present transition, and only
    transitions above it remain. Returns [tile, round, lane], the first end included.

    The states within reach may all fit so much worse than another that their weights underflow.
    Such a block stays as it is. That does not depend on its present path, so the draw stays exact.
    """
    levels = _draw_slices(transition, path).split(1, 1) if slices else [None] * (path.shape[1] - 1)
    shares = (1 - torch.rand_like(emission[:, :, 0])).split(1, 1)
    fresh = restart.to(transition.dtype).split(1, 1)
    states = torch.arange(transition.shape[-1], dtype=transition.dtype, device=path.device)[:, None]
    first, last = ((end == states).to(transition.dtype) for end in (path[:, :1], path[:, -1:]))
    beliefs, totals = _forward(first, emission, transition, initial, fresh[1:-1], levels[:-1], kernel)
    drawn: list[Tensor] = []
    reach: list[Tensor] = []
    for part in reversed(_parts(len(beliefs))):
        last, picked, cuts = kernel(_sample_back)(
            beliefs[part], last, states, transition, fresh[2:][part], levels[1:][part], shares[part]
        )
        drawn, reach = picked + drawn, cuts + reach
    inner = torch.cat(drawn, 1).long()
    # Rounding in a running sum could land on a state without weight.
    weight = torch.cat([emission.gather(2, inner[:, :, None])[:, :, 0], *reach], 1).amin(1, keepdim=True)
    sound = (torch.cat(totals, 1).amin(1, keepdim=True) > _TRUSTED) & (weight > 0)
    return torch.where(sound, torch.cat([path[:, :1], inner], 1), path[:, :-1])


def score_blocks(
    emission: Tensor, transition: Tensor, initial: Tensor, restart: Tensor, kernel: Kernel
) -> Tensor:
    """[tile, round - 1, lane] the log predictive weight at each position that has an emission, every
    block starting afresh. Arguments are as in `sample_blocks`."""
    fresh = restart.to(transition.dtype).split(1, 1)[1:-1]
    first = initial[..., None].repeat(1, 1, emission.shape[-1])
    _, totals = _forward(first, emission, transition, initial, fresh, [None] * len(fresh), kernel)
    return torch.cat(totals, 1).log()


def _draw_slices(transition: Tensor, path: Tensor) -> Tensor:
    """[tile, round, lane] uniform below the probability of each present transition."""
    cells = path[:, :-1] * transition.shape[-1] + path[:, 1:]
    present = transition.flatten(1).gather(1, cells.flatten(1)).view_as(cells)
    return present * torch.rand_like(present)


def _parts(rounds: int) -> list[slice]:
    return [slice(first, first + _UNROLLED) for first in range(0, rounds, _UNROLLED)]


def _forward(
    belief: Tensor,
    emission: Tensor,
    transition: Tensor,
    initial: Tensor,
    restarts: Rounds,
    levels: Sequence[Tensor | None],
    kernel: Kernel,
) -> tuple[list[Tensor], list[Tensor]]:
    """`_filter` over all rounds."""
    beliefs, totals, emissions = [belief], [], emission.unbind(1)
    for part in _parts(len(emissions)):
        more = kernel(_filter)(
            beliefs[-1], emissions[part], transition, initial, restarts[part], levels[part]
        )
        beliefs += more[0]
        totals += more[1]
    return beliefs[1:], totals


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
    restarts: Rounds,
    levels: Sequence[Tensor | None],
    shares: Rounds,
) -> tuple[Tensor, list[Tensor], list[Tensor]]:
    """Given the following state as a one-hot column: the first round's in that form, each round's number,
    and the level at which its running sum was cut.

    Picking a column and summing up to each state are both matrix products, and states are numbered
    in floats: all of that vectorises, where gathers, scans and masks do not.
    """
    up_to = torch.ones_like(transition).tril()
    drawn, reach = [], []
    for belief, restart, level, share in reversed(list(zip(beliefs, restarts, levels, shares, strict=True))):
        column = torch.bmm(transition, following)
        if level is not None:
            column = column.gt_(level)
        weights = column.clamp_(min=restart).mul_(belief)
        running = torch.bmm(up_to, weights)
        reach.append(share * running[:, -1:])
        drawn.append(running.lt_(reach[-1]).sum(1, keepdim=True))
        following = (states - drawn[-1]).eq_(0)
    return following, drawn[::-1], reach
