"""Any number of behaviors, nested from coarse to fine.

The states of all sampled draws start as one group, which is split in two again and again. A split is worth
the likelihood that it gains when each side's steps have gamma lengths and von Mises turns. That gain grows
with the steps on both sides, so a few outliers do not win. Each step then follows most of its draws.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, i0e, xlogy

from torchstap._model.fitted import Fitted
from torchstap._posterior.grouping.sample import StateSample, sample_picks

_WINSORISED = 0.01  # of the steps at each end, whose lengths are cut back
_SMALLEST_SHARE = 0.02  # a split that leaves fewer of the steps on one side waits until no other is left
# States can differ in ways that lengths and turns do not show, as two dens do. This weight on agreeing
# with the default behaviors is too small to matter until differences of movement are used up.
_DEFAULT_WEIGHT = 0.05
_THRESHOLDS = 64


def cell_movement(fitted: Fitted, sample: StateSample) -> np.ndarray:
    """[cell, 4] sums over each cell's steps of 1, the length, its logarithm and the cosine of the turn."""
    seen = np.hypot(*fitted.observations.displacements.T)
    seen = seen[seen > 0]
    bounds = np.quantile(seen, [_WINSORISED, 1 - _WINSORISED]) if len(seen) else (1e-12, np.inf)
    sums = np.zeros((len(sample.cell_state), 4))
    for cells, chain, draw in zip(sample.cells.T, *sample_picks(fitted), strict=True):
        steps = fitted.posterior.steps(chain, draw)
        displacement, bearing = steps.displacement, steps.bearing
        length = np.hypot(*displacement.T)
        turn = np.where(length > 0, np.cos(np.arctan2(displacement[:, 1], displacement[:, 0]) - bearing), 0)
        length = np.clip(length, *bounds)
        first, last = cells.min(), cells.max() + 1
        for column, weights in enumerate((None, length, np.log(length), turn)):
            sums[first:last, column] = np.bincount(cells - first, weights)
    return sums


@dataclass(frozen=True)
class _Node:
    states: np.ndarray
    steps: np.ndarray


@dataclass(frozen=True)
class _Split:
    rank: tuple[bool, float]  # whether both sides are large enough, and the gain
    parts: tuple[_Node, _Node]


def divide(sample: StateSample, movement: np.ndarray, default: np.ndarray, n: int) -> tuple[np.ndarray, int]:
    """[step] labels of ``n`` behaviors, and how many of them the states tell apart.

    ``movement`` comes from `cell_movement`, and ``default`` [step] numbers the default behaviors.
    """
    tree = _Tree(sample, movement, default)
    leaves = [_Node(np.arange(sample.states), np.arange(len(default)))]
    splits = [tree.best_split(leaves[0])] if n > 1 else []
    while len(leaves) < n and (ranked := [(split.rank, i, split) for i, split in enumerate(splits) if split]):
        _, index, split = max(ranked, key=lambda entry: entry[:2])
        leaves[index : index + 1] = split.parts
        splits[index : index + 1] = map(tree.best_split, split.parts) if len(leaves) < n else []
    groups, distinct = [leaf.steps for leaf in leaves], len(leaves)
    # Beyond what the states tell apart, the largest behavior is halved by its states' mean step.
    pace = sample.membership @ (movement[:, 2] / movement[:, 0])
    while len(groups) < n:
        steps = groups.pop(int(np.argmax([len(group) for group in groups])))
        groups += np.array_split(steps[np.argsort(pace[steps], kind="stable")], 2)
    labels = np.empty(len(default), dtype=int)
    for label, steps in enumerate(groups):
        labels[steps] = label
    return labels, distinct


