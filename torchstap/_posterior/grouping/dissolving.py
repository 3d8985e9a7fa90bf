"""Groups of a partition that are no behaviors, and where their steps go."""

from collections.abc import Iterator

import numpy as np

from torchstap._model.fitted import Fitted
from torchstap._posterior.grouping.groups import Grouping
from torchstap._posterior.grouping.sample import StateSample

_LEAST_SUPPORT = 0.1  # the mean probability of a group's steps, below which it is no behavior


def without_fences(fitted: Fitted, sample: StateSample, groups: np.ndarray) -> np.ndarray:
    """[step] with the groups dissolved that hardly ever have a state.

    Steps on the fence between two behaviors can lower the variation of information by keeping to themselves,
    but no state moves like them. Each goes to the group that its states most often count as.
    """
    sizes = np.bincount(groups)
    tables = Grouping(fitted, groups, tuple(range(len(sizes)))).slot_labels(sample.picks)
    draws = list(zip(tables, *sample.picks, strict=True))

    def counted_as(steps: np.ndarray | slice) -> Iterator[np.ndarray]:
        animal = fitted.observations.step_animal[steps]
        return (table[animal, fitted.draws.path[chain, draw][steps]] for table, chain, draw in draws)

    support = sum(np.bincount(groups, labels == groups) for labels in counted_as(slice(None)))
    fence = support < _LEAST_SUPPORT * len(draws) * sizes
    moved, groups = np.flatnonzero(fence[groups]), groups.copy()
    for step, votes in zip(moved, np.transpose(list(counted_as(moved))), strict=True):
        if not fence[votes].all():
            groups[step] = np.bincount(votes[~fence[votes]]).argmax()
    return np.unique(groups, return_inverse=True)[1]


def without_small(sample: StateSample, groups: np.ndarray, least: float) -> np.ndarray:
    """[step] with the groups dissolved that have under this share of the steps.

    Each of their steps goes to the group that its states have most of, or failing that the nearest in pace.
    """
    sizes = np.bincount(groups)
    large = np.flatnonzero(sizes >= min(least * len(groups), sizes.max()))
    inside = (groups[:, None] == large).astype(np.float32)
    moved = np.flatnonzero(~inside.any(axis=1))
    held = np.stack([np.bincount(sample.cell_state, own) for own in (sample.membership.T @ inside).T], axis=1)
    votes = (
        sample.membership[moved]
        @ (held / np.bincount(sample.cell_state, sample.movement[:, 0])[:, None])[sample.cell_state]
    )
    gaps = np.abs(sample.pace[moved, None] - sample.pace @ inside / sizes[large])
    groups = groups.copy()
    groups[moved] = large[(votes - 1e-6 * gaps).argmax(axis=1)]
    return np.unique(groups, return_inverse=True)[1]
