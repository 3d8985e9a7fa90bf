"""Climbing from some parameters to the nearest mode."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchstap._fixed.density import LogDensity
from torchstap._fixed.parameters import Parameters
from torchstap._fixed.warmup.attractors import with_best_attractors
from torchstap._fixed.warmup.information import Information, coordinates_from
from torchstap._fixed.warmup.starts import with_typical_animals
from torchstap._hmc.metric import Metric
from torchstap._hmc.optimizer import maximize
from torchstap._hmc.space import Point

COMMON = ("pull", "drift", "log_sd", "slope", "frame", "df", "reach", "odds", "spread", "streams")
_TOLERANCE = 0.02  # in log density


@dataclass(frozen=True)
class Climbed:
    parameters: Parameters
    log_evidence: Tensor  # [start] the mass near each by Laplace's approximation, up to a constant
    shares: Tensor  # [start, state] of the steps


def climb(density: LogDensity, parameters: Parameters, rings: Sequence[Tensor], iterations: int) -> Climbed:
    """Each start in coordinates of its own, which are fitted to where it stands."""
    information, space = Information.at(density, parameters, rings), density.space
    coordinates, curvature = coordinates_from(density, information)
    at_start, position = (
        density.given(coordinates, parameters.frame, rings),
        density.position(coordinates, parameters),
    )
    log_density, gradient = space.total(*at_start(position)[:2])
    # Far from its mode a positive value's density is no parabola, so its first step is kept below 1.
    cautious = curvature.clone()
    density.split(cautious).positive.add_(density.split(gradient).positive.abs())
    metric = Metric(position, cautious.rsqrt())
    start = Point(torch.zeros_like(position), log_density, gradient * metric.scale)
    top = maximize(space, metric.target(space, at_start), start, iterations, _TOLERANCE)
    found, _ = density.constrain(coordinates, metric.position(space, top.position), parameters.frame)
    volume = coordinates.units.log().sum((1, 2)) - space.dot(curvature.log(), torch.ones_like(curvature)) / 2
    log_evidence = (top.log_density + volume).nan_to_num(nan=-torch.inf, neginf=-torch.inf)
    return Climbed(found, log_evidence, information.steps / information.steps.sum(1, True))


def draw_animals(density: LogDensity, common: dict[str, Tensor]) -> Parameters:
    """All that is each animal's own, drawn from a normal about its mode given the ``common`` parameters."""
    space, rings = density.space, density.likelihood.ring_features(density.likelihood.random_rings(1))
    parameters = with_best_attractors(density, with_typical_animals(density, **common), rings)
    for last in (False, True):
        information = Information.at(density, parameters, rings)
        coordinates, curvature = coordinates_from(density, information)
        scale = curvature.rsqrt()
        scale[:, : space.common] = 0
        metric = Metric(density.position(coordinates, parameters), scale)
        target = metric.target(space, density.given(coordinates, parameters.frame, rings))
        top = maximize(space, target, target(torch.zeros_like(scale)), 6, _TOLERANCE).position
        position = metric.position(space, top + space.normal_like(top) if last else top)
        parameters, _ = density.constrain(coordinates, position, parameters.frame)
    return parameters
