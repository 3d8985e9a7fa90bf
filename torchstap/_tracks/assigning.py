"""More columns for tracks that have been read: per grid point, per step or per animal."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchstap._base.errors import InputError
from torchstap._base.text import TEXT
from torchstap._base.wording import composed, count, listing, quoted

logger = logging.getLogger(__name__)


def per_point(
    name: str, values: Any, animals: tuple[str, ...], point_animal: np.ndarray, step_points: np.ndarray
) -> pd.Series:
    """[point] what `Tracks.assign` is given for a column."""
    if isinstance(values, Mapping):
        return _by_name(name, pd.Series(dict(values)), animals, point_animal)
    if hasattr(values, "detach"):  # a tensor
        values = values.detach().cpu().numpy()
    values = [values] * len(animals) if np.isscalar(values) else values
    sizes = {"grid point": len(point_animal), "step": len(step_points), "animal": len(animals)}
    if not pd.api.types.is_list_like(values, allow_sets=False) or np.ndim(values) != 1:
        raise _wrong_size(name, f"a {type(values).__name__}", sizes)
    series = pd.Series(values)
    if isinstance(values, pd.Series) and len(series) not in (len(point_animal), len(step_points)):
        named = pd.Index(animals).isin(_names(series.index))
        # An index that only counts its rows may hold some animals' numbers by chance.
        if (named.all() and len(series) == len(animals)) or (named.any() and not _counts(series)):
            return _by_name(name, series, animals, point_animal)
    if len(series) not in sizes.values():
        raise _wrong_size(name, count(len(series), "value"), sizes)
    if not _counts(series):
        raise InputError(
            f"The index of {quoted(name)} is neither the animals' names nor the rows' numbers from 0. If its "
            "values are in the order of tracks.to_frame(), give values.to_numpy()."
        )
    if len(series) == len(animals):
        return _taken(series.sort_index(), point_animal)
    rows = np.arange(len(point_animal))
    return _taken(
        series.sort_index(), rows if len(series) == len(rows) else pd.Index(step_points).get_indexer(rows)
    )


def _counts(series: pd.Series) -> bool:
    """Whether its index is the numbers from 0, in any order."""
    return series.index.dtype.kind in "iu" and series.index.sort_values().equals(pd.RangeIndex(len(series)))


def _names(index: pd.Index) -> pd.Index:
    return pd.Index([composed(str(name)) for name in index])


def _by_name(name: str, values: pd.Series, animals: tuple[str, ...], point_animal: np.ndarray) -> pd.Series:
    names = _names(values.index)
    if names.has_duplicates or not names.isin(animals).any():
        raise InputError(
            f"{quoted(name)} is given for {listing(names) or 'nobody'}. It needs one value for each of the "
            f"animals {listing(animals)}."
        )
    rows = names.get_indexer(pd.Index(animals))
    if lacking := [animal for animal, row in zip(animals, rows, strict=True) if row < 0]:
        logger.warning("%s is left empty for %s.", quoted(name), listing(lacking))
    return _taken(values, rows[point_animal])


def _taken(values: pd.Series, rows: np.ndarray) -> pd.Series:
    """With an empty cell at -1, in a type that a run folder can keep."""
    values = values.infer_objects()
    if values.dtype == object or (values.dtype.kind in "biu" and rows.min() < 0):
        values = values.convert_dtypes()
    values = values.astype(TEXT) if values.dtype == object else values
    return pd.Series(values.array.take(rows, allow_fill=True))


def _wrong_size(name: str, given: str, sizes: dict[str, int]) -> InputError:
    wanted = ", ".join(f"per {unit} ({size:,})" for unit, size in sizes.items())
    return InputError(
        f"{quoted(name)} is {given}. Give a value {wanted}, or a mapping from the animals' names. The grid "
        "points are the rows of tracks.to_frame(), which may differ from those of the input."
    )
