"""The state of the chains."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchstap._hdp.batch import Batch


@dataclass(frozen=True)
class Path:
    """Each step's slot, with the tallies that follow from it."""

    slot: Tensor  # [chain, step] int64
    transitions: Tensor  # [chain, animal, slot + 1, slot] float64; the last row counts segments' first steps
    counts: Tensor  # [chain, animal, slot] float64
    occupied: Tensor  # [chain, animal, slot] bool

    @classmethod
    def of(cls, batch: Batch, slot: Tensor) -> "Path":
        before = torch.where(batch.starts_segment, batch.slots, slot.roll(1, 1))
        cells = slot.add(before.add_(batch.step_animal, alpha=batch.slots + 1), alpha=batch.slots)
        shape = (batch.chains, batch.animals, batch.slots + 1, batch.slots)
        zeros = torch.zeros(shape, dtype=torch.float64, device=batch.device)
        transitions = (
            zeros.flatten(1).scatter_add_(1, cells, zeros.new_ones(()).expand(cells.shape)).view(shape)
        )
        return cls.tallied(slot, transitions)

    @classmethod
    def tallied(cls, slot: Tensor, transitions: Tensor) -> "Path":
        counts = transitions.sum(-2)
        return cls(slot, transitions, counts, counts > 0)

    @cached_property
    def bouts(self) -> Tensor:
        """[chain, animal, slot] float64"""
        return self.counts - self.transitions.diagonal(dim1=-2, dim2=-1)

    def where(self, batch: Batch, accepted: Tensor, other: "Path") -> "Path":
        """``other`` for the animals that are ``accepted`` [chain, animal]."""
        return Path.tallied(
            torch.where(accepted.gather(1, batch.step_animal.expand_as(self.slot)), other.slot, self.slot),
            torch.where(accepted[..., None, None], other.transitions, self.transitions),
        )


@dataclass(frozen=True)
class State:
    """One point of the posterior per chain, in float64. Transition rows are drawn when needed, not kept.

    An animal's occupied slots hold different states. An empty slot's labels mean nothing.
    """

    steps: Tensor  # [7, chain, step] as `density.log_density` takes them, missing fixes filled in
    path: Path
    labels: Tensor  # [chain, animal, slot, factor] int64
    atoms: Tensor  # [chain, pool, atom, 9]
    log_weights: Tensor  # [chain, pool, atom, factor]
    log_gamma: Tensor  # [chain, pool, factor]
    concentration: Tensor  # [chain, pool] alpha + nu
    stickiness: Tensor  # [chain, pool] nu / (alpha + nu)

    def at(self, step: Tensor) -> Tensor:
        """[7, chain, ...] the steps numbered [chain, ...], which may differ between chains."""
        return self.steps.gather(2, step.flatten(1).expand(7, -1, -1)).view(7, *step.shape)

    def where(self, batch: Batch, accepted: Tensor, path: Path, labels: Tensor) -> "State":
        """With this path and these labels for the animals that are ``accepted`` [chain, animal, 1]."""
        labels = torch.where(accepted[..., None], labels, self.labels)
        return replace(self, path=self.path.where(batch, accepted[..., 0], path), labels=labels)


def at_slots(per_slot: Tensor, slots: Tensor) -> Tensor:
    """[chain, animal, slot, column] at ``slots`` [chain, animal, n] -> [chain, animal, n, column]"""
    return per_slot.gather(2, slots[..., None].expand(-1, -1, -1, per_slot.shape[-1]))


def values_of(batch: Batch, atoms: Tensor, labels: Tensor) -> Tensor:
    """[chain, animal, n, 9] the parameters of states given as labels [chain, animal, n, factor]."""
    numbers = batch.by_pool(labels).gather(3, batch.column_factor.expand(*batch.by_pool(labels).shape[:3], 9))
    return atoms.gather(2, numbers).view(*labels.shape[:3], 9)


def log_weights_of(batch: Batch, log_weights: Tensor, labels: Tensor) -> Tensor:
    """[chain, animal, n, factor] the log-weight of each label; their sum is the state's log beta."""
    return log_weights.gather(2, batch.by_pool(labels)).view(labels.shape)


def row_priors(batch: Batch, state: State, log_beta: Tensor) -> tuple[Tensor, Tensor]:
    """alpha * beta [chain, animal, 1, slot], and that plus nu on the diagonal [chain, animal, slot, slot]."""
    nu = (state.concentration * state.stickiness)[..., None, None]
    shared = ((state.concentration[..., None, None] - nu) * log_beta.exp()[:, :, None]).clamp(min=1e-300)
    return shared, shared + nu * batch.same_slot


def describe_steps(displacement: Tensor, position: Tensor, bearing: Tensor) -> Tensor:
    """[2, ...], [2, ...] and [...] -> the [7, ...] of `State.steps`."""
    return torch.cat([displacement, position, torch.stack([bearing, bearing.cos(), bearing.sin()])])
