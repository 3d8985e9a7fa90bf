"""Every step's state, and the bearings that are not known."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstap._base.fusing import fusable
from torchstap._fixed.batch import Batch
from torchstap._fixed.state import State, laws_of
from torchstap._fixed.switching import rows_of, tallied
from torchstap._gibbs.choices import choose
from torchstap._gibbs.paths import Path, sample_slots
from torchstap._gibbs.steps import at_steps
from torchstap._hmm.blocks import weights_from_logs
from torchstap._model.inputs.inputs import log_evidence
from torchstap._model.inputs.streams import natural_of
from torchstap._model.law import exponent_of, log_density_at

DIRECTIONS = 8  # evenly spaced, over which an unknown bearing is summed


@dataclass(frozen=True)
class Emissions:
    """Of every step in every state, in float32. A step that is not seen has only its streams and label."""

    terms: Tensor  # [term, chain, state, tile] as `log_density` takes them
    exponent: Tensor  # [chain, state, place] of the whole steps
    weights: Tensor  # [chain, state, place] the densities over that of the best state
    best: Tensor  # [chain, place] the log of that
    directions: Tensor  # [chain, 2 * DIRECTIONS, loose] a ring through the present bearing, and a new one
    loose_exponent: Tensor  # [chain, state, 2 * DIRECTIONS, loose]
    loose_density: Tensor  # the same, as log-densities


def resample_paths(batch: Batch, state: State) -> tuple[State, None]:
    """Draw the states given the parameters, with the steps' weights integrated out.

    An unknown bearing is a ring of evenly spaced directions, which is held, and a place on it, which is
    summed out. Given the state, the bearing is then drawn from that ring and a second one at random. The two
    rings are exchangeable, so that keeps its conditional.
    """
    emissions = emissions_of(batch, state)
    rows = rows_of(batch, state)
    initial = torch.full_like(state.attractor[..., 0], 1 / batch.slots, dtype=torch.float32)

    def weights(_: int, step: Tensor) -> Tensor:
        return batch.fuse(_at_steps)(emissions.weights, batch.blocks.place, step)

    path = sample_slots(batch, weights, rows, initial, Path(batch, state.slot, state.transitions))
    return with_path(batch, state, path, emissions), None


def emissions_of(batch: Batch, state: State) -> Emissions:
    evidence, peak = _evidence(batch, state) if batch.observations.recorded.telling else (None, None)
    terms, exponent, weights, best = _of_whole_steps(batch, state, evidence)
    turns = torch.arange(DIRECTIONS, device=batch.device, dtype=torch.float64) * (2 * math.pi / DIRECTIONS)
    rings = torch.stack([state.bearing, torch.rand_like(state.bearing) * (2 * math.pi)], 1)
    directions = (rings[:, :, None] + turns[:, None] + math.pi).remainder(2 * math.pi).flatten(1, 2) - math.pi
    *loose, loose_weights, loose_best = batch.fuse(_loose)(
        batch.laid.loose_columns,
        directions.float(),
        terms.index_select(-1, batch.loose_tile),
        None if evidence is None else evidence.index_select(-1, batch.loose_place),
    )
    weights.index_copy_(2, batch.loose_place, loose_weights)
    best.index_copy_(1, batch.loose_place, loose_best)
    return Emissions(terms, exponent, weights, best if peak is None else best + peak, directions, *loose)


def _evidence(batch: Batch, state: State) -> tuple[Tensor, Tensor]:
    """Of the streams and labels, in logs: [chain, state, place] over the best state's, and that."""
    logs = log_evidence(batch.streams, state.moments, batch.features, batch.known)
    peak, step, inside = logs.amax(1), batch.step_at.flatten(), ~batch.padding.flatten()
    return at_steps((logs - peak[:, None]).float(), step), at_steps(peak.float(), step) * inside


def _of_whole_steps(batch: Batch, state: State, evidence: Tensor | None = None) -> tuple[Tensor, ...]:
    """The first four of `Emissions`."""
    laid = batch.laid
    terms = laws_of(batch, state, batch.tile_animal).terms(laid.origin[:, None]).float()
    further = (
        [None] * len(laid.columns) if evidence is None else [e.contiguous() for e in batch.by_chunk(evidence)]
    )
    by_chunk = zip(laid.columns, terms.chunk(len(laid.columns), -1), batch.whole, further, strict=True)
    parts = [batch.fuse(_whole)(columns, own.contiguous(), *rest) for columns, own, *rest in by_chunk]
    return terms, *(joined(part) for part in zip(*parts, strict=True))


