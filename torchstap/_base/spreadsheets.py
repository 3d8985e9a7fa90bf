"""CSV files that are safe to open in a spreadsheet."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchstap._base.files import replacing, writing

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*")


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front; times are ISO 8601."""
    columns = [_for_file(column) for _, column in frame.items()]
    safe = pd.concat(columns, axis=1).set_axis([_as_text(name) for name in frame.columns], axis=1)
    with writing(path.parent), replacing(path) as file:
        # With both characters in the line end, a cell that holds either is quoted.
        safe.to_csv(file, index=False, encoding="utf-8", lineterminator="\r\n")


def _as_text(value: Any) -> Any:
    risky = isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value)
    return f"'{value}" if risky else value


def _for_file(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return pd.Series(iso_times(column), index=column.index).where(column.notna())
    if column.dtype.kind != "O":
        return column
    codes, values = pd.factorize(column)
    return pd.Series(np.array([*map(_as_text, values), None], dtype=object)[codes], index=column.index)


def iso_times(times: pd.Series) -> np.ndarray:
    utc = times.dt.tz_convert(None)
    unit = "us" if utc.dt.microsecond.fillna(0).any() else "s"
    return np.datetime_as_string(utc.to_numpy(), unit=unit, timezone="UTC")  # type: ignore[call-overload]
