"""How well each grouping repeats, and the finest readable one that does.

A grouping is made anew from each half of the chains, and the two are compared. Halves have fewer chains than
another fit would, so they tend to understate how well that would agree.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from torchstap._model.fitted import Fitted
from torchstap._posterior.grouping.dissolving import without_fences, without_small
from torchstap._posterior.grouping.hierarchy import levels
from torchstap._posterior.grouping.partition import least_variation
from torchstap._posterior.grouping.sample import StateSample

MOST_BEHAVIORS, LEAST_SHARE, REPEATS = 7, 0.01, 0.9
WHOLE = "all"  # in place of a number of behaviors
_LEAST_GAIN = 0.05  # below which the sides of a split move alike: an even one whose traits are 0.45 apart
_MOST_DISSOLVED = 0.05  # of the steps. With more in small groups, the whole partition is not short.


@dataclass(frozen=True)
class Levels:
    table: pd.DataFrame  # as `Run.levels` returns it
    default: np.ndarray  # [step]

    @property
    def chosen(self) -> pd.Series:
        return self.table[self.table["default"]].iloc[0]


def whole_partition(fitted: Fitted, sample: StateSample) -> np.ndarray:
    """[step] of least expected variation of information."""
    return without_fences(fitted, sample, least_variation(sample, 0 * sample.step_animal))


def compare_levels(fitted: Fitted, sample: StateSample, whole: np.ndarray) -> Levels:
    sides = _halvings(sample)
    ours = list(islice(levels(sample, whole), MOST_BEHAVIORS))
    repeats = np.full(len(ours), np.nan)
    for pair in (_halves(sample, side) for side in sides):
        # The halves know nothing of the whole partition, which all the chains made.
        one, other = ([level.labels for level in islice(levels(half, 0 * whole), len(ours))] for half in pair)
        same = [alike(one[min(n, len(one) - 1)], other[min(n, len(other) - 1)]) for n in range(len(ours))]
        repeats = np.fmin(repeats, same)
    distinct = np.logical_and.accumulate([level.gain >= _LEAST_GAIN for level in ours])
    candidates = [level.labels for level in ours]
    rows: list[tuple[int | str, float, bool]] = list(
        zip(range(1, len(ours) + 1), repeats, distinct, strict=True)
    )

    sizes, again = np.bincount(whole) / len(whole), np.nan
    small = sizes < LEAST_SHARE
    if short := (~small).sum() <= MOST_BEHAVIORS and sizes[small].sum() <= _MOST_DISSOLVED:
        whole = without_small(sample, whole, LEAST_SHARE)
        for pair in (_halves(sample, side) for side in sides[:1]):
            again = alike(*(without_small(half, whole_partition(fitted, half), LEAST_SHARE) for half in pair))
    candidates.append(whole)
    table = pd.DataFrame([*rows, (WHOLE, again, short)], columns=["n", "repeats", "readable"])
    table.insert(1, "behaviors", [labels.max() + 1 for labels in candidates])
    table.insert(2, "smallest", [np.bincount(labels).min() / len(labels) for labels in candidates])
    table["readable"] &= table["smallest"] >= LEAST_SHARE
    chosen = _choose(table)
    return Levels(table.assign(default=table.index == chosen), candidates[chosen])


def _choose(table: pd.DataFrame) -> int:
    """One behavior always repeats, so it is taken only where there is no other."""
    readable = table[table["readable"]].iloc[1:]
    if len(repeating := readable[~(readable["repeats"] < REPEATS)]):
        return int(repeating.index[-1])
    return int(readable.index[int(readable["repeats"].argmax())]) if len(readable) else 0


def _halves(sample: StateSample, side: np.ndarray) -> Iterator[StateSample]:
    """One at a time, since each is as large as a copy of half the sample."""
    return map(sample.of_draws, (side, ~side))


def _halvings(sample: StateSample) -> list[np.ndarray]:
    """[draw] bool, for up to three ways of halving the chains. One chain is halved in time."""
    chain, chains = sample.picks[0], sample.picks[0].max() + 1
    if chains == 1:
        return [np.arange(sample.draws) < sample.draws // 2] * (sample.draws > 1)
    first, even = chain < chains // 2, chain % 2 == 0
    return [first, even, first == even][: 3 if chains > 2 else 1]


def alike(one: np.ndarray, other: np.ndarray) -> float:
    """The share of the steps that have one label, under the best matching of the labels."""
    width = other.max() + 1
    table = np.bincount(one * width + other, minlength=(one.max() + 1) * width).reshape(-1, width)
    return float(table[linear_sum_assignment(table, maximize=True)].sum() / len(one))
