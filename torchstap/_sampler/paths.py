"""The path update: transition rows, then every step's slot."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstap._hmm.blocks import inner_rounds, sample_blocks, weights_from_logs
from torchstap._sampler.batch import Batch
from torchstap._sampler.emissions import at_steps, emissions
from torchstap._sampler.state import Path, State, log_weights_of, row_priors, values_of
from torchstap.distributions._log_dirichlet import LogDirichlet


@dataclass(frozen=True)
class Switching:
    """Auxiliary variables, given which a path is a Markov chain over the slots. Rows need not sum to 1."""

    log_rows: Tensor  # [chain, animal, slot, slot]
    log_first: Tensor  # [chain, animal, slot] of a segment's first step
    toll: Tensor  # [chain, animal, slot] comes off the log-weight at each step; an infinite one shuts a slot
    anchored: Tensor  # [chain, step] bool: the step keeps its slot


def sample_switching(batch: Batch, state: State, order: Tensor) -> Switching:
    """Rows over the states that the animal has, all of which stay. ``order`` is `sort_steps` of the path.

    A row is Dirichlet(transitions + alpha beta + nu delta) over the occupied slots and one cell for all
    other states. It is not renormalised without that cell.
    """
    path = state.path
    log_beta = log_weights_of(batch, state.log_weights, state.labels).sum(-1)
    log_beta = torch.where(path.occupied, log_beta, -torch.inf)
    shared, prior = row_priors(batch, state, log_beta)
    alpha = (state.concentration * (1 - state.stickiness))[..., None, None]
    elsewhere = (alpha - shared.sum(-1, keepdim=True)).clamp(min=0).expand(-1, -1, batch.slots, -1)
    cells = torch.where(path.occupied[:, :, None], prior + path.transitions[:, :, :-1], 0)
    rows = LogDirichlet(torch.cat([cells, elsewhere], -1), validate_args=False).sample()
    return Switching(rows[..., :-1], log_beta, *sample_anchors(path, path.occupied, order))


def sample_anchors(path: Path, held: Tensor, order: Tensor) -> tuple[Tensor, Tensor]:
    """The tolls and the anchors of `Switching`, which keep the ``held`` slots in use.

    Then the table of states does not depend on the path being replaced. A slot's *anchor* is uniform
    among its n steps. That probability 1 / n is cancelled by a *toll* drawn from Exponential(n).
    """
    toll = torch.empty_like(path.counts).exponential_().div(path.counts)
    counts = path.counts.flatten(1)
    place = (counts.cumsum(1) - counts + (torch.rand_like(counts) * counts).floor()).long()
    steps = order.shape[1]
    step = torch.where(held.flatten(1), order.gather(1, place.clamp(max=steps - 1)), steps)
    return toll, order.new_zeros(len(order), steps + 1, dtype=torch.bool).scatter_(1, step, True)[:, :-1]


def sort_steps(batch: Batch, path: Path) -> Tensor:
    """[chain, step] the steps, animal by animal and slot by slot."""
    chain = torch.arange(batch.chains, device=batch.device)[:, None]
    keys = path.slot + (batch.step_animal + chain * batch.animals) * batch.slots
    narrow = torch.int16 if path.counts.numel() < 2**15 else torch.int32  # a radix sort takes a pass per byte
    return keys.to(narrow).flatten().argsort(stable=True).view_as(keys) - chain * batch.steps


def resample_path(batch: Batch, state: State, switching: Switching) -> State:
    """A Gibbs step given ``switching``, chunk by chunk.

    One step in every block is held too, at a random shift, which makes the blocks independent.
    """
    blocks, values = batch.blocks, values_of(batch, state.atoms, state.labels)
    rows, initial = weights_from_logs(switching.log_rows).float(), switching.log_first.softmax(-1).float()
    pins, toll = torch.where(switching.anchored, state.path.slot.float(), -1), switching.toll
    shift = torch.randint(blocks.length, (), device=batch.device)
    drawn = []
    for chunk, animal in enumerate(blocks.animal):
        step, padding = blocks.steps_at(chunk, shift)
        emission, _ = emissions(batch, state, values[:, animal], toll[:, animal], pins, inner_rounds(step))
        restart = (padding | batch.starts_segment[step]).repeat(batch.chains, 1, 1)
        present = at_steps(state.path.slot, step).flatten(0, 1)
        matrices = rows[:, animal].flatten(0, 1), initial[:, animal].flatten(0, 1)
        slot = sample_blocks(emission, *matrices, restart, present, slices=batch.slices, kernel=batch.kernel)
        drawn.append(slot.unflatten(0, (batch.chains, -1)))
    return replace(state, path=Path.of(batch, blocks.flatten(drawn, shift)))
