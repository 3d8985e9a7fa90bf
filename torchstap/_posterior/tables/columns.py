"""Per-step values to divide time by: the input's own columns, and some worked out from the clock."""

from typing import Any

import numpy as np
import pandas as pd

from torchstap._base.errors import InputError
from torchstap._base.wording import listing, quoted
from torchstap._model.fitted import Fitted
from torchstap._tracks import Tracks

FROM_THE_CLOCK = ("hour", "daylight", "month", "year", "date")
NOT_RECORDED = "not recorded"
_MOST_NUMBERS = 24  # a numeric column with more values than this is cut at its quartiles


def source_column(fitted: Fitted, name: str) -> pd.Series:
    """[step] a column of the input, by its own name or by the prefixed one that the table of steps shows."""
    extras = fitted.tracks.extras
    key = name if name in extras.columns else str(name).removeprefix("source_")
    if key not in extras.columns:
        known = f"It has {listing(extras.columns, 20)}" if len(extras.columns) else "It has none"
        raise InputError(
            f"The input has no column {quoted(name)} besides its ids, times and places. {known}."
        )
    return extras[key].iloc[fitted.observations.step_point].reset_index(drop=True)


def step_classes(fitted: Fitted, name: str) -> "pd.Categorical[Any]":
    """[step] the class of each step. A column of the input comes before a value from the clock."""
    if name == "animal":
        return pd.Categorical.from_codes(fitted.observations.step_animal, pd.Index(fitted.tracks.animals))
    if name in FROM_THE_CLOCK and name not in fitted.tracks.extras.columns:
        return clock_classes(fitted, name)
    values = _across_missing_fixes(fitted, source_column(fitted, name))
    if pd.api.types.is_numeric_dtype(values) and values.nunique() > _MOST_NUMBERS:
        numbers = values.astype(float)
        values = pd.qcut(numbers.where(np.isfinite(numbers)), 4, duplicates="drop")
    classes = pd.Categorical(values).remove_unused_categories()
    if not classes.isna().any():
        return classes
    if NOT_RECORDED not in classes.categories:
        classes = classes.add_categories([NOT_RECORDED])
    return classes.fillna(NOT_RECORDED)


def _across_missing_fixes(fitted: Fitted, values: pd.Series) -> pd.Series:
    """A missing fix has no row in the input. It takes the value on which the fixes around it agree."""
    observed = fitted.tracks.observed[fitted.observations.step_point]
    steps = np.arange(len(values))
    before = np.maximum.accumulate(np.where(observed, steps, 0))
    after = np.minimum.accumulate(np.where(observed, steps, steps[-1])[::-1])[::-1]
    segment, codes = fitted.observations.step_segment, pd.factorize(values)[0]
    agree = (codes[before] == codes[after]) | (segment[after] != segment) | ~observed[after]
    return values.iloc[np.where(agree, before, steps)].reset_index(drop=True)


def clock_classes(fitted: Fitted, name: str) -> "pd.Categorical[Any]":
    """[step] one of `FROM_THE_CLOCK`, in local solar time where the longitude is known and otherwise UTC."""
    tracks = fitted.tracks
    if tracks.interval is None:
        raise InputError(f"These tracks have no times, so their steps cannot be divided by {name}.")
    times = pd.DatetimeIndex(tracks.times[fitted.observations.step_point])
    fixes = pd.DataFrame(tracks.planar).ffill().to_numpy()[fitted.observations.step_point]
    lonlat = tracks.to_lonlat(fixes)
    if name == "daylight":
        if lonlat is None:
            raise InputError(
                "Day and night need longitude and latitude. Read the tracks with their crs (--crs), "
                "or divide by hour."
            )
        height = sun_height(times + tracks.interval / 2, lonlat)
        return pd.Categorical.from_codes((height < -0.833).astype(int), pd.Index(["day", "night"]))
    if lonlat is not None:
        times = times + pd.to_timedelta(np.round(lonlat[:, 0] * 240), unit="s")
    return pd.Categorical(times.strftime("%Y-%m-%d") if name == "date" else getattr(times, name))


def sun_height(times: pd.DatetimeIndex, lonlat: np.ndarray) -> np.ndarray:
    """Degrees of the sun's centre above the horizon at UTC times; it sets at -0.833."""
    days = ((times - pd.Timestamp("2000-01-01 12:00")) / pd.Timedelta(days=1)).to_numpy()
    anomaly, tilt = np.radians(357.529 + 0.98560028 * days), np.radians(23.439)
    ecliptic = np.radians(280.459 + 0.98564736 * days + 1.915 * np.sin(anomaly) + 0.02 * np.sin(2 * anomaly))
    declination = np.arcsin(np.sin(tilt) * np.sin(ecliptic))
    ascension = np.arctan2(np.cos(tilt) * np.sin(ecliptic), np.cos(ecliptic))
    longitude, latitude = np.radians(lonlat).T
    angle = np.radians(280.46062 + 360.98564737 * days) + longitude - ascension
    sine = np.sin(latitude) * np.sin(declination) + np.cos(latitude) * np.cos(declination) * np.cos(angle)
    return np.degrees(np.arcsin(np.clip(sine, -1, 1)))


def usual_budgets(tracks: Tracks) -> list[str]:
    """By animal; through the day if frequent fixes span hours; and by sex, if the input has it."""
    by = ["animal"]
    hours = pd.Timedelta(hours=6)
    if tracks.interval is not None and tracks.interval <= hours < pd.Timedelta(np.ptp(tracks.times)):
        by += ["hour"] + ["daylight"] * (tracks.crs is not None)
    sexes = (name for name in tracks.extras.columns if name.lower().endswith("sex"))
    return by + [name for name in sexes if 2 <= tracks.extras[name].nunique() <= 4][:1]
