"""Looking up the input's other columns."""

from collections.abc import Iterable
from difflib import get_close_matches

import pandas as pd

from torchstap._base.errors import InputError
from torchstap._base.text import TEXT
from torchstap._base.wording import count, listing, quoted
from torchstap._tracks.record import Tracks, structure_of

_MOST_CLASSES = 50


def column_name(tracks: Tracks, name: str) -> str:
    """From its own name, or from the prefixed one that the table of steps shows."""
    key = name if name in tracks.extras.columns else str(name).removeprefix("source_")
    if key not in tracks.extras.columns:
        raise no_such_column(tracks, name)
    return key


def no_such_column(tracks: Tracks, name: object, built_in: Iterable[str] = ()) -> InputError:
    columns, built_in = list(tracks.extras.columns), list(built_in)
    known = f"It has {listing(columns, 20)}." if columns else "It has none."
    also = f" Built in are {listing(built_in, 20)}." * bool(built_in)
    spelled = {other.casefold(): other for other in (*columns, *built_in)}
    near = get_close_matches(str(name).casefold(), spelled, 1, 0.7)
    return InputError(
        f"The input has no column {quoted(name)} besides its ids, times and places. "
        + (f"Did you mean {quoted(spelled[near[0]])}?" if near else known + also)
    )


def step_column(tracks: Tracks, name: str) -> pd.Series:
    """[step] its value where each step starts."""
    values = tracks.extras[column_name(tracks, name)]
    return values.iloc[structure_of(tracks).step_points].reset_index(drop=True)


def field_observations(tracks: Tracks, column: str) -> pd.Series:
    """[step] what was observed, as text; missing where nothing was."""
    values = step_column(tracks, column)
    if pd.api.types.is_numeric_dtype(values):
        values = values.astype(float).map(lambda number: f"{column}={number:g}", na_action="ignore")
    return as_text(values)


def require_observations(tracks: Tracks, column: str) -> pd.Series:
    """`field_observations`, if there are some and they are names."""
    seen = field_observations(tracks, column)
    if not 1 <= seen.nunique() <= _MOST_CLASSES:
        raise InputError(
            f"Column {quoted(column)} has {count(seen.nunique(), 'different value')} where steps start. "
            f"Field observations need 1 to {_MOST_CLASSES} kinds, and empty cells where nothing was observed."
        )
    return seen


def as_text(values: pd.Series) -> pd.Series:
    """Without stray spaces, and missing where it is blank. A number has one spelling, whatever its type."""
    codes, distinct = pd.factorize(values)
    numeric = pd.api.types.is_numeric_dtype(values)
    texts = [f"{float(value):.15g}" if numeric else str(value).strip() or None for value in distinct]
    return pd.Series(pd.array(texts, dtype=TEXT).take(codes, allow_fill=True), index=values.index)


def whereabouts(tracks: Tracks, step: int) -> str:
    """Where a step is, for a message."""
    point = structure_of(tracks).step_points[step]
    when = tracks.times[point] if tracks.interval is None else pd.Timestamp(tracks.times[point])
    return f"animal {quoted(tracks.animals[structure_of(tracks).point_animal[point]])} at {when}"
