"""The path update: transition rows, then every step's slot."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstap._hdp.batch import Batch
from torchstap._hdp.emissions import at_steps, emissions
from torchstap._hdp.state import Path, State, log_weights_of, row_priors, values_of
from torchstap._hmm.blocks import sample_blocks, weights_from_logs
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
    counts, steps = path.counts.flatten(1), order.shape[1]
    waiting, share = torch.rand(2, *counts.shape, dtype=counts.dtype, device=counts.device)
    toll = (waiting.log() / counts).neg_().view_as(path.counts)
    place = counts.cumsum(1).sub_(share.mul_(counts).ceil_()).clamp_(max=steps - 1)
    step = order.gather(1, place.long())
    step = torch.where(held.flatten(1), step, steps)
    return toll, held.new_zeros(len(order), steps + 1).scatter_(1, step, True)[:, :-1]


def sort_steps(batch: Batch, path: Path) -> Tensor:
    """[chain, step] the steps, animal by animal and slot by slot."""
    keys = path.slot.to(batch.first_slot.dtype).add_(batch.first_slot)
    return keys.flatten().argsort(stable=True).view_as(keys).sub_(batch.first_step)


def resample_path(batch: Batch, state: State, switching: Switching) -> State:
    """A Gibbs step given ``switching``, chunk by chunk.

    One step in every block is held too, at a random shift, which makes the blocks independent.
    """
    blocks, toll, present = batch.blocks, switching.toll, state.path.slot
    rows = weights_from_logs((switching.log_rows - toll[:, :, None]).float())
    initial = (switching.log_first - toll).softmax(-1).float()
    values, shut = values_of(batch, state.atoms, state.labels), torch.where(toll == torch.inf, toll, 0)
    pins = torch.where(switching.anchored, present, -1).float()
    shift = torch.randint(blocks.length, (), device=batch.device)
    drawn = []
    for chunk, animal in enumerate(blocks.animal):
        step, restart = blocks.halves_at(chunk, shift)
        emission, _ = emissions(batch, state, values[:, animal], shut[:, animal], step[:, :, 1:], pins)
        slot = sample_blocks(
            emission.flatten(0, 2),
            rows[:, animal].flatten(0, 1),
            initial[:, animal].flatten(0, 1),
            restart.flatten(0, 1).repeat(batch.chains, 1, 1),
            at_steps(present, step).flatten(0, 2),
            slices=batch.slices,
            kernel=batch.kernel,
        )
        drawn.append(slot.view(batch.chains, *step.shape))
    return replace(state, path=Path.of(batch, blocks.join_halves(drawn, shift)))
