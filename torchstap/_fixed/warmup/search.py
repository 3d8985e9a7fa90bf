"""The search among many starts for the best mode, and its summary.

A *round* climbs from `STARTS` starts in one batch, on a sample of a large study, and drops the worse of them
as it goes. The best modes that are left are then climbed on all the steps. Rounds go on until the best mode
has been reached `TRUSTED` times.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchstap._base.nests import map_tensors, tensors_in, with_tensors
from torchstap._fixed.density import LogDensity
from torchstap._fixed.likelihood import Likelihood
from torchstap._fixed.parameters import Parameters
from torchstap._fixed.warmup.climbing import COMMON, Climbed, climb, fit_attractors, for_other_animals
from torchstap._fixed.warmup.information import with_better_frames
from torchstap._fixed.warmup.starts import random_starts
from torchstap._model.observations import Observations

STARTS, TRUSTED = 32, 3
RIVAL = 5.0  # in log evidence; a mode that is less far behind the best gets chains too

_SAMPLE = 6000  # steps, that the starts are run on
_ANIMAL_COST = 30  # in steps
_PIECE, _LABELLED_PIECES = 256, 4
_FINALISTS = 4
_SAME_LOG_SIZE, _SAME_SHARE = 0.25, 0.08  # by how much two starts' states may differ within one mode


def is_large(steps: int, animals: int) -> bool:
    """Whether the search takes a sample of a study."""
    return steps + _ANIMAL_COST * animals > _SAMPLE


def sample_of(observations: Observations, steps: int, animals: int) -> Observations:
    """Evenly spaced pieces of the tracks, if a whole study of these ``steps`` and ``animals`` is large."""
    seen = np.flatnonzero(observations.seen)
    if not is_large(steps, animals) or not len(seen):
        return observations
    every = math.ceil((steps + _ANIMAL_COST * animals) / _SAMPLE)
    within = (
        np.arange(observations.steps) - np.flatnonzero(observations.starts_segment)[observations.step_segment]
    )
    piece = np.cumsum(within % _PIECE == 0) - 1
    _, first, sizes = np.unique(piece[seen], return_index=True, return_counts=True)
    first, last = seen[first], seen[first + sizes - 1]
    chosen = np.arange(len(first)) % every == 0
    for name in range(len(observations.inputs.names)):  # however few are known, the sample must have some
        before = np.pad((observations.recorded.known == name).cumsum(), (1, 0))
        labels = before[last + 1] - before[first]
        most = np.argsort(-labels, kind="stable")[:_LABELLED_PIECES]
        chosen[most] |= labels[most] > 0
    first, last = first[chosen], last[chosen]
    points = last - first + 2
    point = np.arange(points.sum()) + np.repeat(
        observations.step_point[first] - (points.cumsum() - points), points
    )
    animal = np.unique(observations.step_animal[first], return_inverse=True)[1]
    step = np.searchsorted(observations.step_point, np.delete(point, points.cumsum() - 1))
    return Observations(
        observations.fixes[point], points, animal, observations.beside and observations.beside[step]
    )


@dataclass(frozen=True)
class Starts:
    """Where some starts ended."""

    behind: Tensor  # [start] the best one beside it then, in log evidence
    traits: Tensor  # [start, state, 3] the logs of the scatter and of the usual step, and the share of time

    @classmethod
    def of(cls, climbed: Climbed) -> "Starts":
        scatter, drift = climbed.parameters.scatter, climbed.parameters.drift
        traits = scatter.log(), (2 * scatter**2 + drift.square().sum(-1)).log() / 2, climbed.shares
        return cls(climbed.log_evidence.max() - climbed.log_evidence, torch.stack(traits, -1))

    def like(self, traits: Tensor) -> Tensor:
        """[start] whether each is in the mode with these ``traits`` [state, 3], however it numbers them."""
        gaps = (self.traits[:, :, None] - traits).abs()
        alike = (gaps[..., :2].amax(-1) < _SAME_LOG_SIZE) & (gaps[..., 2] < _SAME_SHARE)
        return alike.any(1).all(1) & alike.any(2).all(1)

    def distinct(self) -> list[int]:
        """The best start of each mode, from the best mode on."""
        firsts: list[int] = []
        taken = torch.zeros_like(self.behind, dtype=torch.bool)
        for start in self.behind.argsort(stable=True).tolist():
            if not taken[start]:
                firsts.append(start)
                taken |= self.like(self.traits[start])
        return firsts


def search(whole: LogDensity, rounds: int, memory_budget: int | None) -> tuple[Parameters, Tensor]:
    """The best mode and its rivals, after at most so many ``rounds``; and the search's `summary`."""
    observations, device = whole.likelihood.observations, whole.likelihood.device
    sizes = whole.shards.count(device, observations.steps, observations.animals)
    sample = whole
    if is_large(*sizes):
        sample = LogDensity(Likelihood(sample_of(observations, *sizes), whole.model, 1, device, memory_budget), whole.shards)
    rings = whole.likelihood.ring_features(whole.likelihood.random_rings(1))
    sample_rings = rings if sample is whole else sample.likelihood.ring_features(sample.likelihood.random_rings(1))
    ended: list[Starts] = []
    modes: list[Climbed] = []
    for _ in range(rounds):
        climbed = _round(sample, sample_rings, ended)
        finalists = _some(climbed, Starts.of(climbed).distinct()[:_FINALISTS])
        parameters = finalists.parameters
        if sample is not whole:
            parameters = for_other_animals(whole, {name: getattr(parameters, name) for name in COMMON}, rings)
            parameters = with_better_frames(whole, climb(whole, parameters, rings, 8).parameters, rings)
        final = climb(whole, parameters, rings, 30)
        modes.append((final, Starts.of(finalists).traits))
        best, on_sample = _joined(modes)
        order = Starts.of(best).distinct()
        starts = _joined(ended)
        reached = starts.like(on_sample[order[0]]) | starts.like(Starts.of(best).traits[order[0]])
        if DEBUG:
            print("sample", (finalists.log_evidence).numpy().round(1), "whole", final.log_evidence.numpy().round(1), int(reached.sum()))
        if reached.sum() >= TRUSTED:
            break
    found = _some(Starts.of(best), order)
    kept = [start for start, behind in zip(order, found.behind.tolist(), strict=True) if behind <= RIVAL]
    return best.parameters[kept], summary(starts, reached, found)

