"""A move on the missing fixes and first bearings."""

import math

import torch
from torch import Tensor

from torchstap._gibbs.choices import accepts
from torchstap._gibbs.layout import Gaps
from torchstap._gibbs.outcome import Outcome
from torchstap._gibbs.steps import describe_steps
from torchstap._model.law import Law, log_density

_WIDEST_WINDOW = 4  # as a power of two


def move_missing(gaps: Gaps, old: Tensor, law: Law, slot: Tensor) -> tuple[Tensor, Outcome]:
    """A Metropolis move on windows of missing fixes and first bearings, all windows at once.

    ``old`` [7, chain, touched] are the steps, which obey ``law`` [chain, n] at ``slot`` [chain, touched].

    Two ranks between windows stay still, so no step depends on two windows and each is judged alone.
    A first bearing is proposed from its uniform prior. A run of fixes is proposed by a
    Crank-Nicolson step on the random-walk bridge between its neighbours, with each step's variance
    taken from its state. That step is reversible for the bridge, so the ratio is that of the
    likelihood over the bridge's density. Windows and step sizes are random and ignore the fixes.
    """
    moved, turned, window = _draw_windows(gaps, old[0])
    variance = ((law.trace + law.drift.square().sum(-1)) / 2).gather(1, slot)
    terms = law.terms()
    terms = terms.gather(2, slot.expand(len(terms), -1, -1))

    boldness = (torch.rand_like(variance) * 3.2 - 2.5).exp().clamp(max=1).gather(1, window)
    fresh = (old.new_empty(len(slot), len(gaps.first_step)).uniform_() * (2 * math.pi) - math.pi)[
        :, gaps.segment
    ]
    change = _bridge_step(old[:2], variance, moved, boldness)
    new = shifted(gaps, old, change, moved, torch.where(turned, fresh, old[4]))

    both = torch.stack([old, new], 1)
    before, after = log_density(both, terms) + both[:2].square().sum(0) / (2 * variance)
    accepted = accepts(torch.zeros_like(before).scatter_add_(1, window, after - before)).gather(1, window)
    return torch.where(accepted, new, old), Outcome(accepted, moved | turned)


def _draw_windows(gaps: Gaps, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """[chain, touched] whether its first fix moves, whether its latent bearing does, and its window."""
    width = 2 ** torch.randint(_WIDEST_WINDOW + 1, (len(like), 1), device=like.device)
    rank = gaps.rank + (torch.rand_like(like[:, :1]) * (width + 2)).long()
    place, window = windows_of(gaps, rank, width + 2)
    return gaps.starts_missing & (place >= 1) & (place <= width), gaps.latent & (place >= 2), window


def windows_of(gaps: Gaps, rank: Tensor, length: Tensor | int) -> tuple[Tensor, Tensor]:
    """[chain, touched] each step's place in its period of ranks, and the number of its window."""
    period = rank // length
    opens = gaps.unlinked | (period != period.roll(1, 1))
    return rank % length, opens.cumsum(1) - 1


def _bridge_step(displacement: Tensor, variance: Tensor, moved: Tensor, boldness: Tensor) -> Tensor:
    """[2, chain, touched] changes that sum to zero over each set of steps joined by moving fixes."""
    bridge = ((~moved).cumsum(1) - 1).expand(3, -1, -1)
    noise = torch.randn_like(displacement) * variance.sqrt()
    free = ((1 - boldness.square()).sqrt() - 1) * displacement + boldness * noise
    parts = torch.cat([free, variance[None]])
    sums = torch.zeros_like(parts).scatter_add_(2, bridge, parts).gather(2, bridge)
    return torch.where(moved | moved.roll(-1, 1), free - variance / sums[2] * sums[:2], 0)


def shifted(gaps: Gaps, old: Tensor, change: Tensor, moved: Tensor, bearing: Tensor) -> Tensor:
    """The touched steps after a change of their displacements. ``bearing`` serves those that borrow none."""
    displacement = old[:2] + change
    position = old[2:4] + torch.where(moved, change.cumsum(2) - change, 0)
    lent = torch.atan2(displacement[1], displacement[0])[:, gaps.source]
    return describe_steps(displacement, position, torch.where(gaps.borrows, lent, bearing))
