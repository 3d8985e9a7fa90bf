"""Splitting and merging an animal's states: how states are born and die."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchstap._model.density import log_density
from torchstap._sampler.batch import Batch
from torchstap._sampler.choices import accepts, choose, draw_labels, log_rising
from torchstap._sampler.emissions import arrange, in_rounds
from torchstap._sampler.info import Outcome
from torchstap._sampler.state import Path, State, log_weights_of, row_priors, values_of
from torchstap.distributions._log_dirichlet import sample_log_gamma

_SIZE_SPREAD = 1.0  # of the logistic law of log(steps expected to leave in a split)


def split_or_merge(batch: Batch, state: State) -> tuple[State, Outcome]:
    """Each animal proposes, at even chances, to split one state or to merge two. Rows are integrated out.

    A split gives a *parent* state a *child*, which keeps some of its atoms and draws the others from
    their weights. Each of the parent's steps joins the child with odds w times its likelihood ratio,
    so the child is born where it fits. A merge hands all of a child's steps to a parent. The two are
    each other's reverse, and w is an auxiliary variable of the Metropolis-Hastings ratio. A split
    that would exceed `max_states` is refused, which is the prior's condition.
    """
    path = state.path
    splits = batch.uniform(batch.chains, batch.animals, 1) < 0.5
    child = torch.where(splits, path.counts.argmin(-1, keepdim=True), choose(_child_logits(path)))
    parent = choose(torch.where(splits, path.counts.log(), _parent_logits(batch, path, child)))
    pair = torch.cat([parent, child], -1)
    labels = _with_child(batch, state, pair, splits)
    log_odds = _draw_log_odds(path.counts.gather(2, pair), splits)

    values = values_of(batch, state.atoms, _at(labels, pair))
    slot, evidence = _allocate(batch, state, values, pair, log_odds, splits)
    proposed = Path.of(batch, slot)
    apart = torch.where(splits[..., None], proposed.transitions, path.transitions)
    together = torch.where(splits[..., None], path.transitions, proposed.transitions)
    log_ratio = evidence + _log_split_ratio(
        batch, replace(state, labels=labels), Path.tallied(slot, apart), together, pair, log_odds
    )

    taken = ((labels == _at(labels, child)).all(-1) & path.occupied).any(-1, keepdim=True)
    has_room = ~path.occupied.all(-1, keepdim=True)
    possible = torch.where(splits, has_room & ~taken, path.occupied.sum(-1, keepdim=True) > 1)
    both_used = (apart.sum(2).gather(2, pair) > 0).all(-1, keepdim=True)
    accepted = possible & both_used & accepts(torch.where(splits, log_ratio, -log_ratio))
    path = Path.tallied(
        torch.where(accepted[:, batch.step_animal, 0], slot, path.slot),
        torch.where(accepted[..., None], proposed.transitions, path.transitions),
    )
    labels = torch.where(accepted[..., None], labels, state.labels)
    return replace(state, path=path, labels=labels), Outcome.of(accepted, possible)


def log_path_prior(batch: Batch, state: State, transitions: Tensor) -> Tensor:
    """[..., chain, animal] the log-probability of a path with these transitions, rows integrated out."""
    log_beta = log_weights_of(batch, state.log_weights, state.labels).sum(-1)
    moves, firsts = transitions[..., :-1, :], transitions[..., -1, :]
    cells = log_rising(row_priors(batch, state, log_beta)[1], moves).sum(-1)
    return (cells - log_rising(state.concentration[..., None], moves.sum(-1)) + firsts * log_beta).sum(-1)


def _at(labels: Tensor, slots: Tensor) -> Tensor:
    return labels.gather(2, slots[..., None].expand(-1, -1, -1, labels.shape[-1]))


def _child_logits(path: Path) -> Tensor:
    """Small states are offered for merging most often."""
    return torch.where(path.occupied, -path.counts.log(), -torch.inf)


def _parent_logits(batch: Batch, path: Path, child: Tensor) -> Tensor:
    """A child is offered mostly to the states that come just before or after it."""
    is_child = batch.slot_numbers == child
    moves = path.transitions[:, :, :-1]
    contacts = ((moves + moves.mT) * is_child[..., None]).sum(2)
    return torch.where(is_child, 0, contacts + path.counts / path.counts.sum(-1, keepdim=True)).log()


def _keep_chance(batch: Batch) -> float:
    """That a child keeps one of its parent's labels; one that kept its only label would be the parent."""
    return 0.5 if batch.model.factors > 1 else 0.0


