"""Any number of behaviors, nested from coarse to fine.

A state's *traits* are the mean length and turn of its steps, and a step's are the mean of its states' over
the draws. Chains that cut the movement into different states still give a step much the same traits. The
steps start as one group, which is split in two again and again, where that parts their traits most.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy.special import xlogy

from torchstap._posterior.grouping.sample import StateSample

_SHORT_STEPS = 0.25  # what a ratio of lengths counts for far below the typical step, against far above it
_SMALLEST_SHARE = 0.02  # a split that leaves fewer of the steps on one side waits until no other is left
# States can differ in ways that lengths and turns do not show, as two dens do. This weight on agreeing
# with the whole partition is too small to matter until differences of movement are used up.
_PARTITION_WEIGHT = 0.05
_DIRECTIONS = 8  # in the plane of the traits, along which a first cut is sought
_ROUNDING = 1e-4


@dataclass(frozen=True)
class Level:
    labels: np.ndarray  # [step]
    gain: float  # of the split that made it: the variance of the traits between its sides


def levels(sample: StateSample, whole: np.ndarray) -> Iterator[Level]:
    """One behavior, two, and so on, for as long as the states tell them apart.

    ``whole`` [step] numbers the groups of the whole partition.
    """
    tree, labels = _Tree(sample, whole), np.zeros(len(whole), dtype=int)
    yield Level(labels, np.inf)
    splits = [tree.best_split(_Node(np.ones(len(sample.cell_state), np.float32), np.arange(len(whole))))]
    while ranked := [(split.rank, index, split) for index, split in enumerate(splits) if split]:
        _, index, split = max(ranked, key=lambda entry: entry[:2])
        labels = labels.copy()
        labels[split.parts[1].steps] = len(splits)
        yield Level(labels, split.gain)
        splits[index] = tree.best_split(split.parts[0])
        splits.append(tree.best_split(split.parts[1]))


def divide(sample: StateSample, whole: np.ndarray, n: int) -> tuple[np.ndarray, int]:
    """[step] labels of ``n`` behaviors, and how many of them the states tell apart.

    Beyond those, the largest behavior is halved by its states' mean step.
    """
    (last,) = deque(islice(levels(sample, whole), n), 1)
    labels, distinct = last.labels.copy(), int(last.labels.max()) + 1
    for label in range(distinct, n):
        steps = np.flatnonzero(labels == np.bincount(labels).argmax())
        labels[steps[np.argsort(sample.pace[steps], kind="stable")][len(steps) // 2 :]] = label
    return labels, distinct


@dataclass(frozen=True)
class _Node:
    weights: np.ndarray  # [cell] how far each belongs here. A step in doubt is judged by those that do.
    steps: np.ndarray


@dataclass(frozen=True)
class _Split:
    rank: tuple[bool, float]  # whether both sides are large enough, and what it gains in all
    parts: tuple[_Node, _Node]
    gain: float  # as in `Level`


class _Tree:
    def __init__(self, sample: StateSample, whole: np.ndarray) -> None:
        self.sample, self.whole = sample, whole
        steps, logs, turns = (np.bincount(sample.cell_state, sums) for sums in sample.movement.T)
        length = logs / steps - logs.sum() / steps.sum()
        length = _SHORT_STEPS * length + (1 - _SHORT_STEPS) * np.logaddexp(0, length)
        self.traits = np.column_stack([length, turns / steps]).astype(np.float32)[sample.cell_state]
        self.cell_steps = steps[sample.cell_state]

    def best_split(self, node: _Node) -> _Split | None:
        total = self._summed(node, node.weights)
        traits = self._summed(node, node.weights[:, None] * self.traits) / total[:, None]
        splits = []
        for leaning in self._proposals(node, traits):
            follows = self._summed(node, node.weights * leaning) > total / 2
            if fewer := min(follows.sum(), (~follows).sum()):
                gain = follows.var() * np.square(traits[follows].mean(0) - traits[~follows].mean(0)).sum()
                worth = gain * len(follows) + _PARTITION_WEIGHT * _information(
                    follows, self.whole[node.steps]
                )
                one = _Node(node.weights * (1 - leaning), node.steps[~follows])
                other = _Node(node.weights * leaning, node.steps[follows])
                large = fewer >= _SMALLEST_SHARE * len(self.whole)
                splits.append(_Split((bool(large), float(worth)), (one, other), float(gain)))
        return max(splits, key=lambda split: split.rank, default=None)

    def _summed(self, node: _Node, per_cell: np.ndarray) -> np.ndarray:
        """[step of the node, ...] over the draws."""
        return (self.sample.membership @ per_cell)[node.steps].astype(float)

    def _proposals(self, node: _Node, traits: np.ndarray) -> Iterator[np.ndarray]:
        """[cell] from 0 to 1, how far each leans to the second side: by its traits, or by the partition."""
        if centres := _centres(traits, _SMALLEST_SHARE * len(self.whole)):
            first, second = centres
            between = (self.traits - first) @ (second - first) / np.square(second - first).sum()
            yield between.clip(0, 1).astype(np.float32)
        sample, largest = self.sample, self.whole == np.bincount(self.whole[node.steps]).argmax()
        inside = np.bincount(sample.cell_state, sample.membership.T @ largest.astype(np.float32))
        yield (inside[sample.cell_state] > self.cell_steps / 2).astype(np.float32)


def _centres(traits: np.ndarray, fewest: float) -> tuple[np.ndarray, np.ndarray] | None:
    """The means on the two sides of the straight cut that parts them most, if any does.

    A cut with the ``fewest`` steps on each side goes first, so that a few outliers do not win.
    """
    size, mean, best = len(traits), traits.mean(0), (False, 0.0)
    below, found = np.arange(1, size), None
    for angle in np.arange(_DIRECTIONS * (size > 1)) * np.pi / _DIRECTIONS:
        key = traits @ [np.cos(angle), np.sin(angle)]
        order = np.argsort(key)
        sums = (traits[order] - mean).cumsum(0)[:-1]
        gains = np.square(sums).sum(1) / (below * (size - below)) * (np.diff(key[order]) > 0)
        gains *= gains > _ROUNDING**2
        large = gains * (np.minimum(below, size - below) >= fewest)
        cut = (large if large.any() else gains).argmax()
        if (rank := (bool(large.any()), gains[cut])) > best:
            best, found = rank, (mean + sums[cut] / below[cut], mean - sums[cut] / (size - below[cut]))
    return found


def _information(side: np.ndarray, labels: np.ndarray) -> float:
    """The mutual information of two labellings, summed over the steps."""
    parts = (np.bincount(2 * labels + side), np.bincount(labels), np.bincount(side), np.array([len(side)]))
    joint, one, other, total = (xlogy(counts, counts).sum() for counts in parts)
    return float(joint - one - other + total)
