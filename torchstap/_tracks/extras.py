"""The input's other columns, carried to the grid."""

import numpy as np
import pandas as pd

from torchstap._tracks import cells


def on_grid(
    tables: list[tuple[pd.DataFrame, bool]],
    used: np.ndarray,
    points: np.ndarray,
    size: int,
    decimal: str | None,
) -> pd.DataFrame:
    """A row for each of `size` grid points: input row `used[i]` at `points[i]`, and empty cells elsewhere."""
    untyped = {name for frame, is_untyped in tables if is_untyped for name in frame.columns}
    frame = tables[0][0] if len(tables) == 1 else pd.concat([frame for frame, _ in tables], ignore_index=True)
    source = np.full(size, -1)
    source[points] = used
    columns = {}
    for name in frame.columns:
        column = frame[name].astype("str") if frame[name].dtype == object else frame[name]
        if size > len(used) and column.dtype.kind in "biu":
            column = column.convert_dtypes()  # so that whole numbers stay whole beside the empty cells
        column = pd.Series(column.array.take(source, allow_fill=True), name=name)
        if name in untyped and cells.is_text(column):
            column = cells.typed(column, decimal)
        if column.dtype in ("Int64", "boolean") and not column.hasnans:
            column = column.astype(np.int64 if column.dtype == "Int64" else bool)
        columns[name] = column
    return pd.DataFrame(columns, index=pd.RangeIndex(size), copy=False)
