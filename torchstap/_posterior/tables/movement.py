"""What the steps of each behavior show, in each draw of their labels."""

import numpy as np
import pandas as pd

from torchstap._posterior.grouping.groups import Grouping
from torchstap._posterior.tables.estimates import Estimates
from torchstap._posterior.tables.frames import step_lengths

WITH_INTERVALS = ("step_length", "speed", "bout_steps", "bout_hours")


def tallies(grouping: Grouping) -> np.ndarray:
    """[4, draw, entry] its steps, its bouts, its steps that were seen, and their summed length."""
    lengths, size = step_lengths(grouping.fitted), len(grouping.entry_animal)
    unseen, lengths = np.flatnonzero(np.isnan(lengths)), np.nan_to_num(lengths)
    found = []
    for path in grouping.entry_paths():
        steps = np.bincount(path, minlength=size)
        starts = grouping.fitted.observations.starts_segment.copy()
        starts[1:] |= path[1:] != path[:-1]
        bouts, missed = (np.bincount(path[where], minlength=size) for where in (starts, unseen))
        found.append([steps, bouts, steps - missed, np.bincount(path, lengths, size)])
    return np.swapaxes(np.array(found), 0, 1)


def series(grouping: Grouping, tallied: np.ndarray) -> dict[str, np.ndarray]:
    """[draw, row] by column of the table. NaN in a draw that gives a row no steps."""
    (steps, bouts, seen, length), interval = tallied, grouping.fitted.tracks.interval
    with np.errstate(all="ignore"):
        found = {"steps": steps, "step_length": length / seen, "bout_steps": steps / bouts}
    hours = 1 if interval is None else interval / pd.Timedelta(hours=1)
    found["speed"] = found["step_length"] / hours
    return found | ({} if interval is None else {"bout_hours": found["bout_steps"] * hours})


def interval_columns(grouping: Grouping, tallied: np.ndarray) -> dict[str, np.ndarray]:
    columns: dict[str, np.ndarray] = {}
    for name, values in series(grouping, tallied).items():
        if name in WITH_INTERVALS:
            frame = pd.DataFrame(values)
            found = Estimates.of(frame.fillna(frame.median()).to_numpy(), grouping.fitted.draws.chains)
            columns |= {f"{name}_mean": found.mean, f"{name}_low": found.low, f"{name}_high": found.high}
    return columns


def by_behavior(grouping: Grouping, tallied: np.ndarray) -> np.ndarray:
    total = np.zeros((len(grouping.names), *tallied.shape[:2]))
    np.add.at(total, grouping.entry_label, np.moveaxis(tallied, -1, 0))
    return np.moveaxis(total, 0, -1)
