"""Forward filtering and backward sampling in short blocks, all at once.

Axes: *round* is the position within a block, a *tile* is a set of blocks with one transition
matrix, and a *lane* is one block of a tile. Lanes come last, so sums over states vectorise.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Kernel = Callable[[Callable[..., Any]], Callable[..., Any]]


def sample_blocks(
    log_emission: Tensor,
    transition: Tensor,
    initial: Tensor,
    restart: Tensor,
    path: Tensor,
    *,
    slices: bool,
    kernel: Kernel = lambda function: function,
) -> Tensor:
    """Draw each block's path given the states at its two ends, which are held.

    log_emission  [round - 1, tile, state, lane], for the positions between the ends
    transition    [tile, state, state]; rows may sum to less than one
    initial       [tile, state] the weights of a state at a restart
    restart       [round + 1, tile, lane] bool: this position does not follow the one before
    path          [round + 1, tile, lane] the present states

    With ``slices`` this is the beam step: a slice is drawn under each present transition, and only
    transitions above it remain. Returns [round, tile, lane], the first end included. A block whose
    weights underflow stays as it is; that does not depend on its present path, so the draw is exact.
    """
    rounds, states = len(path) - 1, transition.shape[-1]
    levels = _draw_slices(transition, path).unbind() if slices else [None] * rounds
    advance, retreat = kernel(_filter_round), kernel(_sample_round)
    beliefs = [(path[0, :, None] == torch.arange(states, device=path.device)[:, None]).to(transition.dtype)]
    for emission, fresh, level in zip(log_emission, restart[1:-1], levels[:-1], strict=True):
        beliefs.append(advance(beliefs[-1], transition, initial, emission, fresh, level))

    shares = 1 - torch.rand(path[1:-1].shape, dtype=transition.dtype, device=path.device)
    drawn, weights = [path[-1]], []
    for at in range(rounds - 1, 0, -1):
        state, weight = retreat(
            beliefs[at], transition, drawn[-1], restart[at + 1], levels[at], shares[at - 1]
        )
        drawn.append(state)
        weights.append(weight)
    sound = (torch.stack(weights) > 0).all(0)
    return torch.where(sound, torch.stack([path[0], *drawn[:0:-1]]), path[:-1])


def score_blocks(log_emission: Tensor, transition: Tensor, initial: Tensor, restart: Tensor) -> Tensor:
    """[round, tile, lane] the log predictive density at each position, every block starting afresh.

    ``log_emission`` and ``restart`` have the same rounds here.
    """
    predicted, scores = initial[..., None], []
    for emission, fresh in zip(log_emission, restart, strict=True):
        joint = torch.where(fresh[:, None], initial[..., None], predicted).log() + emission
        belief = joint.softmax(1)
        scores.append(joint.amax(1) - belief.amax(1).log())
        predicted = transition.mT @ belief
    return torch.stack(scores)


def _draw_slices(transition: Tensor, path: Tensor) -> Tensor:
    """[round, tile, lane] uniform below the probability of each present transition."""
    cells = path[:-1] * transition.shape[-1] + path[1:]
    present = transition.flatten(1).expand(len(cells), -1, -1).gather(2, cells)
    return present * torch.rand_like(present)


def _filter_round(
    belief: Tensor,
    transition: Tensor,
    initial: Tensor,
    log_emission: Tensor,
    restart: Tensor,
    level: Tensor | None,
) -> Tensor:
    if level is None:
        predicted = transition.mT @ belief
    else:
        predicted = torch.where(transition[..., None] > level[:, None, None], belief[:, :, None], 0).sum(1)
    predicted = torch.where(restart[:, None], initial[..., None], predicted)
    # In logs, because the only reachable states may fit far worse than one that cannot be reached.
    return (predicted.log() + log_emission).softmax(1)


def _sample_round(
    belief: Tensor,
    transition: Tensor,
    following: Tensor,
    restart: Tensor,
    level: Tensor | None,
    share: Tensor,
) -> tuple[Tensor, Tensor]:
    """The state before ``following``, and its weight."""
    column = transition.gather(2, following[:, None].expand_as(belief))
    if level is not None:
        column = (column > level[:, None]).to(belief.dtype)
    weights = torch.where(restart[:, None], belief, belief * column)
    running = weights.cumsum(1)
    state = (running[:, :-1] < share[:, None] * running[:, -1:]).sum(1)
    return state, weights.gather(1, state[:, None])[:, 0]
