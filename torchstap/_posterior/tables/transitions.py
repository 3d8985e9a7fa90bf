"""How animals pass from state to state, and so from behavior to behavior."""

import numpy as np
import pandas as pd

from torchstap._posterior.grouping.groups import Grouping
from torchstap._posterior.tables.estimates import INTERVAL


def transition_table(grouping: Grouping) -> pd.DataFrame:
    """A row per animal and ordered pair of its behaviors, with the posterior mean and a 95% interval."""
    animal, first = grouping.entry_animal, grouping.first_entry
    sizes = np.bincount(animal)
    rng = np.random.default_rng(0)
    source, place = np.nonzero(np.arange(sizes.max()) < sizes[animal, None])
    stateless = np.ones(len(animal), dtype=bool)
    for entries in grouping.picked_entries:
        stateless[entries[entries >= 0]] = False
    picks = zip(*grouping.picks, grouping.picked_entries, strict=True)
    draws = np.stack([_one_draw(grouping, *pick, stateless, rng)[source, place] for pick in picks])
    mean = np.nanmean(draws, axis=0)
    low, high = _quantiles(draws)
    names = grouping.index.get_level_values("behavior")
    return pd.DataFrame(
        {
            "animal": grouping.index.get_level_values("animal")[source],
            "from": names[source],
            "to": names[first[animal[source]] + place],
            "probability": mean,
            "low": low,
            "high": high,
        }
    )


def _one_draw(
    grouping: Grouping,
    chain: int,
    draw: int,
    entry: np.ndarray,
    stateless: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """[entry, entry of the same animal]: each state's row is drawn, then rows are averaged over steps.

    An entry without a state in this draw gets NaN; if it is ``stateless`` in all, the row of its main slot.
    """
    fitted, width = grouping.fitted, np.bincount(grouping.entry_animal).max()
    member = (entry - grouping.first_entry[:, None])[..., None] == np.arange(width)
    occupied = entry >= 0
    steps = np.maximum(fitted.draws.counts[chain, draw][occupied, None], 1e-6)
    rows = fitted.posterior.transitions(chain, draw, member, rng) * steps
    lumped = np.zeros((len(grouping.entry_animal), width))
    np.add.at(lumped, entry[occupied], rows)
    if stateless.any():
        cell, main = (
            occupied.cumsum().reshape(occupied.shape) - 1,
            grouping.overlap(chain, draw)[stateless].argmax(axis=1),
        )
        lumped[stateless] = rows[cell[grouping.entry_animal[stateless], main]]
    with np.errstate(invalid="ignore"):
        return lumped / lumped.sum(axis=1, keepdims=True)


def _quantiles(draws: np.ndarray) -> np.ndarray:
    """[2, column] the interval's ends among the draws that are not NaN; np.nanquantile loops over columns."""
    last = np.maximum(np.isfinite(draws).sum(axis=0) - 1, 0)
    ranks = np.stack([np.floor(INTERVAL[0] * last), np.ceil(INTERVAL[1] * last)]).astype(int)
    return np.take_along_axis(np.sort(draws, axis=0), ranks, axis=0)
