"""The search among many starts for the best mode, and its summary.

Warm-up is twelve *periods*. The starts share one batch, and after each of the first three periods the worse
half is dropped, until the chains are left. Those climb for three more. After the eighth, any that is far
behind is replaced by a copy of the best, and the last four are exact.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchstap._fixed.batch import Batch
from torchstap._fixed.conditionals.paths import emissions_of
from torchstap._fixed.state import State
from torchstap._fixed.switching import rows_of
from torchstap._hmm.products import multiply_out
from torchstap._model.observations import Observations
from torchstap.distributions._inverse_wishart import determinant

STARTS = 32
PERIODS, HALVINGS, CLIMBS_UNTIL, POOLS_AFTER = 12, 3, 6, 8
FAR_BEHIND = 20.0  # in log-likelihood

_SAMPLE = 12_000  # steps, that the starts are run on
_ANIMAL_COST = 30  # in steps
_PIECE, _LABELLED_PIECES = 256, 4
_SAME_LOG_SIZE, _SAME_SHARE = 0.4, 0.1  # by how much two starts' states may differ within one mode


def candidates(chains: int, halvings: int) -> int:
    """How many starts are left after so many halvings."""
    return chains if halvings >= HALVINGS else max(STARTS >> halvings, chains)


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


def scores(batch: Batch, state: State) -> Tensor:
    """[chain] the log-likelihood with the states summed out.

    Each segment's first step forgets what came before it, so all the steps are one product of matrices.
    """
    emissions, states = emissions_of(batch, state), batch.slots
    rows, weights = rows_of(batch, state), batch.by_chunk(emissions.weights)
    parts, total = [], emissions.best.sum(1, dtype=torch.float64)
    for chunk, (step, padding, own) in enumerate(zip(batch.step_at, batch.padding, weights, strict=True)):
        if isinstance(rows, Tensor):
            moves = rows[:, batch.blocks.animal[chunk], None]
        else:
            moves = rows(chunk, step[:, None])[:, :, 0].movedim(-1, 2)
        moves = torch.where(batch.starts_segment[step][..., None, None], 1 / states, moves)
        moves = torch.where(
            padding[..., None, None], batch.same_slot, moves * own.movedim(1, -1)[..., None, :]
        )
        product, log_scale = multiply_out(moves.flatten(1, 2))
        parts.append(product)
        total = total + log_scale
    total = total + multiply_out(torch.stack(parts, 1))[1] - math.log(states)
    return batch.shards.total(total).nan_to_num(nan=-torch.inf, neginf=-torch.inf)


@dataclass(frozen=True)
class Judged:
    """Starts as they were when they were last scored."""

    behind: Tensor  # [start] the best one then, in log-likelihood
    traits: Tensor  # [start, state, 3] the logs of the scatter and of the usual step, and the share of time

    @classmethod
    def none(cls, batch: Batch) -> "Judged":
        return cls(batch.uniform(0), batch.uniform(0, batch.slots, 3))

    def joined(self, other: "Judged") -> "Judged":
        """``other`` comes first, so the last to be judged lead."""
        return Judged(torch.cat([other.behind, self.behind]), torch.cat([other.traits, self.traits]))

    def __getitem__(self, index: slice) -> "Judged":
        return Judged(self.behind[index], self.traits[index])

    def summary(self) -> Tensor:
        """[3 + 2 state] how many there were and how many are in the first one's mode; then of the best of the
        others, how far behind it is (infinitely, if there is none), its scatters and its shares."""
        if not len(self.behind):
            return self.behind.new_zeros(3 + 2 * self.traits.shape[1])
        gaps = (self.traits[:, :, None] - self.traits[0]).abs()
        alike = (gaps[..., :2].amax(-1) < _SAME_LOG_SIZE) & (gaps[..., 2] < _SAME_SHARE)
        same = alike.any(1).all(1) & alike.any(2).all(1)
        behind, other = torch.where(same, torch.inf, self.behind).min(0, keepdim=True)
        scatter, _, share = self.traits.index_select(0, other)[0].nan_to_num().unbind(-1)
        counts = torch.stack([torch.ones_like(same), same]).sum(1, dtype=behind.dtype)
        return torch.cat([counts, behind, scatter.exp(), share])


def ranked(batch: Batch, state: State) -> tuple[State, Judged]:
    """The chains from the best to the worst."""
    score, order = scores(batch, state).sort(descending=True, stable=True)
    state = state.map(lambda tensor: tensor.index_select(0, order))
    variance, steps = determinant(state.sigma).sqrt(), batch.shards.total(state.transitions.sum((1, 2)))
    traits = (
        variance.log() / 2,
        (2 * variance + state.drift.square().sum(-1)).log() / 2,
        steps / steps.sum(1, True),
    )
    return state, Judged(score[0] - score, torch.stack(traits, -1))


def pooled(state: State, judged: Judged) -> State:
    """`ranked` chains, with a copy of the best in place of any that is far behind it."""
    source = torch.arange(len(judged.behind), device=judged.behind.device) * (judged.behind <= FAR_BEHIND)
    return state.map(lambda tensor: tensor.index_select(0, source))
