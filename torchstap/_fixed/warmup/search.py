"""The search among many starts for the best mode, and its summary.

A *round* climbs from `STARTS` starts in one batch, on a sample of a large study, and drops the worse of them
as it goes. The best modes that are left are then climbed on all the steps. Rounds go on until the best mode
has been reached `TRUSTED` times.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchstap._base.nests import map_tensors, tensors_in, with_tensors
from torchstap._fixed.density import LogDensity
from torchstap._fixed.likelihood import Likelihood, Paths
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
_ENOUGH = 5  # times that the best mode is reached, to end the search
_SAME_LOG_SIZE, _SAME_SHARE = 0.25, 0.08  # by how much two starts' states may differ within one mode


class _Stage(NamedTuple):
    attractor_rounds: int
    frames: bool  # whether they are chosen anew
    iterations: int
    kept: int


# Attractors come late, since one that is fitted to the wrong steps holds them in its state.
_STAGES = (
    _Stage(0, False, 4, 32),
    _Stage(0, False, 7, 20),
    _Stage(2, False, 8, 10),
    _Stage(0, True, 10, 6),
    _Stage(0, False, 25, 6),
)
Nest = TypeVar("Nest")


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

    def distinct(self) -> list[int]:
        """The best start of each mode, from the best mode on."""
        firsts: list[int] = []
        taken = torch.zeros_like(self.behind, dtype=torch.bool)
        for start in self.behind.argsort(stable=True).tolist():
            if not taken[start]:
                firsts.append(start)
                taken |= alike(self.traits, self.traits[start])
        return firsts


def alike(traits: Tensor, mode: Tensor) -> Tensor:
    """[start] whether each is in the ``mode`` [state, 3] by its traits, however it numbers its states."""
    gaps = (traits[:, :, None] - mode).abs()
    matches = (gaps[..., :2].amax(-1) < _SAME_LOG_SIZE) & (gaps[..., 2] < _SAME_SHARE)
    return matches.any(1).all(1) & matches.any(2).all(1)


@dataclass(frozen=True)
class _Modes:
    """Those that were climbed on all the steps."""

    on_sample: Climbed
    on_whole: Climbed


def search(whole: LogDensity, rounds: int, memory_budget: int | None) -> tuple[Parameters, Tensor]:
    """The best mode and its rivals, after at most so many ``rounds``; and the search's `summary`."""
    observations, device = whole.likelihood.observations, whole.likelihood.device
    sizes, sample = whole.shards.count(device, observations.steps, observations.animals), whole
    if is_large(*sizes):
        likelihood = Likelihood(sample_of(observations, *sizes), whole.model, 1, device, memory_budget)
        sample = LogDensity(likelihood, whole.shards)
    rings = {one: one.likelihood.ring_features(one.likelihood.random_rings(1)) for one in (whole, sample)}

    modes: _Modes | None = None
    ended: list[tuple[Starts, Tensor]] = []  # each start, and the traits of the mode that it came from
    for _ in range(rounds):
        before = -math.inf if modes is None else float(modes.on_whole.log_evidence[0])
        climbed = _round(sample, rings[sample], modes and modes.on_sample, ended)
        modes = _with_finalists(modes, climbed, whole, None if sample is whole else rings[whole])
        starts, parents = _joined(ended)
        best = [Starts.of(one).traits[0] for one in (modes.on_sample, modes.on_whole)]
        counted = ~(alike(parents, best[0]) | alike(parents, best[1]))
        reached = counted & (alike(starts.traits, best[0]) | alike(starts.traits, best[1]))
        settled = modes.on_whole.log_evidence[0] < before + RIVAL
        if DEBUG:
            print("sample", modes.on_sample.log_evidence.numpy().round(1), "whole", modes.on_whole.log_evidence.numpy().round(1), int(reached.sum()), int(counted.sum()))
        if settled and reached.sum() >= _ENOUGH:
            break
    assert modes is not None
    found = Starts.of(modes.on_whole)
    return modes.on_whole.parameters[found.behind <= RIVAL], summary(_some(starts, counted), reached[counted], found)


DEBUG = False


def _round(
    density: LogDensity, rings: list[Tensor], modes: Climbed | None, ended: list[tuple[Starts, Tensor]]
) -> Climbed:
    """The best of `STARTS` starts, half of which come from any earlier ``modes``. All are added to ``ended``."""
    likelihood, states = density.likelihood, density.model.states
    paths = torch.empty(0, likelihood.observations.steps, dtype=torch.int64, device=likelihood.device)
    parents = torch.full((STARTS, states, 3), torch.nan, dtype=torch.float64, device=likelihood.device)
    if modes is not None and states > 1:
        modes = _some(modes, torch.arange(STARTS // 2) % len(modes.shares))
        paths = likelihood.evaluate(likelihood.terms(modes.parameters), rings, Paths).extra.path.long()
        parents[: STARTS // 2] = Starts.of(modes).traits
    parameters = random_starts(density, STARTS, paths)
    for stage in _STAGES:
        parameters = fit_attractors(density, parameters, rings, stage.attractor_rounds)
        if stage.frames:
            parameters = with_better_frames(density, parameters, rings)
        climbed = climb(density, parameters, rings, stage.iterations)
        order = climbed.log_evidence.argsort(descending=True, stable=True)
        ended.append(_some((Starts.of(climbed), parents), order[stage.kept * (stage is not _STAGES[-1]) :]))
        climbed, parents = _some((climbed, parents), order[: stage.kept])
        parameters = climbed.parameters
    return climbed


def _with_finalists(modes: _Modes | None, climbed: Climbed, whole: LogDensity, rings: list[Tensor] | None) -> _Modes:
    """The best few, from the best on. The whole study's ``rings`` are given if the climb was on a sample."""
    starts = Starts.of(climbed)
    chosen = starts.distinct()[:_FINALISTS]
    if modes is not None:
        known, heights = Starts.of(modes.on_sample).traits, modes.on_sample.log_evidence
        as_high = heights + RIVAL > climbed.log_evidence[:, None]
        chosen = [start for start in chosen if not (alike(known, starts.traits[start]) & as_high[start]).any()]
        if not chosen:
            return modes
    finalists = final = _some(climbed, chosen)
    if rings is not None:
        parameters = for_other_animals(whole, {name: getattr(final.parameters, name) for name in COMMON}, rings)
        parameters = with_better_frames(whole, climb(whole, parameters, rings, 8).parameters, rings)
        final = climb(whole, parameters, rings, 30)
    found = _Modes(finalists, final) if modes is None else _joined([modes, _Modes(finalists, final)])
    return _some(found, Starts.of(found.on_whole).distinct()[:_FINALISTS])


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


def _some(nest: Nest, starts: Tensor | list[int]) -> Nest:
    return map_tensors(lambda tensor: tensor[starts], nest)  # type: ignore[no-any-return]


def _joined(nests: list[Nest]) -> Nest:
    return with_tensors(nests[0], map(torch.cat, zip(*map(tensors_in, nests), strict=True)))  # type: ignore[no-any-return]
