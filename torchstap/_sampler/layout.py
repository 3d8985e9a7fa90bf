"""How ragged tracks are padded into tensors of fixed shape, and cut into chunks that fit in memory."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchstap._model.observations import Observations

BLOCK, _LONG_TRACKS_BLOCK = 56, 32  # with longer blocks, a small study's sweep would pass 3,000 operations
_LANES = (1, 2, 4, 8, 16, 24, 32, 40, 48, 56, 64)
_TILE_COST = 4  # what a tile costs beside its lanes, in lanes


def block_length(observations: Observations, long_tracks: bool) -> int:
    """A visitor's bout must fit in a block. Shorter blocks are faster, and pad a tiny track less."""
    return min(_LONG_TRACKS_BLOCK if long_tracks else BLOCK, 2 * int(observations.animal_steps.max()) + 2)


@dataclass(frozen=True)
class Blocks:
    """Each animal padded to whole tiles of blocks, with room to shift the blocks by up to one block."""

    length: int  # steps in a block, an even number
    lanes: int
    animal: Tensor  # [chunk, tile]
    first: Tensor  # [chunk, tile] the step at which an unshifted tile begins
    low: Tensor  # [chunk, tile] the animal's first step
    high: Tensor  # [chunk, tile] the animal's last step
    place: Tensor  # [step] the step's position along all tiles, unshifted

    @classmethod
    def of(cls, observations: Observations, length: int, chunk_steps: int, device: torch.device) -> "Blocks":
        steps = observations.animal_steps
        blocks = -(-(steps + length - 1) // length)
        lanes = min(_LANES, key=lambda lanes: (-(-blocks // lanes)).sum() * (lanes + _TILE_COST))
        tiles, span = -(-blocks // lanes), lanes * length
        low, first_tile = np.cumsum(steps) - steps, np.cumsum(tiles) - tiles
        chunks, size = split_evenly(int(tiles.sum()), chunk_steps // span)
        tile = np.arange(chunks * size).reshape(chunks, size)  # spare tiles lie past the last animal's end
        animal = np.searchsorted(first_tile, tile, side="right") - 1
        first = low[animal] + (tile - first_tile[animal]) * span
        place = np.arange(observations.steps) + (first_tile * span - low)[observations.step_animal]
        arrays = (animal, first, low[animal], (low + steps - 1)[animal], place)
        return cls(length, lanes, *(torch.as_tensor(array, device=device) for array in arrays))

    def steps_at(self, chunk: int, shift: Tensor | int) -> tuple[Tensor, Tensor]:
        """[tile, round + 1, lane] the step at each position, and whether the position is only padding.

        The last round of a block is the first of the next.
        """
        rounds = torch.arange(self.length + 1, device=self.first.device)[:, None]
        lanes = torch.arange(0, self.lanes * self.length, self.length, device=self.first.device)
        first, low, high = (bound[chunk, :, None, None] for bound in (self.first, self.low, self.high))
        step = (first - shift) + (rounds + lanes)
        inside = step.clamp(low, high)
        return inside, inside != step

    def flatten(self, chunks: list[Tensor], shift: Tensor | int) -> Tensor:
        """Chunks of [chain, tile, round, lane] -> [chain, step]."""
        along = torch.cat([chunk.mT for chunk in chunks], 1).flatten(1)
        return along.gather(1, (self.place + shift).expand(len(along), -1))


def split_evenly(count: int, most: int) -> tuple[int, int]:
    """How many equal chunks of at most ``most`` items (at least one) hold ``count``, and their size."""
    chunks = math.ceil(count / max(most, 1))
    return chunks, math.ceil(count / chunks)


@dataclass(frozen=True)
class Gaps:
    """The steps that depend on a missing fix or on a segment's first bearing: the *touched* steps.

    *Ranks* count the touched steps that move. A missing fix has the rank of the step that it starts,
    and touches only the ranks next to its own; so does a first bearing, one rank before its segment.
    """

    step: Tensor  # [touched]
    animal: Tensor  # [touched]
    rank: Tensor  # [touched]
    starts_missing: Tensor  # [touched] bool
    unlinked: Tensor  # [touched] bool: shares no unknown with the steps before it
    lone: Tensor  # [touched] bool: the steps linked to it have one missing fix between them
    source: Tensor  # [touched] the touched step that lends its bearing, where `borrows`
    borrows: Tensor  # [touched] bool: the bearing depends on a missing fix
    latent: Tensor  # [touched] bool: the bearing is the segment's first
    segment: Tensor  # [touched]
    missing_step: Tensor  # [missing] the step that each missing fix starts
    missing_place: Tensor  # [missing] that step among the touched ones
    first_step: Tensor  # [segment]

    @classmethod
    def of(cls, observations: Observations, device: torch.device) -> "Gaps":
        unknown = np.isnan(observations.displacements[:, 0])
        starts_missing = np.isnan(observations.fixes[observations.step_point, 0])
        latent = observations.bearing_step < 0
        borrows = unknown[observations.bearing_step] & ~latent
        step = np.flatnonzero(unknown | borrows | latent)
        moves = (observations.displacements[step] != 0).any(axis=1)
        segment = observations.step_segment[step]
        unlinked = (observations.starts_segment | ~(borrows | latent))[step]
        cluster = np.cumsum(unlinked) - 1
        arrays = (
            step,
            observations.step_animal[step],
            np.cumsum(moves) - moves + 2 * segment + 2,
            starts_missing[step],
            unlinked,
            np.bincount(cluster, starts_missing[step])[cluster] == 1,
            np.searchsorted(step, observations.bearing_step[step]),
            borrows[step],
            latent[step],
            segment,
            np.flatnonzero(starts_missing),
            np.flatnonzero(starts_missing[step]),
            np.flatnonzero(observations.starts_segment),
        )
        return cls(*(torch.as_tensor(array, device=device) for array in arrays))
