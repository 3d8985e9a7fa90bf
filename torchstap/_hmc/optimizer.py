"""L-BFGS for a batch of independent problems. Each iteration takes one batched gradient."""

from collections import deque

import torch
from torch import Tensor

from torchstap._hmc.space import Point, Space, Target

_MEMORY = 8


def maximize(space: Space, target: Target, point: Point, iterations: int, tolerance: float = 0.0) -> Point:
    """Climb from ``point``, in coordinates whose curvature is roughly 1. No chain ends lower than it began.

    It ends early once no chain expects to gain over ``tolerance`` in log density from a further step.
    """
    history: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=_MEMORY)
    length = torch.ones_like(point.log_density)
    for _ in range(iterations):
        direction = _direction(space, point.gradient, history)
        slope = space.dot(direction, point.gradient)
        if tolerance and not (slope * length > 2 * tolerance).any():
            break
        step = direction * length[:, None]
        trial = target(point.position + step)
        change = (point.gradient - trial.gradient).nan_to_num(0, 0, 0)
        curvature, gain = space.dot(step, change), trial.log_density - point.log_density
        better = (gain > 0) & (gain < torch.inf) & space.dot(trial.gradient, trial.gradient).isfinite()
        # A failed step is tried again, about as long as the top of the parabola through it suggests.
        shorter = (slope * length / (2 * (slope * length - gain))).nan_to_num(0).clamp(0.1, 0.5)
        length = torch.where(better, (4 * length).clamp(max=1), length * shorter)
        history.append((step, change, torch.where(better & (curvature > 0), 1 / curvature, 0)[:, None]))
        point = point.where(better, trial)
    return point


def _direction(space: Space, gradient: Tensor, history: deque[tuple[Tensor, Tensor, Tensor]]) -> Tensor:
    """The two-loop recursion (Nocedal 1980). A pair whose weight is 0 has no effect."""
    direction, shares = gradient, []
    for step, change, weight in reversed(history):
        shares.append(space.dot(step, direction)[:, None] * weight)
        direction = direction.addcmul(shares[-1], change, value=-1)
    for step, change, weight in history:
        direction = direction.addcmul(shares.pop() - space.dot(change, direction)[:, None] * weight, step)
    return direction
