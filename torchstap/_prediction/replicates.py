"""Tracks that the fitted animals might have made, or might go on to make."""

from dataclasses import dataclass

import numpy as np

from torchstap._model.simulation import Departures, simulate
from torchstap._posterior.grouping import Grouping
from torchstap._posterior.values import Picks, filled_steps
from torchstap._prediction.slots import Slots, in_batches


@dataclass(frozen=True)
class Replicates:
    """One replicate for each pick, in standardised units, with segments end to end."""

    fixes: np.ndarray  # [replicate, point, 2]
    labels: np.ndarray  # [replicate, step] behaviors
    fitted_labels: np.ndarray  # [replicate, asked] the behaviors that the pick gives to some fitted steps


def replicate(
    grouping: Grouping,
    picks: Picks,
    anchors: np.ndarray,
    steps: np.ndarray,
    rng: np.random.Generator,
    *,
    onward: bool = False,
    asked: np.ndarray | None = None,
) -> Replicates:
    """Simulate a segment of ``steps`` [segment] from each of the fitted steps ``anchors`` [segment].

    An anchor is the first step of a fitted segment, and is itself made anew from its start, bearing and
    state. With ``onward`` it is a last step, and the simulation carries on from its end.
    """
    fitted, observations = grouping.fitted, grouping.fitted.observations
    asked = np.zeros(0, dtype=int) if asked is None else asked
    animals, animal = np.unique(observations.step_animal[anchors], return_inverse=True)
    position = observations.fixes[observations.step_point[anchors] + onward]
    parts = []
    for batch in in_batches(picks, max(1, len(animals) // 4)):
        slots, labels = Slots.of(fitted, batch, animals), grouping.slot_labels(batch)
        repertoires = slots.sample_repertoires(rng)
        draw, path = np.arange(len(labels))[:, None], fitted.draws.path
        initial = slots.stored[:, animal] == path[batch[0][:, None], batch[1][:, None], anchors][..., None]
        if onward:
            initial = repertoires.transition[draw, animal, initial.argmax(-1)]
        bearing = np.array([_bearings(grouping, pick, anchors, onward) for pick in zip(*batch, strict=True)])
        made = simulate(repertoires, Departures(animal, steps, position, bearing, initial), rng)
        own = slots.take(labels[:, animals])[draw, np.repeat(animal, steps), made.path]
        seen = labels[
            draw, observations.step_animal[asked], path[batch[0][:, None], batch[1][:, None], asked]
        ]
        parts.append((made.fixes, own.astype(np.int32), seen.astype(np.int32)))
    return Replicates(*(np.concatenate(part) for part in zip(*parts, strict=True)))


def _bearings(grouping: Grouping, pick: tuple[int, ...], anchors: np.ndarray, after: bool) -> np.ndarray:
    """[segment] the bearing before, or after, each anchor."""
    if not after:
        return grouping.fitted.draws.first_bearing[pick][grouping.fitted.observations.step_segment[anchors]]
    _, displacement, before = filled_steps(grouping.fitted, *pick)
    dx, dy = displacement[anchors].T
    return np.where((dx != 0) | (dy != 0), np.arctan2(dy, dx), before[anchors])


def repeated(picks: Picks, count: int) -> Picks:
    """Exactly ``count`` picks, going round the given ones again where they are too few."""
    return np.resize(picks[0], count), np.resize(picks[1], count)
