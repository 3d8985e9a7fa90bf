"""Each slot's likelihood as a function of its parameters, at a cost that ignores its number of steps."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchstap._model.density import LOG_TWO_PI
from torchstap._model.spec import COLUMNS
from torchstap._sampler.batch import Batch
from torchstap._sampler.state import State, values_of
from torchstap.distributions._inverse_wishart import determinant


@dataclass(frozen=True)
class Likelihood:
    """The steps of every slot, and the parameter values at which they are looked at."""

    counts: Tensor  # [chain, animal, slot]
    moments: Tensor  # [chain, animal, slot, node, pair]
    values: Tensor  # [chain, animal, slot, 9]
    gram: Tensor  # [chain, animal, slot, 3, 6, 6] `MomentPlan.gram` at these values' rho

    @classmethod
    def of(cls, batch: Batch, state: State, order: Tensor, values: Tensor | None = None) -> "Likelihood":
        """At the state's own values, unless others are given."""
        moments = batch.moments.gather(state.steps, order, state.path.counts, batch.kernel)
        values = values_of(batch, state.atoms, state.labels) if values is None else values
        return cls(state.path.counts, moments, values, batch.moments.gram(moments, values[..., 8]))

    def at(self, batch: Batch, values: Tensor) -> "Likelihood":
        """At any other values."""
        return replace(self, values=values, gram=batch.moments.gram(self.moments, values[..., 8]))

    def having(self, parameter: str, value: Tensor) -> "Likelihood":
        """At another value of one parameter, which is not rho."""
        return replace(self, values=with_parameter(self.values, parameter, value))

    def where(self, accepted: Tensor, other: "Likelihood") -> "Likelihood":
        """``other`` in the slots that are ``accepted``."""
        values = torch.where(accepted[..., None], other.values, self.values)
        return replace(
            self, values=values, gram=torch.where(accepted[..., None, None, None], other.gram, self.gram)
        )

    @cached_property
    def pull(self) -> Tensor:
        """[..., 1]"""
        return (1 - self.values[..., 8:]) * self.values[..., 7:8]

    @cached_property
    def slopes(self) -> Tensor:
        """[..., 6] (1, pull, pull * mu, drift), in which the residual is linear."""
        pull, drift = self.pull, self.values[..., 8:] * self.values[..., 2:4]
        return torch.cat([torch.ones_like(pull), pull, pull * self.values[..., :2], drift], -1)

    @cached_property
    def sigma_features(self) -> Tensor:
        return sigma_features(self.values[..., COLUMNS["sigma"]])

    @cached_property
    def form(self) -> Tensor:
        """[..., 6, 6] minus twice the log-likelihood, as a quadratic form in the slopes."""
        weights = self.sigma_features[..., :3, None, None] * -2
        return (weights * self.gram).sum(-3)

    @cached_property
    def scatter(self) -> Tensor:
        """[..., 4] the turned residuals' scatter (xx, xy, yy), and their number."""
        products = self.slopes[..., None, :, None] * self.slopes[..., None, None, :]
        return torch.cat([(self.gram * products).sum((-1, -2)), self.counts[..., None]], -1)

    @cached_property
    def log_likelihood(self) -> Tensor:
        """[chain, animal, slot]"""
        return (self.scatter * self.sigma_features).sum(-1).add(self.counts, alpha=-LOG_TWO_PI)

    def tau_direction(self) -> Tensor:
        """[..., 6] the slopes' derivative in tau."""
        weight = 1 - self.values[..., 8:]
        return torch.nn.functional.pad(torch.cat([weight, weight * self.values[..., :2]], -1), (1, 2))


def sigma_features(sigma: Tensor) -> Tensor:
    """[..., 4] what multiplies the scatter and the number of steps in the log-likelihood."""
    xx, xy, yy = sigma.unbind(-1)
    size = determinant(sigma)
    half = -0.5 / size
    return torch.stack([yy * half, xy / size, xx * half, size.log() * -0.5], -1)


def with_parameter(values: Tensor, parameter: str, value: Tensor) -> Tensor:
    """A copy of [..., 9] values with one parameter replaced."""
    values = values.clone()
    values[..., COLUMNS[parameter]] = value
    return values
