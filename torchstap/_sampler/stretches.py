"""A Gibbs step on a few consecutive steps, which may give them a state of their own.

On a short track, states of a step or two come and go all the time, and this moves them far faster
than `splits` does. On a long one it would touch too little to be worth its turn.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstap._model.density import coefficients, log_density
from torchstap._sampler.batch import Batch
from torchstap._sampler.choices import choose, draw_labels, log_rising
from torchstap._sampler.info import Outcome
from torchstap._sampler.labels import same_states
from torchstap._sampler.state import Path, State, log_weights_of, row_priors, values_of

SHORT_TRACK = 200  # steps per animal, on average
_LONGEST = 4


@dataclass(frozen=True)
class _Stretch:
    """One per animal. Slots are marked by one-hot [chain, animal, slot] floats, which may mark none."""

    steps: Tensor  # [chain, animal, _LONGEST], the last one repeated
    length: Tensor  # [chain, animal, 1]
    whole: Tensor  # [chain, animal, 1] bool: in one segment and one state
    slot: Tensor
    before: Tensor
    after: Tensor


def resample_stretch(batch: Batch, state: State) -> tuple[State, Outcome]:
    """Pick a stretch without looking at the path. If it has one state, draw that state anew, rows
    integrated out.

    Slots that hold nothing outside the stretch stand for all the states that the animal lacks: each is
    filled from beta, unless it has the stretch's own state, and weighed by 1 / (their number * beta).
    """
    path, stretch = state.path, _pick(batch, state.path)
    kept = path.counts > stretch.length * stretch.slot
    labels = torch.where(
        path.occupied[..., None], state.labels, draw_labels(batch, state.log_weights, batch.slots)
    )
    log_beta = log_weights_of(batch, state.log_weights, labels).sum(-1)
    taken = (same_states(batch, labels, labels) & kept[:, :, None]).any(-1)
    offered = torch.where(
        taken, -torch.inf, -log_beta - (~kept).sum(-1, keepdim=True, dtype=log_beta.dtype).log()
    )

    steps = state.at(stretch.steps)[..., None]
    each = log_density(steps, coefficients(values_of(batch, state.atoms, labels))[:, :, :, None])
    counted = (torch.arange(_LONGEST, device=batch.device) < stretch.length)[..., None]
    logits = (
        _log_prior(batch, state, stretch, log_beta) + (each * counted).sum(2) + torch.where(kept, 0, offered)
    )

    present = _slots_at(path, stretch.steps)
    drawn = torch.where(stretch.whole, choose(logits), present)
    path = Path.of(batch, path.slot.scatter(1, stretch.steps.flatten(1), drawn.flatten(1)))
    return replace(state, path=path, labels=labels), Outcome.of(
        drawn[..., :1] != present[..., :1], stretch.whole
    )


def _slots_at(path: Path, steps: Tensor) -> Tensor:
    return path.slot.gather(1, steps.flatten(1)).view_as(steps)


def _pick(batch: Batch, path: Path) -> _Stretch:
    where, size = batch.uniform(2, batch.chains, batch.animals, 1)
    first = batch.last_step[:, None] - (where * path.counts.sum(-1, keepdim=True)).long()
    length = torch.minimum(((_LONGEST + 1) ** size).long(), batch.last_step[:, None] - first + 1)
    steps = first + torch.minimum(torch.arange(_LONGEST, device=batch.device), length - 1)
    # The step after an animal's last starts a segment, even where it wraps round.
    following = (first + length) % batch.steps
    slots = _slots_at(path, torch.cat([(first - 1).clamp(min=0), following, steps], -1))
    broken = (slots[..., 2:] != slots[..., 2:3]) | (batch.starts_segment[steps] & (steps > first))
    marks = (slots[..., :3, None] == batch.slot_numbers).double()
    linked = marks[:, :, :2] * ~batch.starts_segment[torch.cat([first, following], -1)][..., None]
    return _Stretch(steps, length.double(), ~broken.any(-1, keepdim=True), marks[:, :, 2], *linked.unbind(2))


def _log_prior(batch: Batch, state: State, stretch: _Stretch, log_beta: Tensor) -> Tensor:
    """[chain, animal, slot] the urn's log-chance of entering each slot, staying, and going on."""
    before, after, stays = stretch.before, stretch.after, stretch.length - 1
    own = stretch.slot[..., None] * (stays * stretch.slot + after)[:, :, None]
    moves = state.path.transitions[:, :, :-1] - own - before[..., None] * stretch.slot[:, :, None]
    weights = moves + row_priors(batch, state, log_beta)[1]
    leaves = after.sum(-1, keepdim=True)
    entering = torch.where(before.any(-1, keepdim=True), (weights * before[..., None]).sum(2).log(), log_beta)
    staying = log_rising(weights.diagonal(dim1=2, dim2=3) + before, stays)
    leaving = leaves.xlogy((weights * after[:, :, None]).sum(3) + after * (before + stays))
    return (
        entering
        + staying
        + leaving
        - log_rising(moves.sum(-1) + state.concentration[..., None] + before, stays + leaves)
    )
