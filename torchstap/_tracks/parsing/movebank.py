"""What Movebank's columns, and their like in other exports, say about a row."""

import numpy as np
import pandas as pd

from torchstap._base.wording import count, listing
from torchstap._tracks.audit.journal import Journal
from torchstap._tracks.audit.reasons import Reason, leave_out
from torchstap._tracks.parsing import cells
from torchstap._tracks.parsing.columns import key

_SENSOR_NUMBERS = {"653": "gps", "82798": "argos-doppler-shift"}
_ARGOS_CLASSES = {"3", "2", "1", "0", "A", "B", "Z"}


def screen(frame: pd.DataFrame, located: np.ndarray, reasons: np.ndarray, journal: Journal) -> None:
    """Leave out other sensors' rows, hidden rows and marked outliers. `located` rows have coordinates."""
    columns = {key(name): frame[name] for name in frame.columns}
    sensor = columns.get("sensortype", columns.get("sensortypeid"))
    kept = [] if sensor is None else _one_sensor(sensor, located, reasons, journal)
    if "visible" in columns:
        leave_out(reasons, cells.truth(columns["visible"], False), Reason.NOT_VISIBLE)
    valid = np.zeros(len(frame), bool)
    if "manuallymarkedvalid" in columns:  # on Movebank this overrules every outlier mark
        valid = cells.truth(columns["manuallymarkedvalid"], True)
    for name, column in columns.items():
        if name.endswith("markedoutlier") or name == "outlier":
            leave_out(reasons, cells.truth(column, True) & ~valid, Reason.OUTLIER)
    used = located & (reasons == Reason.USED)
    argos = used.sum() if any("argos" in name for name in kept) else 0 if kept else _argos_rows(columns, used)
    if argos:
        journal.warn(
            f"{count(int(argos), 'position')} come from Argos, with errors of hundreds of metres or more. "
            "The model assumes positions without error and will take that scatter for behavior."
        )


def _one_sensor(column: pd.Series, located: np.ndarray, reasons: np.ndarray, journal: Journal) -> list[str]:
    """Keep GPS if it gave any position, and otherwise the sensor that gave most."""
    codes, names = cells.names(column)
    names = [_SENSOR_NUMBERS.get(name, name.lower()) for name in names]
    positions = np.bincount(codes[located & (codes >= 0) & (reasons == Reason.USED)], minlength=len(names))
    if not positions.any():
        return []
    kept = [name for name, n in zip(names, positions, strict=True) if n and ("gps" in name or "gnss" in name)]
    kept = kept or [names[positions.argmax()]]
    other = np.array([name not in kept for name in names] + [False])
    if len(rows := leave_out(reasons, other[codes], Reason.OTHER_SENSOR)):
        journal.note(f"Sensor: {listing(kept)}, and not {listing(names[c] for c in np.unique(codes[rows]))}.")
    return kept


def _argos_rows(columns: dict[str, pd.Series], used: np.ndarray) -> int:
    """Location classes give Argos away. Only it has the classes A and B, so other names need one of those."""
    for name in (
        "argoslc",
        "lc",
        "argoslocationclass",
        "locationclass",
        "locclass",
        "locationquality",
        "quality",
    ):
        if name in columns:
            codes, classes = cells.names(columns[name])
            if "quality" not in name or {"A", "B"} & set(classes):
                return int(
                    np.array([c.upper() in _ARGOS_CLASSES for c in classes] + [False])[codes[used]].sum()
                )
    return 0
