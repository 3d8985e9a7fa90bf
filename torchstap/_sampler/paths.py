"""The path update: transition rows, then every step's slot."""

from dataclasses import replace

import torch
from torch import Tensor

from torchstap._hmm.blocks import sample_blocks, weights_from_logs
from torchstap._sampler.batch import Batch
from torchstap._sampler.emissions import at_steps, emissions
from torchstap._sampler.state import Path, State, log_weights_of, row_priors, values_of
from torchstap.distributions._log_dirichlet import LogDirichlet


def resample_path(batch: Batch, state: State, order: Tensor) -> State:
    """Draw the rows given the path, then the path given the rows, among the states that the animal has.

    Two kinds of steps are held. One in every block, at a random shift, makes the blocks independent.
    One *anchor* per state, uniform among its n steps, keeps every state in use, so that the table of
    states does not depend on the path being replaced. An anchor's probability 1 / n is cancelled by
    a *toll* drawn from Exponential(n), which each step of the state then pays. This is a Gibbs step.
    States come and go in `splits`. ``order`` is `sort_steps` of the present path.
    """
    path = state.path
    log_beta = log_weights_of(batch, state.log_weights, state.labels).sum(-1)
    log_beta = torch.where(path.occupied, log_beta, -torch.inf)
    toll = torch.empty_like(path.counts).exponential_().div(path.counts)
    slot = draw_slots(
        batch, state, sample_rows(batch, state, log_beta), log_beta, toll, _anchors(path, order)
    )
    return replace(state, path=Path.of(batch, slot))


def sample_rows(batch: Batch, state: State, log_beta: Tensor) -> Tensor:
    """[chain, animal, slot, slot] log-probabilities of moving to each occupied slot.

    A row is Dirichlet(transitions + alpha beta + nu delta) over these and one cell for all other
    states. It is not renormalised without that cell.
    """
    shared, prior = row_priors(batch, state, log_beta)
    alpha = (state.concentration * (1 - state.stickiness))[..., None, None]
    elsewhere = (alpha - shared.sum(-1, keepdim=True)).clamp(min=0).expand(-1, -1, batch.slots, -1)
    cells = torch.where(state.path.occupied[:, :, None], prior + state.path.transitions[:, :, :-1], 0)
    return LogDirichlet(torch.cat([cells, elsewhere], -1), validate_args=False).sample()[..., :-1]


def sort_steps(batch: Batch, path: Path) -> Tensor:
    """[chain, step] the steps, animal by animal and slot by slot."""
    chain = torch.arange(batch.chains, device=batch.device)[:, None]
    keys = path.slot + (batch.step_animal + chain * batch.animals) * batch.slots
    narrow = torch.int16 if path.counts.numel() < 2**15 else torch.int32  # a radix sort takes a pass per byte
    return keys.to(narrow).flatten().argsort(stable=True).view_as(keys) - chain * batch.steps


def _anchors(path: Path, order: Tensor) -> Tensor:
    """[chain, step] bool: one step of each occupied slot."""
    counts = path.counts.flatten(1)
    place = (counts.cumsum(1) - counts + (torch.rand_like(counts) * counts).floor()).long()
    steps = order.shape[1]
    step = torch.where(counts > 0, order.gather(1, place.clamp(max=steps - 1)), steps)
    return order.new_zeros(len(order), steps + 1, dtype=torch.bool).scatter_(1, step, True)[:, :-1]


def draw_slots(
    batch: Batch, state: State, log_rows: Tensor, log_beta: Tensor, toll: Tensor, anchored: Tensor
) -> Tensor:
    """[chain, step] new slots, chunk by chunk. An infinite toll shuts a slot."""
    blocks, values = batch.blocks, values_of(batch, state.atoms, state.labels)
    rows, initial = weights_from_logs(log_rows).float(), log_beta.softmax(-1).float()
    pins = torch.where(anchored, state.path.slot.float(), -1)
    shift = torch.randint(blocks.length, (), device=batch.device)
    drawn = []
    for chunk, animal in enumerate(blocks.animal):
        step, padding = blocks.steps_at(chunk, shift)
        emission, _ = emissions(batch, state, values[:, animal], toll[:, animal], pins, step[:, 1:-1])
        restart = (padding | batch.starts_segment[step]).repeat(batch.chains, 1, 1)
        present = at_steps(state.path.slot, step).flatten(0, 1)
        matrices = rows[:, animal].flatten(0, 1), initial[:, animal].flatten(0, 1)
        slot = sample_blocks(emission, *matrices, restart, present, slices=batch.slices, kernel=batch.kernel)
        drawn.append(slot.unflatten(0, (batch.chains, -1)))
    return blocks.flatten(drawn, shift)
