"""Time budgets: the share of time in each behavior, within classes of steps."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from torchstap._posterior.grouping.groups import Grouping
from torchstap._posterior.tables.estimates import SLIGHT_SHARE, Estimates
from torchstap._posterior.tables.frames import source_names


def time_budget(
    grouping: Grouping, classes: Mapping[str, pd.Categorical], merged: np.ndarray | None = None
) -> pd.DataFrame:
    """A row per class and behavior that its animals have, with the posterior mean share and its interval.

    If ``merged`` [label] numbers groups of behaviors, the rows are of those groups.
    """
    step_animal, behaviors = grouping.fitted.observations.step_animal, len(grouping.names)
    group = np.zeros(len(step_animal), dtype=np.int64)
    for values in classes.values():
        group = np.unique(group * len(values.categories) + values.codes, return_inverse=True)[1]
    _, example, sizes = np.unique(group, return_index=True, return_counts=True)

    # A stratum is one animal in one class. It has a cell for each of the animal's behaviors.
    _, member, stratum = np.unique(step_animal * len(sizes) + group, return_index=True, return_inverse=True)
    first = grouping.first_entry[step_animal[member]]
    widths = np.bincount(grouping.entry_animal)[step_animal[member]]
    shift = widths.cumsum() - widths - first
    cell_entry = np.arange(widths.sum()) - np.repeat(shift, widths)
    entry_label = grouping.entry_label if merged is None else merged[grouping.entry_label]
    keys = np.repeat(group[member], widths) * behaviors + entry_label[cell_entry]
    keys, cell_row = np.unique(keys, return_inverse=True)
    row_group, row_label = np.divmod(keys, behaviors)

    step_shift = shift[stratum]
    counts = [
        np.bincount(cell_row[step_shift + path], minlength=len(keys)) for path in grouping.entry_paths()
    ]
    shares = Estimates.of(np.stack(counts) / sizes[row_group], grouping.fitted.draws.chains, SLIGHT_SHARE, 1)
    results = {
        "behavior": pd.Index(grouping.names)[row_label] if merged is None else row_label,
        "share": shares.mean,
        "low": shares.low,
        "high": shares.high,
        "class_steps": sizes[row_group],
        "class_animals": np.bincount(group[member])[row_group],
        "r_hat": shares.r_hat,
        "settled": shares.settled,
    }
    named = zip(source_names(list(classes), list(results)), classes.values(), strict=True)
    return pd.DataFrame({name: values[example[row_group]] for name, values in named} | results)
