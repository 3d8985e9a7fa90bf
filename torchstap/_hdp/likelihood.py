"""Each slot's likelihood as a function of its parameters, at a cost that ignores its number of steps."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchstap._hdp.batch import Batch
from torchstap._hdp.parameters import COLUMNS
from torchstap._hdp.state import State, values_of
from torchstap._model.law import LOG_TWO_PI
from torchstap.distributions._inverse_wishart import determinant

_UNCHANGED_BY = {
    "mu": ("pull", "sigma_features", "form"),
    "eta": ("pull", "sigma_features", "form"),
    "tau": ("sigma_features", "form"),
    "sigma": ("pull", "slopes", "scatter"),
    "rho": ("sigma_features",),
}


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

    def at_rho(self, batch: Batch, rho: Tensor) -> "Likelihood":
        """At another rho [..., 1]."""
        return self.at(batch, with_parameter(self.values, "rho", rho))._inheriting(self, "rho")

    def having(self, parameter: str, value: Tensor) -> "Likelihood":
        """At another value of one parameter, which is not rho."""
        values = with_parameter(self.values, parameter, value)
        return replace(self, values=values)._inheriting(self, parameter)

    def where(self, accepted: Tensor, other: "Likelihood") -> "Likelihood":
        """``other`` in the slots that are ``accepted``."""
        values = torch.where(accepted[..., None], other.values, self.values)
        return replace(
            self, values=values, gram=torch.where(accepted[..., None, None, None], other.gram, self.gram)
        )

    def beside(self, other: "Likelihood") -> "Likelihood":
        """Both along a new first axis, so that one pass of operations serves them."""
        values, gram = torch.stack([self.values, other.values]), torch.stack([self.gram, other.gram])
        return Likelihood(self.counts.expand(2, -1, -1, -1), self.moments, values, gram)

    def _inheriting(self, other: "Likelihood", changed: str) -> "Likelihood":
        """With what ``other`` has worked out and the ``changed`` parameter does not enter."""
        vars(self).update({name: vars(other)[name] for name in _UNCHANGED_BY[changed] if name in vars(other)})
        return self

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
    minus_twice = size * -2
    return torch.stack([yy / minus_twice, xy / size, xx / minus_twice, torch.xlogy(-0.5, size)], -1)


def with_parameter(values: Tensor, parameter: str, value: Tensor) -> Tensor:
    """A copy of [..., 9] values with one parameter replaced."""
    own = COLUMNS[parameter]
    return torch.cat(
        [values[..., : own.start], value.expand_as(values[..., own]), values[..., own.stop :]], -1
    )
