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
from torchstap._report.areas import areas_of
from torchstap._tracks import Tracks
from torchstap._tracks.record import structure_of


def in_input_coordinates(steps: pd.DataFrame, tracks: Tracks) -> pd.DataFrame:
    """A table of steps with ``x`` and ``y`` exactly as the input gave them."""
    x, y = tracks.coordinates[structure_of(tracks).step_points].T
    return steps.assign(x=x, y=y)


def behaviors_for_file(behaviors: Behaviors) -> pd.DataFrame:
    """The table of behaviors, with mu as a place in the input's coordinates."""
    tracks, planar = grouping_of(behaviors).fitted.tracks, entry_draws_of(behaviors).law.attractor
    x, y = np.moveaxis(tracks.to_input(planar), -1, 0)
    if tracks.coordinate_names[0] != "longitude":
        return behaviors.table.assign(**with_intervals({"mu_x": x, "mu_y": y}))
    columns = with_intervals({"mu_x": unwrapped(x, tracks.to_input(np.median(planar, axis=0))[:, 0])})
    return behaviors.table.assign(
        **{name: unwrapped(one, 0) for name, one in columns.items()}, **with_intervals({"mu_y": y})
    )


def unwrapped(longitudes: np.ndarray, centre: Any) -> np.ndarray:
    """Within 180 degrees of a centre, so that they can be averaged or joined across the antimeridian."""
    return np.asarray(longitudes - 360 * np.round((longitudes - centre) / 360))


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
    table = behaviors.attractors
    places = attractor_places(table, tracks)
    unlisted = [
        "rare",
        "pull_low",
        "pull_high",
        "attractor_settled",
        *(f"attractor_{name}" for name in tracks.coordinate_names),
    ]
    return _points(tracks, places, table.drop(columns=unlisted))


def site_features(behaviors: Behaviors) -> Iterator[dict[str, Any]]:
    tracks, table = grouping_of(behaviors).fitted.tracks, behaviors.sites()
    names = list(tracks.coordinate_names)
    return _points(tracks, tracks.to_planar(table[names].to_numpy(float)), table.drop(columns=names))


def area_features(behaviors: Behaviors) -> Iterator[dict[str, Any]]:
    """For each animal's behaviors, the polygons that hold half and 95% of its use."""
    grouping = grouping_of(behaviors)
    tracks = grouping.fitted.tracks
    starts = tracks.planar[grouping.fitted.observations.step_point]
    seen = np.flatnonzero(~np.isnan(starts[:, 0]))
    keys = grouping.index.to_frame(index=False).to_dict("records")
    for entry, steps in pd.Series(seen).groupby(grouping.step_entry[seen]):
        for area in areas_of(starts[steps]):
            polygons = [[_ring(tracks, ring) for ring in polygon] for polygon in area.polygons]
            about = {"level": area.level, "area": area.size, "fixes": len(steps)}
            yield _feature("MultiPolygon", polygons, keys[int(entry)] | about)  # type: ignore[call-overload]


def _ring(tracks: Tracks, ring: np.ndarray) -> list[list[float]]:
    """With at most about 60 corners. One that crosses the antimeridian goes on past 180."""
    places = _places(tracks, np.vstack([ring[: -1 : len(ring) // 60 + 1], ring[:1]]))
    if tracks.crs is not None:
        places[:, 0] = unwrapped(places[:, 0], places[0, 0])
    return places.tolist()  # type: ignore[no-any-return]


def _points(tracks: Tracks, planar: np.ndarray, table: pd.DataFrame) -> Iterator[dict[str, Any]]:
    times = {str(name): iso_times(column) for name, column in table.select_dtypes("datetimetz").items()}
    for place, properties in zip(
        _places(tracks, planar), table.assign(**times).to_dict("records"), strict=True
    ):  # type: ignore[misc]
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
