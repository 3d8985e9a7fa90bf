"""One transition of Hamiltonian Monte Carlo, for a target that is roughly standard normal.

The integrator is the leapfrog with a drift of sin(angle) and half kicks of tan(angle / 2). For a standard
normal that is the exact flow, a rotation by the angle; the idea is that of split Hamiltonians (Shahbaba and
others 2014). So steps can be the longer, the closer the target is to normal, whatever its dimension. For
any target it is reversible and keeps volume, and Metropolis's test makes the transition exact.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchstap._hmc.space import Point, Space, Target

DIVERGENCE = 1000.0  # of the energy; Stan's threshold
_SHORTEST = 0.5  # of the step size, to which a trajectory's is drawn down at random


@dataclass(frozen=True)
class Outcome:
    """What became of each chain's proposal."""

    accepted: Tensor  # [chain] bool
    log_ratio: Tensor  # [chain] Metropolis's

    @property
    def probability(self) -> Tensor:
        return self.log_ratio.clamp(max=0).exp().nan_to_num(nan=0)

    @property
    def divergent(self) -> Tensor:
        return ~(self.log_ratio.abs() < DIVERGENCE)


def metropolis(space: Space, point: Point, proposal: Point, correction: Tensor) -> tuple[Point, Outcome]:
    """Accept by the ratio of the densities times exp(``correction``). One that is not finite is refused."""
    log_ratio = proposal.log_density - point.log_density + correction
    accepted = (space.uniform_like(log_ratio).log() < log_ratio) & (log_ratio < torch.inf)
    return point.where(accepted, proposal), Outcome(accepted, log_ratio)


def transition(
    space: Space, target: Target, last_target: Target, point: Point, step_size: Tensor, steps: int
) -> tuple[Point, Outcome]:
    """Follow a trajectory from ``point``, and accept its end or stay. Nothing is read back to the host.

    Args:
        target: The log density and its gradient.
        last_target: The same for the trajectory's end, where the point needs its ``extra`` as well.
        step_size: [chain or 1] the largest angle of a step. A quarter turn in all gives independent draws
            of a standard normal.
        steps: How many are made. Each takes one gradient.
    """
    angle = (step_size * (1 - (1 - _SHORTEST) * space.uniform_like(point.log_density) ** 2))[:, None]
    drift, kick = angle.sin(), (angle / 2).tan()
    first_momentum = momentum = space.normal_like(point.position)
    end = point
    for step in range(steps):
        momentum = momentum.addcmul(kick, end.gradient)
        end = (last_target if step == steps - 1 else target)(end.position.addcmul(drift, momentum))
        momentum = momentum.addcmul(kick, end.gradient)
    return metropolis(space, point, end, space.dot(first_momentum - momentum, first_momentum + momentum) / 2)
