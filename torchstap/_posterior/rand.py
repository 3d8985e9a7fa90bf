"""The adjusted Rand index: how far two groupings of the same steps agree, 1 at best and 0 by chance."""

import numpy as np
import pandas as pd
from scipy import sparse

from torchstap._base.errors import InputError
from torchstap._posterior.grouping.groups import Grouping


def adjusted_rand(tables: np.ndarray) -> np.ndarray:
    """[...] from tables of counts [..., one, other]; NaN with fewer than two steps."""
    tables = tables.astype(np.float64)
    margins = [tables, *(tables.sum(axis, keepdims=True) for axis in (-1, -2, (-1, -2)))]
    both, rows, columns, total = ((counts * (counts - 1)).sum((-1, -2)) for counts in margins)
    with np.errstate(divide="ignore", invalid="ignore"):
        chance = rows * columns / total
        room = (rows + columns) / 2 - chance
        return np.where(np.abs(room) <= 1e-12 * total, np.where(total > 0, 1, np.nan), (both - chance) / room)


def synchrony(grouping: Grouping, animals: np.ndarray) -> pd.DataFrame:
    """The index for each pair of ``animals``, over the steps that start in the same interval of the clock."""
    tracks, observations = grouping.fitted.tracks, grouping.fitted.observations
    if tracks.interval is None:
        raise InputError("These tracks have no times, so no two animals have times in common.")
    steps = np.flatnonzero(np.isin(observations.step_animal, animals))
    times = tracks.times[observations.step_point[steps]]
    ticks = np.floor((times - times.min()) / tracks.interval.to_timedelta64() + 0.5)
    tick = np.unique(ticks, return_inverse=True)[1]
    animal = observations.step_animal[steps]
    place = grouping.step_entry[steps] - grouping.first_entry[animal]
    width = place.max() + 1
    rows = np.searchsorted(animals, animal) * width + place
    doing = sparse.csr_array((np.ones(len(steps)), (rows, tick)), (len(animals) * width, tick.max() + 1))
    index = np.empty((len(animals), len(animals)))
    for row in range(len(animals)):
        tables = (doing @ doing[row * width : (row + 1) * width].T).toarray().reshape(-1, width, width)
        # An animal that did one thing throughout agrees with nothing, rather than with everything.
        varied = ((tables.sum(1) > 0).sum(1) > 1) | ((tables.sum(2) > 0).sum(1) > 1)
        index[row] = np.where(varied, adjusted_rand(tables), np.nan)
    np.fill_diagonal(index, 1)
    names = pd.Index(np.array(tracks.animals, dtype=object)[animals], name="animal")
    return pd.DataFrame(index, index=names, columns=names)