class _Tree:
    def __init__(self, sample: StateSample, movement: np.ndarray, default: np.ndarray) -> None:
        self.sample, self.default = sample, default
        self.sums = np.stack([np.bincount(sample.cell_state, sums) for sums in movement.T], axis=1)

    def best_split(self, node: _Node) -> _Split | None:
        splits = [split for side in self._proposals(node) if (split := self._split(node, side))]
        return max(splits, key=lambda split: split.rank, default=None)

    def _proposals(self, node: _Node) -> Iterator[np.ndarray]:
        """[state of the node] bool: by length, by turning, and the largest default behavior apart."""
        sums = self.sums[node.states]
        for column in (2, 3):
            side = _best_threshold(sums, sums[:, column] / sums[:, 0])
            yield side
            yield _refine(sums, side)
        largest = self.default == np.bincount(self.default[node.steps]).argmax()
        inside = np.bincount(self.sample.cell_state, self.sample.membership.T @ largest.astype(np.float32))
        yield inside[node.states] > sums[:, 0] / 2

    def _split(self, node: _Node, side: np.ndarray) -> _Split | None:
        ballot = np.zeros(self.sample.states, dtype=np.float32)
        ballot[node.states] = np.where(side, 1, -1)
        follows = (self.sample.membership @ ballot[self.sample.cell_state])[node.steps] > 0
        if follows.all() or not follows.any():
            return None
        sums = self.sums[node.states]
        gain = _fit(sums[side].sum(0)) + _fit(sums[~side].sum(0)) - _fit(sums.sum(0))
        gain = gain / self.sample.draws + _DEFAULT_WEIGHT * _information(follows, self.default[node.steps])
        large = min(follows.sum(), (~follows).sum()) >= _SMALLEST_SHARE * len(self.default)
        one, other = (_Node(node.states[side == way], node.steps[follows == way]) for way in (True, False))
        return _Split((bool(large), float(gain)), (one, other))


def _coefficients(sums: np.ndarray) -> np.ndarray:
    """[..., 4] the best gamma and von Mises log-density for these sums, as weights on a step's four terms."""
    _, mean, log_mean, turn = np.moveaxis(sums / sums[..., :1], -1, 0)
    gap = np.maximum(np.log(mean) - log_mean, 1e-3)
    shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    turn = np.clip(turn, -0.99, 0.99)
    kappa = turn * (2 - turn**2) / (1 - turn**2)
    constant = shape * np.log(shape / mean) - gammaln(shape) - np.log(i0e(kappa)) - np.abs(kappa)
    return np.stack([constant, -shape / mean, shape - 1, kappa], axis=-1)


def _fit(sums: np.ndarray) -> np.ndarray:
    """The log-likelihood of the steps behind these sums."""
    return (_coefficients(sums) * sums).sum(axis=-1)


def _best_threshold(sums: np.ndarray, key: np.ndarray) -> np.ndarray:
    order = np.argsort(key, kind="stable")
    below = sums[order].cumsum(axis=0)
    shares = np.linspace(2 * _SMALLEST_SHARE, 1 - 2 * _SMALLEST_SHARE, _THRESHOLDS)
    cuts = np.unique(np.searchsorted(below[:, 0], shares * below[-1, 0]))
    cuts = cuts[cuts < len(key) - 1]
    if not len(cuts):
        return np.zeros(len(key), dtype=bool)
    return key > key[order[cuts[np.argmax(_fit(below[cuts]) + _fit(below[-1] - below[cuts]))]]]


def _refine(sums: np.ndarray, side: np.ndarray) -> np.ndarray:
    """Send each state to the side that fits it better, until none moves."""
    for _ in range(50):
        if side.all() or not side.any():
            break
        before, side = side, sums @ (_coefficients(sums[side].sum(0)) - _coefficients(sums[~side].sum(0))) > 0
        if (before == side).all():
            break
    return side


def _information(side: np.ndarray, labels: np.ndarray) -> float:
    """The mutual information of two labellings, summed over the steps."""
    parts = (np.bincount(2 * labels + side), np.bincount(labels), np.bincount(side), np.array([len(side)]))
    joint, one, other, total = (xlogy(counts, counts).sum() for counts in parts)
    return float(joint - one - other + total)
