"""Missing fixes, predicted by a particle filter across each gap.

The fit has no term for a step with a missing end, so its states in a gap know nothing of how far the animal
went. Each particle takes one draw's parameters and its state before the gap, and then makes states and steps
of its own. It is weighed by the step that closes the gap and by the one after, whose bearing that is. Gaps
are filled apart from each other.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.special import logsumexp, softmax

from torchstap._model.law import Law, log_density
from torchstap._model.observations import Observations

# For the steps [gap] that start some gaps: the laws [gap, draw, state], and the state [gap, draw] before.
Tables = Callable[[np.ndarray], tuple[Law, np.ndarray]]
# [gap, draw, state, state] the transitions into some steps [gap], times the evidence of their streams and
# labels.
Rows = Callable[[np.ndarray], np.ndarray]

_PARTICLES_A_DRAW, _FEWEST_PARTICLES = 8, 512
_MOST_TIMES = 4  # as many, for a gap of more fixes
_AT_ONCE = 100_000  # gaps times particles
_NEAR_THE_END = 0.25  # the share of the fixes that are proposed around the gap's end, and not by a step


def fill(
    observations: Observations, tables: Tables, rows: Rows, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """[draw, missing, 2]"""
    missing, fewest = observations.missing, max(_PARTICLES_A_DRAW * draws, _FEWEST_PARTICLES)
    first = np.flatnonzero(np.diff(missing, prepend=-2) > 1)
    sizes, step = (
        np.diff(first, append=len(missing)),
        np.searchsorted(observations.step_point, missing[first] - 1),
    )
    places = np.empty((draws, len(missing), 2))
    for size in np.unique(sizes) if draws else ():
        alike, particles = np.flatnonzero(sizes == size), fewest * min(size, _MOST_TIMES)
        for some in np.array_split(alike, min(-(-len(alike) * particles // _AT_ONCE), len(alike))):
            fixes, weights = _cross(observations, step[some], size, particles, *tables(step[some]), rows, rng)
            chosen = rng.permuted(_resampled(weights, draws, rng), axis=1)
            places[:, first[some, None] + np.arange(size)] = fixes[np.arange(len(some)), chosen.T]
    return places


def _cross(
    observations: Observations,
    step: np.ndarray,
    size: int,
    particles: int,
    law: Law,
    before: np.ndarray,
    rows: Rows,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """[gap, particle, size, 2] fixes and [gap, particle] their log-weights, for gaps of one ``size``."""
    gap, shape, point = np.arange(len(step))[:, None], (len(step), particles), observations.step_point[step]
    start, end = observations.fixes[point, None], observations.fixes[point + size + 1, None]
    draw = np.broadcast_to(np.arange(particles) % before.shape[1], shape)
    chances, bearing = rows(step)[gap, draw, before[gap, draw]], observations.bearings[step, None]
    bearing = np.where(np.isnan(bearing), rng.uniform(-np.pi, np.pi, shape), bearing)
    scatter, drift = law.trace.mean(1)[:, None] / 2, np.square(law.drift).sum(-1).mean(1)[:, None] / 2
    fixes, weights = np.broadcast_to(start[:, :, None], (*shape, 1, 2)), np.zeros(shape)
    for left in range(size, 0, -1):
        here, variance = fixes[:, :, -1], left * scatter + left**1.5 * drift  # roughly, of what is left to go
        running = chances.cumsum(-1)
        state = (running[..., :-1] <= rng.random((*shape, 1)) * running[..., -1:]).sum(-1)
        there, ratio, nearness = _propose(law[gap, draw, state], here, bearing, end, variance, rng)
        fixes, weights = (
            np.concatenate([fixes, there[:, :, None]], 2),
            weights + ratio + np.log(running[..., -1]),
        )
        bearing, chances = _bearing(here, there), rows(step + size - left + 1)[gap, draw, state]
        if left > 1:  # favour those that can still get there, and take the favour back afterwards
            kept = gap, _resampled(weights + nearness, particles, rng)
            fixes, bearing, chances, draw = fixes[kept], bearing[kept], chances[kept], draw[kept]
            weights = -nearness[kept]

    each, here, end = law[gap, draw], fixes[:, :, -1, None], end[:, None]
    with np.errstate(divide="ignore"):
        closing = np.log(chances) + _log_density(each, here, end, bearing[..., None])
    onwards = _step_after(observations, step + size)[:, None, None]
    after = _log_density(each, end, end + np.nan_to_num(onwards), _bearing(here, end))
    following = rows((step + size + 1) % observations.steps)[gap, draw]
    after = logsumexp(after, -1, np.einsum("gpk,gpkl->gpl", softmax(closing, -1), following))
    return fixes[:, :, 1:], weights + logsumexp(closing, -1) + after * ~np.isnan(onwards[..., 0, 0])


def _propose(
    law: Law,
    here: np.ndarray,
    bearing: np.ndarray,
    end: np.ndarray,
    variance: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The next fixes, the log of their density over the proposal's, and their `_log_nearness` to the end."""
    shape = bearing.shape
    stepped = here + np.stack(law.sample(here, bearing, rng), -1)
    own = np.take_along_axis(variance[:, 0], rng.integers(variance.shape[-1], size=shape), 1)
    near = end + np.sqrt(own / rng.exponential(size=shape))[..., None] * rng.normal(size=(*shape, 2))
    there = np.where(rng.random((*shape, 1)) < _NEAR_THE_END, near, stepped)
    density, nearness = _log_density(law, here, there, bearing), _log_nearness(there - end, variance)
    proposal = np.logaddexp(density + np.log1p(-_NEAR_THE_END), nearness + np.log(_NEAR_THE_END))
    return there, density - proposal, nearness


def _step_after(observations: Observations, step: np.ndarray) -> np.ndarray:
    """[..., 2] its displacement; NaN if it is not seen, or if the segment ends."""
    following = (step + 1) % observations.steps
    return np.where(
        observations.starts_segment[following, None], np.nan, observations.displacements[following]
    )


def _bearing(here: np.ndarray, there: np.ndarray) -> np.ndarray:
    return np.arctan2(there[..., 1] - here[..., 1], there[..., 0] - here[..., 0])


def _log_density(law: Law, here: np.ndarray, there: np.ndarray, bearing: np.ndarray) -> np.ndarray:
    steps = (
        *np.moveaxis(there - here, -1, 0),
        *np.moveaxis(here, -1, 0),
        bearing,
        np.cos(bearing),
        np.sin(bearing),
    )
    return log_density([torch.tensor(part) for part in steps], law.on(torch.device("cpu")).terms()).numpy()


def _log_nearness(offset: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The log-density of an even mixture of round Student laws with df 2, one for each state."""
    squares = np.square(offset).sum(-1, keepdims=True)
    return np.log((2 / np.pi * variance / (2 * variance + squares) ** 2).mean(-1))


def _resampled(log_weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """[gap, count] particles, by systematic resampling."""
    gaps, particles = log_weights.shape
    gap, running = np.arange(gaps)[:, None], softmax(log_weights, -1).cumsum(-1)
    levels = (np.arange(count) + rng.random((gaps, 1))) / count
    return (np.searchsorted((running + 2 * gap).ravel(), levels + 2 * gap) - gap * particles).clip(
        max=particles - 1
    )
