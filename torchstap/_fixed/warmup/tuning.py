"""Fitting the sampler to a mode, and then to the chains' own draws."""

from dataclasses import replace

import torch
from torch import Tensor

from torchstap._fixed.density import LogDensity
from torchstap._fixed.moves import Chains, Tuning, chains_at
from torchstap._fixed.parameters import Parameters
from torchstap._fixed.warmup.climbing import climb
from torchstap._fixed.warmup.information import Information, compare_frames, coordinates_from
from torchstap._hmc.adaptation import StepSize, pooled, refitted, with_curvature
from torchstap._hmc.metric import Metric
from torchstap._hmc.optimizer import maximize

FEWEST_SWEEPS = 4  # from which anything is learned
_IN_DOUBT, _SUREST = 6.0, 4.0  # log-odds of a frame: below which every sweep flips, and the most that it proposes
_SELDOM = 16  # sweeps between flips otherwise
_FIRST_STEP_SIZE = 0.6
_DIRECTIONS_AT_ONCE = 20_000  # times animals and states


def tuning_for(density: LogDensity, parameters: Parameters, rings: Tensor, pools: int) -> Tuning:
    """About the mean of each pool's ``parameters``, with the Hessian there."""
    space, features = density.space, density.likelihood.ring_features(rings)
    changes, odds = compare_frames(density, parameters, features)
    information = Information.at(density, parameters, features)
    coordinates, scale = coordinates_from(density, information, pools, pooled(changes[1] - changes[0], pools))
    metric = Metric(pooled(density.join(density.unconstrain(coordinates, parameters)), pools), scale)
    at_centre = density(coordinates, parameters.frame[:pools], density.likelihood.ring_features(rings[:pools]))
    (animals,) = density.shards.count(rings.device, density.animals)
    batch = pools if pools > 1 else max(1, _DIRECTIONS_AT_ONCE // (animals * density.model.states))
    metric = with_curvature(space, at_centre, metric, batch)
    step_size = StepSize.of(scale.new_full((pools,), _FIRST_STEP_SIZE))
    odds = pooled(odds, pools).nan_to_num(0)
    period = 1 if (odds.abs() < _IN_DOUBT).any() else _SELDOM
    return Tuning(coordinates, metric, step_size, odds.clamp(-_SUREST, _SUREST), period)


def chains_about(density: LogDensity, modes: Parameters, chains: int) -> Chains:
    """Chains drawn from the normal approximations at the ``modes``, which they take in turn."""
    if len(modes.pull) > 1:
        modes = modes[torch.arange(chains) % len(modes.pull)]
    pools, space = len(modes.pull), density.space
    rings = density.likelihood.random_rings(1)
    tuning = tuning_for(density, modes, rings.expand(pools, -1), pools)
    at_mode = density(tuning.coordinates, modes.frame, density.likelihood.ring_features(rings))
    target = tuning.metric.target(space, at_mode)
    top = maximize(space, target, target(torch.zeros_like(tuning.metric.centre)), 20, 0.05)
    tuning = replace(tuning, metric=tuning.metric.centred_at(space, top.position))
    position = space.normal_like(top.position.expand(chains, -1))
    return chains_at(density, tuning, position, modes.frame.expand(chains, -1), rings.repeat(chains, 1))


def chains_anew(density: LogDensity, chains: Chains) -> Chains:
    """About the modes that are nearest to these chains."""
    parameters = chains.parameters[: len(chains.tuning.metric.centre)]
    rings = density.likelihood.ring_features(chains.rings[:1])
    for iterations in (5, 10, 30):
        parameters = climb(density, parameters, rings, iterations).parameters
    return chains_about(density, parameters, len(chains.rings))


def retuned(density: LogDensity, chains: Chains) -> Chains:
    """The same chains, under a tuning that is made where they are."""
    parameters, space = chains.parameters, density.space
    tuning = tuning_for(density, parameters, chains.rings, len(chains.tuning.metric.centre))
    position = tuning.metric.whitened(space, density.join(density.unconstrain(tuning.coordinates, parameters)))
    return chains_at(density, tuning, position, parameters.frame, chains.rings, chains.paths)


def with_moments(density: LogDensity, chains: Chains, moments: Tensor) -> Chains:
    metric, position = refitted(density.space, chains.tuning.metric, chains.point, moments)
    tuning = replace(chains.tuning, metric=metric)
    return chains_at(density, tuning, position, chains.parameters.frame, chains.rings, chains.paths)
