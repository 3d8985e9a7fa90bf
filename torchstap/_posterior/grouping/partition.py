"""The partition of the steps with the least expected variation of information (Wade and Ghahramani 2018).

With f(n) = n log n, the expected variation is a constant plus, over the number of steps,

    sum over groups f(size) - 2 * mean over draws of sum over (state, group) f(steps in both).

So the search needs only tables of counts, never a matrix of steps by steps. From several draws in turn it
moves steps between groups and merges groups, for as long as either lowers that sum.
"""

import numpy as np
import torch
from scipy import sparse
from scipy.special import xlogy
from torch.nn.functional import embedding_bag

from torchstap._posterior.grouping.sample import StateSample

_STARTS = 4
_AT_ONCE = 2**14  # steps, in work that has a number for each draw of each
_NEGLIGIBLE = 1e-5  # nats per step
_MOST_PARTNERS = 32  # groups of about its size within a state, with which a group's overlap is counted


def least_variation(sample: StateSample, step_pool: np.ndarray) -> np.ndarray:
    """[step] group numbers. No state spans two pools, so each pool keeps its own best start."""
    columns = np.unique(np.linspace(0, sample.draws - 1, _STARTS).astype(int))
    starts = [sample.cell_state[sample.cells[:, column]] for column in columns]
    best, least = np.zeros_like(step_pool), np.full(step_pool.max() + 1, np.inf)
    for start in [step_pool, *starts]:
        tally = _descend(sample, np.unique(start, return_inverse=True)[1])
        per_step = (tally.losses() / np.maximum(tally.sizes, 1))[tally.labels]
        loss = np.bincount(step_pool, per_step)
        best = np.where((loss < least)[step_pool], best.max() + 1 + tally.labels, best)
        least = np.minimum(loss, least)
    return np.unique(best, return_inverse=True)[1]


def _f(count: np.ndarray) -> np.ndarray:
    return xlogy(count, count)


def _growth(count: np.ndarray) -> np.ndarray:
    """What one more step adds to f."""
    count = np.maximum(count, 0)
    return _f(count + 1) - _f(count)


class _Tally:
    """The counts of one partition. Each animal's steps choose from a short list of groups, its *menu*."""

    def __init__(self, sample: StateSample, labels: np.ndarray, invited: np.ndarray) -> None:
        """``invited`` [2, any] holds (animal, group) pairs to put on the menus beside those in use."""
        self.sample, self.groups = sample, int(max(labels.max(), invited[1].max(initial=0))) + 1
        keys = np.concatenate([sample.step_animal * self.groups + labels, [self.groups, 1] @ invited])
        keys, position = np.unique(keys, return_inverse=True)
        animal, group = np.divmod(keys, self.groups)
        place = np.arange(len(keys)) - np.searchsorted(animal, animal)
        self.menu = np.full((animal[-1] + 1, place.max() + 1), self.groups)  # padded with a closed group
        self.menu[animal, place] = group
        self.choice = place[position[: len(labels)]]  # [step] into the menu

        pairs = sample.cell_state[:, None] * (self.groups + 1) + self.menu[sample.cell_animal]
        keys, position = np.unique(pairs, return_inverse=True)
        self.pair = position.reshape(pairs.shape).astype(np.int32)  # [cell, menu] into the next three
        self.pair_state, self.pair_group = np.divmod(keys, self.groups + 1)
        self.joint = self._count(np.arange(len(labels)))
        self.sizes = np.bincount(labels, minlength=self.groups + 1)

    @property
    def labels(self) -> np.ndarray:
        return self.menu[self.sample.step_animal, self.choice]

    def losses(self) -> np.ndarray:
        """[group]"""
        shared = np.bincount(self.pair_group, _f(self.joint), self.groups + 1)
        return _f(self.sizes) - 2 * shared / self.sample.draws

    def move(self, steps: np.ndarray, choice: np.ndarray) -> None:
        self.joint -= self._count(steps)
        self.choice[steps] = choice
        self.joint += self._count(steps)
        self.sizes = np.bincount(self.labels, minlength=self.groups + 1)

    def better_choices(self) -> tuple[np.ndarray, np.ndarray]:
        """The steps that would lower the loss by moving alone, and where each would go."""
        sample, weight = self.sample, 2 / self.sample.draws
        joining, leaving = (
            torch.from_numpy((weight * _growth(self.joint - less)).astype(np.float32)[self.pair])
            for less in (0, 1)
        )
        crowding = np.where(self.sizes > 0, _growth(self.sizes), np.inf)[self.menu]
        relief = _growth(self.sizes - 1)[self.labels]
        found = []
        for first in range(0, len(relief), _AT_ONCE):
            some = slice(first, first + _AT_ONCE)
            cells, own = torch.from_numpy(sample.cells[some]), self.choice[some]
            gains = embedding_bag(cells, joining, mode="sum").numpy()
            gains -= crowding[sample.step_animal[some]]
            everyone = np.arange(len(gains))
            gains[everyone, own] = -np.inf
            choice = gains.argmax(axis=1)
            staying = embedding_bag(cells, leaving, mode="sum").numpy()[everyone, own] - relief[some]
            steps = np.flatnonzero(gains[everyone, choice] > staying + 1e-4)
            found.append([first + steps, choice[steps]])
        steps, choice = np.hstack(found)
        return steps, choice

    def _count(self, steps: np.ndarray) -> np.ndarray:
        counts = np.zeros(self.pair.size, np.int64)
        for some in np.split(steps, range(_AT_ONCE, len(steps), _AT_ONCE)):
            places = self.sample.cells[some] * np.intp(self.pair.shape[1]) + self.choice[some, None]
            np.add.at(counts, places.ravel(), 1)
        return np.bincount(self.pair.ravel(), counts, len(self.pair_state)).astype(np.int64)


