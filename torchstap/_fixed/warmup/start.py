"""Starting states that come from the data and differ between chains."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchstap._fixed.batch import Batch
from torchstap._fixed.conditionals.movement import quadratic_form, resample_attractors, sample_sums
from torchstap._fixed.conditionals.paths import laid_anew, resample_paths
from torchstap._fixed.conditionals.transitions import resample_animals
from torchstap._fixed.moves import MOVES, sweep
from torchstap._fixed.state import State, blank_state
from torchstap._model.inputs.inputs import UNKNOWN

_WINDOWS = (1, 3, 9)  # steps, over which a start's blend is smoothed
_SETTLING = 3  # rounds in which the parameters are fitted to the first path


def first_state(batch: Batch) -> State:
    """Parameters that suit random cuts of a random blend of the steps' lengths, turns and streams."""
    state = laid_anew(batch, blank_state(batch, slot=_obeying_labels(batch, _random_path(batch))))
    for _ in range(_SETTLING):
        state, _ = sweep(
            batch, state, [move for move in MOVES if move.name not in ("frames", "paths")], climb=True
        )
        state = laid_anew(batch, state)
    return state


def _random_path(batch: Batch) -> Tensor:
    """[chain, step]"""
    observations, chains, states = batch.observations, batch.chains, batch.slots
    dx, dy = observations.displacements.T
    traits = pd.DataFrame(
        {"length": np.hypot(dx, dy), "turn": np.cos(np.arctan2(dy, dx) - observations.bearings)}
    ).join(pd.DataFrame(observations.recorded.streams))
    ranks = batch.tensor(
        traits.rank(pct=True).interpolate(limit_direction="both").fillna(0.5).to_numpy(copy=True)
    )
    blend, window, *cuts = batch.shards.agree(batch.uniform(states + 2, chains, 1))
    # Length has the greater say in most starts, and the turn may count either way.
    blended = ranks[:, 0] + (2 * blend - 1) ** 3 * 3 * ranks[:, 1] + 1e-6 * batch.uniform(chains, batch.steps)
    if batch.streams:  # so may each stream
        shares = batch.shards.agree(batch.uniform(chains, len(batch.streams)))
        blended = blended + (2 * shares - 1) ** 3 * 6 @ ranks[:, 2:].T
    smoothed = torch.stack([avg_pool1d(blended, n, 1, n // 2, count_include_pad=False) for n in _WINDOWS])
    own = smoothed.gather(0, (window * len(_WINDOWS)).long().expand(1, -1, batch.steps))[0]
    sizes = (torch.cat(cuts, 1) + 0.25).cumsum(1)
    share = (own.argsort().argsort() + 0.5) / batch.steps
    return torch.searchsorted(sizes / sizes[:, -1:], share.double())


def _obeying_labels(batch: Batch, path: Tensor) -> Tensor:
    """Each known behavior takes the group in which it is most at home, and then its own steps."""
    names, slots = len(batch.observations.inputs.names), batch.slot_numbers
    if not names:
        return path
    known, inside = batch.known[:, None] == slots[:, None], path[:, None] == slots[:, None]
    overlap = batch.shards.total(known.double() @ inside.double().mT)  # [chain, slot, group]
    merit = overlap / overlap.sum(2, keepdim=True).clamp(min=1) / (overlap.sum(1, keepdim=True) + 1).sqrt()
    group_slot = torch.zeros_like(merit[:, 0], dtype=torch.int64)
    for _ in range(batch.slots):
        best = merit.flatten(1).argmax(1, keepdim=True)
        slot, group = best // batch.slots, best % batch.slots
        group_slot.scatter_(1, group, slot)
        merit = merit.masked_fill((slot == slots)[..., None] | (group == slots)[:, None], -1)
    return torch.where(batch.known == UNKNOWN, group_slot.gather(1, path), batch.known)


def fit_animals(batch: Batch, common: dict[str, Tensor], rounds: int) -> State:
    """Draw all that is each animal's own, given the ``common`` parameters.

    The first paths are drawn without any pull, since no attractor is known yet.
    """
    state = blank_state(batch, **common | {"pull": torch.zeros_like(common["pull"])})
    for _ in range(2):  # the second frees the steps that the first held
        state, _ = resample_paths(batch, state)
    state = replace(state, pull=common["pull"])
    for number in range(rounds):
        state = resample_attractors(batch, state, quadratic_form(batch, state, sample_sums(batch, state)[0]))
        if batch.slots > 1:
            state, _ = resample_animals(batch, state, climb=2 * number < rounds)
        state, _ = resample_paths(batch, state)
    return state