def remeasured(batch: Batch, state: State) -> State:
    """With `State.exponent` made anew for its parameters, at the same states and bearings."""
    terms, table, *_ = _of_whole_steps(batch, state)
    _, exponent = batch.fuse(_assign)(state.slot, table, batch.step_at, batch.seen)
    cell = state.slot.index_select(1, batch.loose_step) * terms.shape[-1] + batch.loose_tile
    own, bearing = terms.flatten(2).gather(2, cell.expand(len(terms), -1, -1)), state.bearing.float()
    loose = exponent_of((*batch.laid.loose_columns, bearing, bearing.cos(), bearing.sin()), own)
    return replace(state, exponent=exponent.index_copy_(1, batch.loose_place, loose))


def with_path(batch: Batch, state: State, path: Path, emissions: Emissions) -> State:
    """With this path, unknown bearings drawn given it, and all that follows from them."""
    slot = path.slot.index_select(1, batch.loose_step)[:, None, None].expand(-1, -1, 2 * DIRECTIONS, -1)
    direction = choose(emissions.loose_density.gather(1, slot)[:, 0].mT).mT
    loose = emissions.loose_exponent.gather(1, slot)[:, 0].gather(1, direction)[:, 0]
    member, exponent = batch.fuse(_assign)(path.slot, emissions.exponent, batch.step_at, batch.seen)
    exponent.index_copy_(1, batch.loose_place, loose)
    by_chunk = zip(batch.by_chunk(member), batch.by_chunk(exponent), strict=True)
    terms = pad(emissions.terms[..., 0], (0, 1), value=1)
    per_tile = [
        batch.fuse(_log_likelihood)(own.contiguous(), its.contiguous(), terms) for own, its in by_chunk
    ]
    state = replace(
        state,
        slot=path.slot,
        bearing=emissions.directions.gather(1, direction)[:, 0],
        transitions=path.transitions,
        member=member,
        exponent=exponent,
        log_likelihood=batch.by_animal(torch.cat(per_tile, 1), 1),
    )
    return _with_streams(batch, tallied(batch, state))


def _with_streams(batch: Batch, state: State) -> State:
    """With the sums of their features, and with their part added to the log-likelihood."""
    if batch.features is None:
        return state
    inside = (state.slot[:, None] == batch.slot_numbers[:, None]).double()
    logs = (natural_of(batch.streams, state.moments) @ batch.features.mT).gather(1, state.slot[:, None])[:, 0]
    total = state.log_likelihood.index_add(1, batch.step_animal, logs)
    return replace(state, stream_sums=inside @ batch.features, log_likelihood=total)


def laid_anew(batch: Batch, state: State) -> State:
    """With what follows from its paths and parameters worked out for this batch's tiles."""
    return with_path(batch, state, Path.of(batch, state.slot), emissions_of(batch, state))


def joined(chunks: Sequence[Tensor]) -> Tensor:
    """For each chunk [..., tile, n] -> [..., place]"""
    return (chunks[0] if len(chunks) == 1 else torch.cat(list(chunks), -2)).flatten(-2)


@fusable(columns=0, terms=(0, 2), evidence=1)
def _whole(
    columns: Tensor, terms: Tensor, whole: Tensor, evidence: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    terms = terms[..., None]
    exponent = exponent_of(columns[:, :, None], terms)
    return exponent, *_relative(log_density_at(exponent, terms).mul_(whole), evidence)


@fusable(columns=0, directions=1, terms=(0, 2), evidence=1)
def _loose(
    columns: Tensor, directions: Tensor, terms: Tensor, evidence: Tensor | None
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    bearing, terms = directions[:, None], terms[:, :, :, None]
    exponent = exponent_of((*columns[:, :, None, None], bearing, bearing.cos(), bearing.sin()), terms)
    density = log_density_at(exponent, terms)
    return (
        exponent,
        density,
        *_relative(density[:, :, :DIRECTIONS].logsumexp(2) - math.log(DIRECTIONS), evidence),
    )


def _relative(density: Tensor, evidence: Tensor | None) -> tuple[Tensor, Tensor]:
    density = density if evidence is None else density + evidence
    best = density.amax(1)
    return weights_from_logs(density - best[:, None]), best


@fusable(scalar=True, weights=1, step=(1, 2))
def _at_steps(weights: Tensor, place: Tensor, step: Tensor) -> Tensor:
    return at_steps(weights, place[step]).movedim(1, -1).contiguous()


@fusable(scalar=True, exponent=1)
def _assign(slot: Tensor, exponent: Tensor, step_at: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    slot, seen = at_steps(slot, step_at.flatten()), seen.flatten()
    return torch.where(seen, slot, exponent.shape[1]), exponent.gather(1, slot[:, None])[:, 0] * seen


@fusable(terms=(0, 2))
def _log_likelihood(member: Tensor, exponent: Tensor, terms: Tensor) -> Tensor:
    """[chain, tile]"""
    *rest, df, peak = terms
    own = (term.gather(1, member.flatten(1)).view_as(member) for term in (df, peak))
    return (log_density_at(exponent, (*rest, *own)) * (member < len(peak.T) - 1)).sum(-1).double()