def _descend(sample: StateSample, labels: np.ndarray) -> _Tally:
    invited, before = np.zeros((2, 0), dtype=int), np.inf
    while True:
        tally = _Tally(sample, labels, invited)
        loss = _move_steps(tally)
        merged = _merge_groups(tally)
        if (merged == np.arange(len(merged))).all() and loss > before - _NEGLIGIBLE * len(labels):
            return tally
        animal, group = _invitations(tally)
        labels, invited, before = merged[tally.labels], np.stack([animal, merged[group]]), loss


def _move_steps(tally: _Tally) -> float:
    """Move steps until that gains next to nothing, and return the loss."""
    loss = tally.losses().sum()
    while True:
        before = loss
        steps, choice = tally.better_choices()
        # Moves that each gain may lose together. A single one never does.
        while len(steps):
            old = tally.choice[steps]
            tally.move(steps, choice)
            if (after := tally.losses().sum()) < loss:
                loss = after
                break
            tally.move(steps, old)
            steps, choice = steps[1::2], choice[1::2]
        if loss > before - _NEGLIGIBLE * len(tally.choice):
            return float(loss)


def _merge_groups(tally: _Tally) -> np.ndarray:
    """[group] the group that each becomes. Pairs are disjoint, so their gains add up."""
    used = np.flatnonzero(tally.joint)
    used = used[np.lexsort((tally.joint[used], tally.pair_state[used]))]
    state, group, count = tally.pair_state[used], tally.pair_group[used], tally.joint[used]
    overlap = sparse.csr_array((tally.groups, tally.groups))
    for gap in range(1, _MOST_PARTNERS + 1):
        one = np.flatnonzero(state[gap:] == state[:-gap])
        if not len(one):
            break
        mixing = _f(count[one] + count[one + gap]) - _f(count[one]) - _f(count[one + gap])
        overlap += sparse.csr_array((mixing, (group[one], group[one + gap])), overlap.shape)
    pairs = sparse.triu(overlap + overlap.T, format="coo")
    first, second = tally.sizes[pairs.row], tally.sizes[pairs.col]
    gain = 2 * pairs.data / tally.sample.draws - (_f(first + second) - _f(first) - _f(second))

    merged, free = np.arange(tally.groups), np.ones(tally.groups, dtype=bool)
    for index in np.argsort(-gain, kind="stable")[: (gain > 1e-9).sum()]:
        kept, lost = pairs.row[index], pairs.col[index]
        if free[kept] and free[lost]:
            merged[lost] = kept
        # A group whose best partner is taken waits for the next round.
        free[[kept, lost]] = False
    return merged


def _invitations(tally: _Tally) -> tuple[np.ndarray, np.ndarray]:
    """(animal, group) where the animal often holds a state whose steps are mostly in that group."""
    sample = tally.sample
    order = np.lexsort((tally.joint, tally.pair_state))
    main = tally.pair_group[order[np.flatnonzero(np.diff(tally.pair_state[order], append=-1))]]
    keys, cells = np.unique(sample.cell_animal * tally.groups + main[sample.cell_state], return_counts=True)
    return np.divmod(keys[cells > sample.draws / 4], tally.groups)
