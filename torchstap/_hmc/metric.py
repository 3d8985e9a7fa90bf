"""The affine map from whitened coordinates to a model's, which takes the place of a mass matrix."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchstap._hmc.space import Point, Space, Target

# At the model's positions: this shard's part of the log density and its gradient, and any extra.
Density = Callable[[Tensor], tuple[Tensor, Tensor, Any]]


@dataclass(frozen=True)
class Arrow:
    """A square root of a covariance under which the groups are independent given the common coordinates.

    Its size grows with the number of groups, and not with its square. Vectors multiply it from the left.
    """

    common: Tensor  # [pool, common, coordinate] what a common coordinate does to all coordinates
    own: Tensor  # [pool, group, own, own] what a group's do to themselves

    def times(self, space: Space, whitened: Tensor) -> Tensor:
        common, own = space.split(whitened.view(len(self.own), -1, whitened.shape[-1]))
        product = common @ self.common
        space.split(product)[1].add_((own.transpose(1, 2) @ self.own).transpose(1, 2))
        return product.flatten(0, 1)

    def transpose_times(self, space: Space, vector: Tensor) -> Tensor:
        vector = vector.view(len(self.own), -1, vector.shape[-1])
        own = (space.split(vector)[1].transpose(1, 2) @ self.own.mT).transpose(1, 2)
        return space.join(vector @ self.common.mT, own).flatten(0, 1)

    def stretched(self, space: Space, factor: Tensor) -> "Arrow":
        """With each whitened coordinate counting ``factor`` [pool, coordinate] times as much."""
        common, own = space.split(factor)
        return Arrow(self.common * common[..., None], self.own * own[..., None])


@dataclass(frozen=True)
class Metric:
    """model's position = centre + scale * (whitened position @ arrow)

    The axis *pool* has length 1 if all chains have one metric, and is otherwise that of the chains.
    """

    centre: Tensor  # [pool, coordinate]
    scale: Tensor  # [pool, coordinate]
    arrow: Arrow | None = None  # the identity

    def position(self, space: Space, whitened: Tensor) -> Tensor:
        offset = whitened if self.arrow is None else self.arrow.times(space, whitened)
        return self.centre.addcmul(self.scale, offset)

    def target(self, space: Space, density: Density) -> Target:
        """The density of the whitened coordinates, summed over the shards."""

        def whitened_target(whitened: Tensor) -> Point:
            log_density, gradient, extra = density(self.position(space, whitened))
            gradient = gradient * self.scale
            if self.arrow is not None:
                gradient = self.arrow.transpose_times(space, gradient)
            return Point(whitened, *space.total(log_density, gradient), extra)

        return whitened_target

    def centred_at(self, space: Space, whitened: Tensor) -> "Metric":
        """With its origin moved to ``whitened`` [pool, coordinate]."""
        return replace(self, centre=self.position(space, whitened))
