"""Files for other programs: tables in the input's coordinates, GeoJSON for a GIS, netCDF for ArviZ."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchstap._base.files import replacing, writing
from torchstap._base.spreadsheets import iso_times
from torchstap._posterior.behaviors import Behaviors, entry_draws_of, grouping_of
from torchstap._posterior.tables.frames import attractor_places
from torchstap._posterior.tables.parameters import with_intervals
from torchstap._tracks import Tracks
from torchstap._tracks.record import structure_of


def in_input_coordinates(steps: pd.DataFrame, tracks: Tracks) -> pd.DataFrame:
    """A table of steps with ``x`` and ``y`` exactly as the input gave them."""
    x, y = tracks.coordinates[structure_of(tracks).step_points].T
    return steps.assign(x=x, y=y)


def behaviors_for_file(behaviors: Behaviors) -> pd.DataFrame:
    """The table of behaviors, with mu as a place in the input's coordinates."""
    mu = grouping_of(behaviors).fitted.tracks.to_input(entry_draws_of(behaviors).law.attractor)
    return behaviors.table.assign(**with_intervals({"mu_x": mu[..., 0], "mu_y": mu[..., 1]}))


def write_geojson(features: Iterable[dict[str, Any]], tracks: Tracks, path: Path) -> None:
    head: dict[str, Any] = {"type": "FeatureCollection"}
    if tracks.crs is None:
        # Without this a GIS would take the numbers for degrees.
        plane = 'LOCAL_CS["plane of the input",UNIT["unknown",1]]'
        head["crs"] = {"type": "name", "properties": {"name": plane}}
    with writing(path.parent), replacing(path) as file:
        file.write(json.dumps(head)[:-1].encode() + b', "features": [')
        for index, feature in enumerate(features):
            file.write(b",\n"[index == 0 :] + json.dumps(feature, allow_nan=False).encode())
        file.write(b"\n]}\n")


def bout_features(behaviors: Behaviors) -> Iterator[dict[str, Any]]:
    """A line for each bout: a run of steps with one behavior. It goes straight across missing fixes."""
    grouping = grouping_of(behaviors)
    tracks, observations = grouping.fitted.tracks, grouping.fitted.observations
    places = _places(tracks, pd.DataFrame(tracks.planar).interpolate().to_numpy())
    first = np.flatnonzero(grouping.starts_bout)
    sizes, start = np.diff(first, append=observations.steps), observations.step_point[first]
    times = (
        tracks.times
        if tracks.interval is None
        else iso_times(pd.Series(pd.DatetimeIndex(tracks.times, tz="UTC")))
    )
    bouts = grouping.index[grouping.step_entry[first]].to_frame(index=False)
    bouts = bouts.assign(start=times[start], end=times[start + sizes], steps=sizes)
    bouts["probability"] = (np.add.reduceat(grouping.probability, first) / sizes).round(3)
    for point, size, properties in zip(start, sizes, bouts.to_dict("records"), strict=True):
        line = places[point : point + size + 1]
        parts = [line.tolist()] if tracks.crs is None else _cut_at_antimeridian(line)
        yield _feature("MultiLineString", parts, properties)


def attractor_features(behaviors: Behaviors) -> Iterator[dict[str, Any]]:
    """A point for each animal's identified attractors."""
    tracks = grouping_of(behaviors).fitted.tracks
    table = behaviors.table.dropna(subset="attractor_radius")
    places = _places(tracks, attractor_places(table, tracks))
    columns = [
        "animal",
        "behavior",
        "description",
        "steps",
        "share",
        "pull",
        "attractor_radius",
        "attractor_share",
    ]
    for place, properties in zip(places, table[columns].to_dict("records"), strict=True):
        yield _feature("Point", place.tolist(), properties)


def _places(tracks: Tracks, planar: np.ndarray) -> np.ndarray:
    lonlat = tracks.to_lonlat(planar)
    return planar if lonlat is None else lonlat.round(7)


def _cut_at_antimeridian(line: np.ndarray) -> list[list[list[float]]]:
    """Otherwise a GIS draws the step the long way round the Earth."""
    jumps = np.flatnonzero(np.abs(np.diff(line[:, 0])) > 180)
    parts = [part.tolist() for part in np.split(line, jumps + 1)] if len(jumps) else [line.tolist()]
    for index, jump in enumerate(jumps):
        (x, y), (next_x, next_y) = line[jump : jump + 2].tolist()
        edge = 180.0 if x > 0 else -180.0
        crossing = y + (next_y - y) * (edge - x) / ((next_x + 2 * edge - x) or 1)
        parts[index].append([edge, crossing])
        parts[index + 1].insert(0, [-edge, crossing])
    return parts


def _feature(kind: str, coordinates: Any, properties: dict[Any, Any]) -> dict[str, Any]:
    return {
        "type": "Feature",
        "geometry": {"type": kind, "coordinates": coordinates},
        "properties": properties,
    }


def write_netcdf(data: Any, path: Path) -> None:
    """``data`` is what `Run.to_arviz` returns. HDF5 crashes on a write that fails, so it is given memory."""
    tree = data.to_datatree() if hasattr(data, "to_datatree") else data  # ArviZ 1 has a tree already
    content = tree.to_netcdf(engine="h5netcdf")
    with writing(path.parent), replacing(path) as file:
        file.write(content)
