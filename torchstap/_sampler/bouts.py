"""A path seen as bouts, in the order of time or against it, and the empty slots that could take them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchstap._sampler.batch import Batch
from torchstap._sampler.choices import largest
from torchstap._sampler.state import Path
from torchstap._sampler.visitors import Offer

_CANDIDATES = 3  # for each state


def entries_of(batch: Batch, path: Path, reverse: bool) -> Tensor:
    """[chain, animal, slot + 2, slot] a slot's bouts that follow each slot, that start a segment, and all."""
    moves, starts = path.transitions[:, :, :-1], path.transitions[:, :, -1:]
    if reverse:
        moves, starts = moves.mT, (path.counts - moves.sum(-1))[:, :, None]
    return torch.cat([moves * batch.other_slot, starts, path.bouts[:, :, None]], 2)


def fits_of(batch: Batch, density: Tensor, path: Path) -> Tensor:
    """[chain, animal, slot, slot] the sum of ``density`` in the second slot, over the first one's steps."""
    sums = density.new_zeros(*path.counts.shape, batch.slots)
    sums.view(-1, batch.slots).index_add_(0, batch.numbered(path.slot).flatten(), density.flatten(0, 1))
    return sums


@dataclass(frozen=True)
class Bouts:
    """What each step knows of its bout. Steps are in reverse order if time is reversed."""

    slot: Tensor  # [chain, step], as are the next six
    animal: Tensor
    first: Tensor  # the bout's first step, numbered through all chains
    place: Tensor  # the step's place in the bout, from 1
    closes: Tensor  # bool
    before: Tensor  # the slot before the bout, or the number of slots at a segment's start
    after: Tensor  # the next slot if the step closes its bout within a segment, or else the number of slots
    candidates: Tensor  # [chain, animal, slot, candidate] the empty slots that fit each slot's steps best
    log_fit: Tensor  # [chain, animal, slot, candidate] how well; minus infinity where there are too few
    gain: Tensor  # [chain, step, candidate] the log-density there over that in the step's own slot
    gain_so_far: Tensor  # [chain, step, candidate] summed from the bout's first step

    @classmethod
    def of(cls, batch: Batch, offer: Offer, density: Tensor, path: Path, reverse: bool) -> "Bouts":
        """``density`` is `EmissionTable.log_densities`."""
        taken = path.occupied | (offer.twins & path.occupied[:, :, None]).any(-1)
        fits = fits_of(batch, density, path).masked_fill_(taken[:, :, None], -torch.inf)
        log_fit, candidates = largest(batch, fits, _CANDIDATES)
        animal, starts, slot = batch.step_animal, batch.starts_segment, path.slot
        gain = density.gather(2, candidates.flatten(0, 2)[batch.numbered(slot)])
        gain = gain.sub_(density.gather(2, slot[..., None]))
        if reverse:
            animal, starts = animal.flip(0), batch.blocks.breaks[1:].flip(0)
            slot, gain = slot.flip(1), gain.flip(1)

        previous = slot.roll(1, 1).masked_fill_(starts, batch.slots)
        opens = slot != previous
        number = torch.arange(slot.numel(), device=batch.device).view_as(slot)
        first = (number * opens).cummax(1).values
        running = gain.cumsum(1, dtype=torch.float64)
        return cls(
            slot=slot,
            animal=animal.expand_as(slot),
            first=first,
            place=(number - first).add_(1),
            closes=opens.roll(-1, 1),
            before=previous.take(first),
            after=slot.masked_fill(starts | ~opens, batch.slots).roll(-1, 1),
            candidates=candidates,
            log_fit=log_fit,
            gain=gain,
            gain_so_far=(running - (running - gain).flatten(0, 1)[first]).float(),
        )
