"""Everything about a fit that does not change from sweep to sweep.

Missing fixes are not sampled, so all chains see the same steps, and these are laid out in tiles once. A step
is *seen* if both its ends are. A seen step is *whole* if the bearing before it is known too, and *loose* if
not. A *place* is a position along all the tiles, padding included.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstap._fixed.covariates import Covariates, Pairs
from torchstap._fixed.products import PAIRS, PRODUCTS, TABLE, products_of
from torchstap._fixed.spec import Spec, other_states
from torchstap._gibbs.layout import block_length
from torchstap._gibbs.padded import Padded
from torchstap._gibbs.shards import Shards
from torchstap._gibbs.steps import at_steps, describe_steps
from torchstap._model.inputs.streams import features_of
from torchstap._model.observations import Observations

BLOCK = 24


def chunk_bytes_per_step(model: Spec, observations: Observations) -> int:
    """What a step of one chain takes while its chunk is worked on."""
    states = model.states
    return 40 * states + 60 + (2 * states + 24) * states**2 * bool(observations.inputs.design.slopes)


@dataclass(frozen=True)
class Laid:
    """The steps, with positions from the centre of their animal.

    The axis *data* has length 1. In a test of the sampler it can be that of the chains, each with its own.
    """

    origin: Tensor  # [data, tile, 2] from which the tile's float32 positions are measured
    columns: list[Tensor]  # per chunk, [7, data, tile, n] float32 as `log_density` takes them
    products: list[Tensor]  # per chunk, [data, tile, n, product]; 0 unless the step is whole
    loose: Tensor  # [4, data, loose] displacements and positions
    loose_columns: Tensor  # the same as in `columns`


class Batch(Padded):
    def __init__(
        self,
        observations: Observations,
        model: Spec,
        chains: int,
        device: torch.device,
        *,
        slices: bool = False,
        shards: Shards | None = None,
        memory_budget: int | None = None,
        block: int = BLOCK,
    ) -> None:
        super().__init__(
            observations,
            chains,
            model.states,
            device,
            block=block_length(observations, block),
            step_bytes=chunk_bytes_per_step(model, observations),
            memory_budget=memory_budget,
            slices=slices,
            shards=shards or Shards(),
        )
        self.model, blocks = model, self.blocks
        centre, reach = model.attractor_prior(observations)
        self.centre, self.reach = self.tensor(centre), self.tensor(reach[:, None])  # [animal, 2 or 1]
        self.others = self.tensor(other_states(model.states))
        self.pairs, self.table = self.tensor(PAIRS), self.tensor(TABLE).reshape(6, -1)
        self.all_animals = self.shards.total(self.tensor(np.array(float(self.animals))))

        laid_out = [blocks.steps_at(chunk) for chunk in range(len(blocks.animal))]
        step, padding = (torch.stack(parts).flatten(2) for parts in zip(*laid_out, strict=True))
        self.step_at = step  # [chunk, tile, n]
        self.tile_animal = blocks.animal.flatten()
        seen = observations.seen
        loose = seen & np.isnan(observations.bearings)
        self.seen, self.whole = (self.tensor(kind)[step] & ~padding for kind in (seen, seen & ~loose))
        self.padding = padding
        self.loose_step = self.tensor(np.flatnonzero(loose))
        self.loose_place = blocks.place[self.loose_step]
        self.loose_tile = self.loose_place // step.shape[-1]
        self.loose_animal = self.step_animal[self.loose_step]
        self.laid = self.lay_out(self._observed_steps())

        self.covariates = Covariates.of(observations, step, padding)
        self.switch_pairs, own = Pairs.of(model.states - 1, device), self.covariates.pairs
        cells = self.switch_pairs.square[:, None, :, None] * len(own.first) + own.square[:, None]
        self.curvature_cells = cells.flatten()  # [switch, own, switch, own] among [their pair, their pair]
        recorded, self.streams = observations.recorded, observations.inputs.streams
        self.known = self.tensor(recorded.known[None].copy())  # [data, step]
        # [data, step, stream * feature]
        self.features = (
            self.tensor(features_of(self.streams, recorded.streams)[None]) if self.streams else None
        )

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, device=self.device)

    def by_chunk(self, per_place: Tensor) -> tuple[Tensor, ...]:
        """[..., place] -> for each chunk, [..., tile, n]"""
        return per_place.unflatten(-1, self.step_at.shape).unbind(-3)

    def by_animal(self, per_tile: Tensor, axis: int) -> Tensor:
        """Sums along the axis of all the chunks' tiles."""
        shape = (*per_tile.shape[:axis], self.animals, *per_tile.shape[axis + 1 :])
        return per_tile.new_zeros(shape).index_add_(axis, self.tile_animal, per_tile)

    def lay_out(self, steps: Tensor) -> Laid:
        """From finite ``steps`` [7, data, step] as `log_density` takes them."""
        steps = torch.cat([steps[:2], steps[2:4] - self.centre[self.step_animal].T[:, None], steps[4:]])
        origin = at_steps(steps[2:4], self.step_at[..., 0].flatten())
        columns, products = [], []
        for step, whole in zip(self.step_at, self.whole, strict=True):
            own = at_steps(steps, step)
            products.append(own.new_empty(*own.shape[1:], PRODUCTS))
            torch.mul(products_of(own, self.pairs), whole[..., None], out=products[-1])
            own[2:4] -= own[2:4, ..., :1].clone()
            columns.append(own.float())
        loose = steps[:4, :, self.loose_step]
        near = torch.cat([loose[:2], loose[2:] - origin[..., self.loose_tile]])
        return Laid(origin.movedim(0, -1), columns, products, loose, near.float())

    def _observed_steps(self) -> Tensor:
        """What is not known is never used, and stands at 0 or at the last fix."""
        observations = self.observations
        fixes = pd.DataFrame(observations.fixes).ffill().bfill().to_numpy()[observations.step_point]
        parts = (observations.displacements.T, fixes.T, observations.bearings)
        return describe_steps(*(self.tensor(np.nan_to_num(part))[..., None, :] for part in parts))
