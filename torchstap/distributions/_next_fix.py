"""What the distributions of an animal's next fix have in common."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from typing import Any, ClassVar, Self

import torch
from pyro.distributions import TorchDistribution, constraints
from pyro.poutine.runtime import get_plates
from torch import Tensor

from torchstap._base.errors import InputError
from torchstap._model.law import Law, log_density


class NextFix(TorchDistribution):
    """A `Law` as a Pyro distribution. Its arguments are those of ``arg_constraints``, in their order."""

    arg_constraints: ClassVar[dict[str, Any]]  # type: ignore[misc]
    support = constraints.real_vector
    has_rsample = True
    position: Tensor
    bearing: Tensor
    sigma: Tensor

    def __init__(self, *arguments: object, validate_args: bool | None) -> None:
        tensors, batch_shape = _broadcast(type(self).__name__, self._event_shapes(), arguments)
        for name, tensor in zip(self.arg_constraints, tensors, strict=True):
            setattr(self, name, tensor)
        given = self.position, self.bearing
        self.position, self.bearing = map(_known, given)  # which is all that needs to be valid
        super().__init__(batch_shape, torch.Size([2]), validate_args=validate_args)
        self.position, self.bearing = given

    def expand(self, batch_shape: Sequence[int], _instance: Self | None = None) -> Self:
        new = self.__new__(type(self)) if _instance is None else _instance
        for name, event in self._event_shapes().items():
            setattr(new, name, getattr(self, name).expand((*batch_shape, *event)))
        super(NextFix, new).__init__(torch.Size(batch_shape), self.event_shape, validate_args=False)
        new._validate_args = self._validate_args
        return new

    @property
    def mean(self) -> Tensor:
        return self.position + torch.stack(self._law().location(self.position, self.bearing), -1)

    @property
    def covariance_matrix(self) -> Tensor:
        xx, xy, yy = self._law().scatter(self._wrapped_bearing())
        return torch.stack([xx, xy, xy, yy], -1).unflatten(-1, (2, 2))

    @property
    def variance(self) -> Tensor:
        return self.covariance_matrix.diagonal(dim1=-2, dim2=-1)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        step = self._law().step(self.position, self._wrapped_bearing(), self._noise(sample_shape).unbind(-1))
        return self.position + torch.stack(step, -1)

    def log_prob(self, value: Tensor) -> Tensor:
        """NaN where the value, the position or the bearing is. Under a mask, gradients stay finite."""
        if self._validate_args:
            self._validate_sample(_known(value))
        step = value - self.position
        missing = step.isnan().any(-1) | self.bearing.isnan()
        terms = self._law().terms(origin=_known(self.position))
        bearing = _known(self._wrapped_bearing())
        origin = torch.zeros_like(bearing)
        columns = (*_known(step).unbind(-1), origin, origin, bearing, bearing.cos(), bearing.sin())
        return torch.where(missing, math.nan, log_density(columns, terms))

    def _law(self) -> Law:
        raise NotImplementedError

    def _noise(self, sample_shape: Sequence[int]) -> Tensor:
        shape = (*sample_shape, *self.batch_shape, 2)
        return torch.randn(shape, dtype=self.position.dtype, device=self.position.device)

    def _entries(self) -> Tensor:
        xx, xy, yx, yy = self.sigma.flatten(-2).unbind(-1)
        return torch.stack([xx, (xy + yx) / 2, yy], -1)  # reading both keeps the gradient symmetric

    def _event_shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: (2,) * constraint.event_dim for name, constraint in self.arg_constraints.items()}

    def _wrapped_bearing(self) -> Tensor:
        inside = (self.bearing >= -math.pi) & (self.bearing < math.pi)
        return torch.where(inside, self.bearing, (self.bearing + math.pi).remainder(2 * math.pi) - math.pi)


def _known(values: Tensor) -> Tensor:
    return torch.where(values.isnan(), 0, values)


def _broadcast(
    kind: str, shapes: dict[str, tuple[int, ...]], arguments: Sequence[object]
) -> tuple[list[Tensor], torch.Size]:
    """The arguments as tensors of one floating type and one batch shape, with that shape."""
    given = [argument for argument in arguments if isinstance(argument, Tensor)]
    floats = [tensor.dtype for tensor in given if tensor.is_floating_point()] or [torch.get_default_dtype()]
    dtype, device = reduce(torch.promote_types, floats), given[0].device if given else None
    tensors = [
        argument.to(dtype)
        if isinstance(argument, Tensor)
        else torch.as_tensor(argument, dtype=dtype, device=device)
        for argument in arguments
    ]
    batches = {}
    for (name, event), tensor in zip(shapes.items(), tensors, strict=True):
        batches[name] = tuple(tensor.shape[: tensor.dim() - len(event)])
        if tensor.shape != (*batches[name], *event):
            raise InputError(
                f"The shape of {kind}'s {name} must end in {event}, but it is {tuple(tensor.shape)}."
            )
    for meant in (list(batches.values()), [_lined_up(batches[name], name, shapes[name]) for name in shapes]):
        with suppress(RuntimeError):
            shape, parts = torch.broadcast_shapes(*meant), zip(tensors, meant, shapes.values(), strict=True)
            return [
                one.reshape((*batch, *event)).expand((*shape, *event)) for one, batch, event in parts
            ], shape
    raise InputError(f"The batch shapes of {kind}'s arguments do not broadcast: {batches}.")


def _lined_up(batch: tuple[int, ...], name: str, event: tuple[int, ...]) -> tuple[int, ...]:
    """Pyro's `Predictive` takes a latent's own axes for plates, which leaves its draws too far right."""
    for plate in get_plates() if event and name != "position" else ():
        if plate.name == "_num_predictive_samples" and batch[:1] == (plate.size,) == (math.prod(batch),):
            return (plate.size, *[1] * (-(plate.dim or 0) - 1))
    return batch
