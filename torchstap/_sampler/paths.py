"""The path update: transition rows, then every step's slot."""

from dataclasses import replace

import torch
from torch import Tensor

from torchstap._hmm.blocks import sample_blocks
from torchstap._model.density import coefficients, log_density
from torchstap._sampler.batch import Batch
from torchstap._sampler.state import Path, State, log_weights_of, row_priors, values_of
from torchstap.distributions._log_dirichlet import LogDirichlet

_NEGLIGIBLE = -60.0  # smaller log-probabilities become 0, which spares the products subnormal numbers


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
    rows = torch.where(log_rows > _NEGLIGIBLE, log_rows, -torch.inf).exp().float()
    initial = log_beta.softmax(-1).float()
    shift = torch.randint(blocks.length, (), device=batch.device)
    drawn = []
    for chunk, animal in enumerate(blocks.animal):
        step, padding = blocks.steps_at(chunk, shift)
        present, restart, log_emission = batch.kernel(arrange)(
            state.steps, state.path.slot, anchored, values[:, animal], toll[:, animal], step,
            padding | batch.starts_segment[step],
        )  # fmt: skip
        matrices = rows[:, animal].flatten(0, 1), initial[:, animal].flatten(0, 1)
        slot = sample_blocks(
            log_emission, *matrices, restart, present, slices=batch.slices, kernel=batch.kernel
        )
        drawn.append(slot.unflatten(1, (batch.chains, -1)))
    return blocks.flatten(drawn, shift)


def arrange(
    steps: Tensor, slot: Tensor, anchored: Tensor, values: Tensor, toll: Tensor, step: Tensor, restart: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The present path, the restarts and the emissions, as `sample_blocks` takes them."""
    present = in_rounds(slot, step)
    slots = torch.arange(values.shape[2], device=values.device)[:, None]
    pinned = in_rounds(anchored, step[1:-1])[..., None, :] & (present[1:-1, ..., None, :] != slots)
    log_emission = log_emissions(steps, values, step[1:-1], toll).masked_fill(pinned, -torch.inf)
    return present.flatten(1, 2), restart.repeat(1, len(slot), 1), log_emission.flatten(1, 2)


def in_rounds(per_step: Tensor, step: Tensor) -> Tensor:
    """[..., chain, step] at steps [round, tile, lane] -> [..., round, chain, tile, lane]"""
    lead, (rounds, tiles, lanes) = per_step.shape[:-1], step.shape
    source = per_step.unsqueeze(-3).expand(*lead[:-1], rounds, *per_step.shape[-2:])
    index = step.reshape(rounds, 1, -1).expand(*source.shape[:-1], -1)
    return source.gather(-1, index).unflatten(-1, (tiles, lanes))


def log_emissions(steps: Tensor, values: Tensor, step: Tensor, toll: Tensor | float = 0.0) -> Tensor:
    """[round, chain, tile, state, lane] float32: every step under all of its tile's states, in one call.

    Positions are measured from each tile's first in float64, and only then rounded.
    """
    gathered = in_rounds(steps, step)[..., None, :]
    origin = gathered[2:4, :1, ..., :1]
    *terms, constant = coefficients(values, origin[:, 0, ..., 0].movedim(0, -1))
    columns = (*gathered[:2].float(), *(gathered[2:4] - origin).float(), *gathered[4:].float())
    return log_density(columns, torch.stack([*terms, constant - toll]).float()[..., None])
