"""Drawing a segment's first state together with the unknown bearing before it.

A state with drift fits the first step only at the right bearing, and then fits it far better than the
others do. So given the bearing the state seldom changes, and given that state the bearing hardly moves.
"""

import math
from dataclasses import replace

import torch

from torchstap._gibbs.layout import share_within
from torchstap._gibbs.outcome import Outcome
from torchstap._hdp.batch import Batch
from torchstap._hdp.choices import choose
from torchstap._hdp.conditionals.paths import Switching
from torchstap._hdp.state import Path, State, values_of
from torchstap._model.density import coefficients, log_density

_ALL_BEARINGS, _BEARINGS = 1000, (2, 32)  # the segments share so many, within these bounds for each


def resample_first_states(batch: Batch, state: State, switching: Switching) -> tuple[State, Outcome]:
    """Choose among all slots, and among bearings spread evenly round the circle from the present one.

    Each of those bearings would have laid the same set, and their prior is uniform, so this is a Gibbs step
    given ``switching``. A first step of length zero passes its bearing on, and stays as it is.
    """
    step = batch.gaps.first_step
    count = share_within(_ALL_BEARINGS, len(step), _BEARINGS)
    animal, old, slot = batch.step_animal[step], state.steps[:, :, step], state.path.slot[:, step, None]
    turns = torch.arange(count, dtype=old.dtype, device=batch.device).mul_(2 * math.pi / count).add_(math.pi)
    bearing = (old[4, ..., None] + turns).remainder_(2 * math.pi).sub_(math.pi)
    bearings = torch.stack([bearing, bearing.cos(), bearing.sin()])  # [3, chain, segment, bearing]
    terms = coefficients(values_of(batch, state.atoms, state.labels))[:, :, animal, None]
    fits = log_density([*old[:4, ..., None, None], *bearings[..., None]], terms)

    following = state.path.slot[:, (step + 1) % batch.steps]
    onward = switching.log_rows.mT.flatten(1, 2).take_along_dim(
        following.add_(animal, alpha=batch.slots)[..., None], 1
    )
    log_prior = (switching.log_first - switching.toll)[:, animal]
    log_prior += onward.masked_fill_(batch.blocks.breaks[step + 1, None], 0)
    log_prior.masked_fill_(switching.anchored[:, step, None] & (batch.slot_numbers != slot), -math.inf)
    choice = choose((fits + log_prior[:, :, None]).flatten(2))

    free = old[:2].any(0)
    chosen = bearings.take_along_dim(choice[None] // batch.slots, 3)[..., 0]
    new = torch.cat([old[:4], torch.where(free, chosen, old[4:])])
    new_slot = torch.where(free, choice[..., 0] % batch.slots, slot[..., 0])
    path = Path.of(batch, state.path.slot.index_copy(1, step, new_slot))
    proposal = replace(state, steps=state.steps.index_copy(2, step, new), path=path)
    return proposal, Outcome(new_slot != slot[..., 0], free)