def _with_child(batch: Batch, state: State, pair: Tensor, splits: Tensor) -> Tensor:
    drawn = draw_labels(batch, state.log_weights, 1)
    child = torch.where(
        batch.uniform(*drawn.shape) < _keep_chance(batch), _at(state.labels, pair[..., :1]), drawn
    )
    return torch.where((splits & (batch.slot_numbers == pair[..., 1:]))[..., None], child, state.labels)


def _draw_log_odds(sizes: Tensor, splits: Tensor) -> Tensor:
    """log w: for a split mostly small; for a merge, near the odds of the two states as they are."""
    wide = _SIZE_SPREAD * torch.rand_like(sizes[..., :1]).logit() - sizes.sum(-1, keepdim=True).log()
    return torch.where(splits, wide, sample_log_gamma(sizes.clamp(min=1)).diff())


def _log_split_ratio(
    batch: Batch, state: State, apart: Path, together: Tensor, pair: Tensor, log_odds: Tensor
) -> Tensor:
    """[chain, animal, 1] all of a split's log-ratio but the evidence that `_allocate` returns."""
    parent, child = pair.split(1, -1)
    merged, split = log_path_prior(batch, state, torch.stack([together, apart.transitions]))[..., None]
    sizes = apart.counts.gather(2, pair)
    size, log_size = sizes.sum(-1, keepdim=True), sizes.sum(-1, keepdim=True).log()

    labels, keep = _at(state.labels, pair), _keep_chance(batch)
    weights = log_weights_of(batch, state.log_weights, labels[:, :, 1:]).exp()[:, :, 0]
    same = labels[:, :, 0] == labels[:, :, 1]
    logistic = (log_odds + log_size) / _SIZE_SPREAD
    forward = (
        (log_size - apart.counts.sum(-1, keepdim=True).log())
        + (weights * (1 - keep)).add(same, alpha=keep).log().sum(-1, keepdim=True)
        + (logistic - 2 * softplus(logistic, threshold=40) - math.log(_SIZE_SPREAD))
        + sizes[..., 1:] * log_odds
    )
    log_beta_function = sizes.lgamma().sum(-1, keepdim=True) - size.lgamma()
    reverse = (
        _child_logits(apart).log_softmax(-1).gather(2, child)
        + _parent_logits(batch, apart, child).log_softmax(-1).gather(2, parent)
        + (sizes[..., 1:] * log_odds - size * softplus(log_odds, threshold=40) - log_beta_function)
    )
    return split - merged + reverse - forward


def _allocate(
    batch: Batch, state: State, values: Tensor, pair: Tensor, log_odds: Tensor, splits: Tensor
) -> tuple[Tensor, Tensor]:
    """The proposed slots, and the sum of log(1 + w * likelihood ratio) over the pair's steps.

    That sum, less log w for each of the child's steps, is what is left of the likelihood ratio once
    it is divided by the probability of the allocation.
    """
    blocks, slots = batch.blocks, []
    evidence = torch.zeros_like(log_odds[..., 0])
    for chunk, animal in enumerate(blocks.animal):
        step, padding = (tensor[:, :-1] for tensor in blocks.steps_at(chunk, 0))
        shares = torch.rand(batch.chains, *step.shape, dtype=torch.float32, device=batch.device)
        arranged = batch.kernel(arrange)(state.steps, values[:, animal], step)
        present, per_tile = in_rounds(state.path.slot, step), (pair, log_odds.float(), splits)
        slot, sums = batch.kernel(_allocate_tiles)(
            *arranged, present, padding, shares, *(tensor[:, animal, None] for tensor in per_tile)
        )
        slots.append(slot)
        evidence.index_add_(1, animal, sums)
    return blocks.flatten(slots, 0), evidence[..., None]


def _allocate_tiles(
    columns: Tensor,
    terms: Tensor,
    present: Tensor,
    padding: Tensor,
    shares: Tensor,
    pair: Tensor,
    log_odds: Tensor,
    splits: Tensor,
) -> tuple[Tensor, Tensor]:
    parent, child = pair.split(1, -1)
    under_parent, under_child = log_density(columns, terms).unbind(3)
    logit = under_child - under_parent + log_odds
    member = ((present == parent) | (present == child)) & ~padding
    joins = splits & (shares < logit.sigmoid())
    evidence = torch.where(member, softplus(logit), 0).sum((2, 3), dtype=torch.float64)
    return torch.where(member, torch.where(joins, child, parent), present), evidence
