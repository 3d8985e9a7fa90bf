"""From a source to Tracks."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from torchstap._errors import InputError
from torchstap._tracks.account import Account
from torchstap._tracks.options import Options
from torchstap._tracks.projection import LONLAT, Projection, centred_on
from torchstap._tracks.record import Tracks


def read_tracks(source: Any, **options: Any) -> Tracks:
    """Read a tidy CSV file or DataFrame whose times lie on a regular grid."""
    return read(source, Options.of(**options))


def read_like(tracks: Tracks, source: Any, **options: Any) -> Tracks:
    """Read new tracks as `tracks` were read, into the same plane and with the same interval."""
    return read(source, Options.of(**(asdict(tracks._options) | options)), like=tracks)


def read(source: Any, options: Options, like: Tracks | None = None) -> Tracks:
    """`read_tracks` for callers that show the account themselves."""
    paths = source if isinstance(source, list | tuple) else [source]
    frame = source if isinstance(source, pd.DataFrame) else pd.concat(map(pd.read_csv, paths))

    def column(given: str | None, *names: str) -> Any:
        return given or next((c for n in names for c in frame.columns if c.lower() == n), None)

    who = column(options.id, "animal", "id", "individual-local-identifier", "trip")
    when = column(options.time, "timestamp", "time", "datetime")
    x = column(options.x, "longitude", "location-long", "lon", "long", "x", "easting")
    y = column(options.y, "latitude", "location-lat", "lat", "y", "northing")
    code, names = pd.factorize(frame[who].astype(str) if who else np.full(len(frame), "animal"))
    xy, interval = frame[[x, y]].to_numpy(float), None
    if when and not pd.api.types.is_numeric_dtype(frame[when]):
        stamp = pd.to_datetime(frame[when], utc=True).dt.tz_localize(None).dt.as_unit("us")
        interval = options.interval or stamp.groupby(code).diff().mode()[0]
        slot = ((stamp - stamp.min()) / interval).round().to_numpy(np.int64)
    else:
        slot = pd.Series(code).groupby(code).cumcount().to_numpy()
    rows = np.lexsort((slot, code))
    rows = rows[~np.isnan(xy[rows]).any(axis=1)]
    rows = rows[(np.diff(slot[rows], prepend=-1) != 0) | (np.diff(code[rows], prepend=-1) != 0)]
    cuts = np.flatnonzero((np.diff(slot[rows]) > options.max_gap + 1) | (np.diff(code[rows]) != 0)) + 1
    pieces = [piece for piece in np.split(rows, cuts) if len(piece) > 1]
    slots = [np.arange(slot[p[0]], slot[p[-1]] + 1) for p in pieces]
    row = np.concatenate(
        [pd.Series(p, slot[p]).reindex(s, fill_value=-1) for p, s in zip(pieces, slots, strict=True)]
    )
    times = np.concatenate(slots)
    coordinates = np.where(row[:, None] >= 0, xy[row], np.nan)
    projection = Projection()
    if like is not None:
        projection = like._projection
        if like.interval != interval:
            raise InputError("The new tracks have another time step than the run's.")
    elif options.crs != "planar" and "lon" in x.lower():
        projection = Projection(LONLAT, centred_on(xy[rows]))
    animal, points = code[[p[0] for p in pieces]], np.array([len(s) for s in slots])
    table = pd.DataFrame({"rows": np.bincount(code)}, index=pd.Index(names, name="animal"))
    table["used"] = np.bincount(code[row[row >= 0]], minlength=len(names))
    table["no coordinates"] = table["rows"] - table["used"]
    table["missing"] = np.bincount(animal, points, len(names)).astype(int) - table["used"]
    table["segments"] = np.bincount(animal, minlength=len(names))
    table["steps"] = table["used"] + table["missing"] - table["segments"]
    extras = frame.drop(columns=[c for c in (who, when, x, y) if c]).reset_index(drop=True)
    return Tracks(
        tuple(map(str, names[np.unique(animal)])),
        projection.to_planar(coordinates),
        coordinates,
        times if interval is None else stamp.min().to_numpy() + times * interval.to_numpy(),
        interval,
        points,
        np.unique(animal, return_inverse=True)[1],
        extras.reindex(row).reset_index(drop=True),
        Account(table, (), (), pd.DataFrame()),
        projection,
        options,
    )