DEBUG = False

def _round(density: LogDensity, rings: list[Tensor], ended: list[Starts]) -> Climbed:
    parameters = random_starts(density, STARTS)
    for stage, (attractors, iterations, kept) in enumerate(SCHEDULE):
        parameters = fit_attractors(density, parameters, rings, attractors)
        if stage in (1, 3):
            parameters = with_better_frames(density, parameters, rings)
        climbed = climb(density, parameters, rings, iterations)
        order = climbed.log_evidence.argsort(descending=True, stable=True)
        if DEBUG:
            print(stage, (climbed.log_evidence[order] - climbed.log_evidence.max()).numpy().round(0).tolist(), float(climbed.log_evidence.max()))
        last = stage == len(SCHEDULE) - 1
        ended.append(_some(Starts.of(climbed), order[0 if last else kept :]))
        climbed = _some(climbed, order[:kept])
        parameters = climbed.parameters
    return climbed

SCHEDULE = [(0, 3, 32), (2, 6, 16), (2, 8, 8), (0, 15, 8)]


def summary(starts: Starts, reached: Tensor, modes: Starts) -> Tensor:
    """[3 + 2 state] how many starts there were and how many reached the best mode; then of the next best mode,
    how far behind it is (infinitely, if there is none), its scatters and its shares."""
    if len(modes.behind) > 1:
        behind, traits = modes.behind[1:2], modes.traits[1]
    else:
        behind, other = torch.where(reached, torch.inf, starts.behind).min(0, keepdim=True)
        traits = starts.traits[other[0]]
    scatter, _, share = traits.nan_to_num().unbind(-1)
    return torch.cat([behind.new_tensor([len(reached), reached.sum()]), behind, scatter.exp(), share])


def _some(nest, starts):
    return map_tensors(lambda tensor: tensor[starts], nest)


def _joined(nests):
    return with_tensors(nests[0], map(torch.cat, zip(*map(tensors_in, nests), strict=True)))
