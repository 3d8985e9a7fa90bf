"""The STAP distribution of an animal's next fix."""

import math
from collections.abc import Sequence
from functools import reduce

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from torchstap._base.errors import InputError
from torchstap._model.law import LOG_TWO_PI, Law, log_density

_EVENT_SHAPES = {
    "position": (2,),
    "bearing": (),
    "mu": (2,),
    "eta": (2,),
    "sigma": (2, 2),
    "tau": (),
    "rho": (),
}


class STAP(TorchDistribution):
    """Where an animal at ``position`` goes next, when its last step had the direction ``bearing``.

    With R(a) the rotation by the angle a, the next fix is normal with

        mean        position + (1 - rho) tau (mu - position) + rho R(bearing) eta
        covariance  R(rho bearing) sigma R(rho bearing)'

    so ``rho = 0`` is a walk drawn towards a place and ``rho = 1`` a correlated random walk. The leading
    axes of all arguments broadcast to the batch shape; the event shape is ``(2,)``. Samples are
    reparameterised, and ``log_prob`` is differentiable in every argument.

    :param position: ``[..., 2]`` the present fix.
    :param bearing: ``[...]`` radians anticlockwise from the x axis, wrapped into [-pi, pi).
    :param mu: ``[..., 2]`` the attractor.
    :param eta: ``[..., 2]`` the expected step at ``rho = 1``, ahead and to the left.
    :param sigma: ``[..., 2, 2]`` the covariance before it is turned.
    :param tau: ``[...]`` the share of the way to ``mu`` that a step covers at ``rho = 0``, from 0 to 1.
    :param rho: ``[...]`` the weight of the bearing against the attractor, from 0 to 1.
    """

    arg_constraints = {  # noqa: RUF012
        "position": constraints.real_vector,
        "bearing": constraints.real,
        "mu": constraints.real_vector,
        "eta": constraints.real_vector,
        "sigma": constraints.positive_definite,
        "tau": constraints.unit_interval,
        "rho": constraints.unit_interval,
    }
    support = constraints.real_vector
    has_rsample = True

    def __init__(
        self,
        position: Tensor | Sequence[float],
        bearing: Tensor | float,
        mu: Tensor | Sequence[float],
        eta: Tensor | Sequence[float],
        sigma: Tensor | Sequence[Sequence[float]],
        tau: Tensor | float,
        rho: Tensor | float,
        validate_args: bool | None = None,
    ) -> None:
        tensors, batch_shape = _broadcast([position, bearing, mu, eta, sigma, tau, rho])
        self.position, self.bearing, self.mu, self.eta, self.sigma, self.tau, self.rho = tensors
        super().__init__(batch_shape, torch.Size([2]), validate_args=validate_args)

    def expand(self, batch_shape: Sequence[int], _instance: "STAP | None" = None) -> "STAP":
        new = self._get_checked_instance(STAP, _instance)
        for name, event in _EVENT_SHAPES.items():
            setattr(new, name, getattr(self, name).expand((*batch_shape, *event)))
        super(STAP, new).__init__(torch.Size(batch_shape), self.event_shape, validate_args=False)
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

    def entropy(self) -> Tensor:
        return 1 + LOG_TWO_PI + self._law().log_determinant / 2

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = (*sample_shape, *self.batch_shape, 2)
        noise = torch.randn(shape, dtype=self.mu.dtype, device=self.mu.device)
        step = self._law().step(self.position, self._wrapped_bearing(), noise.unbind(-1))
        return self.position + torch.stack(step, -1)

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        terms = self._law().terms(origin=self.position)
        bearing = self._wrapped_bearing()
        origin = torch.zeros_like(bearing)
        step = (value - self.position).unbind(-1)
        return log_density((*step, origin, origin, bearing, bearing.cos(), bearing.sin()), terms)

    def _law(self) -> Law:
        xx, xy, yx, yy = self.sigma.flatten(-2).unbind(-1)
        sigma = torch.stack([xx, (xy + yx) / 2, yy], -1)  # reading both keeps the gradient symmetric
        return Law.of_stap(self.mu, self.eta, sigma, self.tau, self.rho)

    def _wrapped_bearing(self) -> Tensor:
        inside = (self.bearing >= -math.pi) & (self.bearing < math.pi)
        return torch.where(inside, self.bearing, (self.bearing + math.pi).remainder(2 * math.pi) - math.pi)


def _broadcast(arguments: list[object]) -> tuple[list[Tensor], torch.Size]:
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
    for (name, event), tensor in zip(_EVENT_SHAPES.items(), tensors, strict=True):
        batches[name] = tuple(tensor.shape[: tensor.dim() - len(event)])
        if tensor.shape != (*batches[name], *event):
            raise InputError(
                f"The shape of STAP's {name} must end in {event}, but it is {tuple(tensor.shape)}."
            )
    try:
        shape = torch.broadcast_shapes(*batches.values())
    except RuntimeError:
        raise InputError(f"The batch shapes of STAP's arguments do not broadcast: {batches}.") from None
    events = _EVENT_SHAPES.values()
    return [tensor.expand((*shape, *event)) for tensor, event in zip(tensors, events, strict=True)], shape
