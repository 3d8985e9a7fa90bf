"""What the page's map is drawn from. templates/explorer.js draws it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchstap._posterior.behaviors import Behaviors, animal_numbers, grouping_of
from torchstap._posterior.tables.frames import attractor_places
from torchstap._report.exports import unwrapped
from torchstap._report.figures.legend import Legend
from torchstap._report.sections.parts import Explorer
from torchstap._tracks import Tracks

MOST_FIXES, MOST_SITES = 40_000, 1000
_EARTH, _POLAR = 6_378_137, 85  # Web Mercator's radius, and the latitude at which it ends


def explorer(behaviors: Behaviors, names: Sequence[str] | None) -> Explorer:
    grouping = grouping_of(behaviors)
    tracks, observations, legend = grouping.fitted.tracks, grouping.fitted.observations, Legend.of(grouping)
    animals = animal_numbers(tracks, names)
    every = np.flatnonzero(
        tracks.observed[observations.step_point] & np.isin(observations.step_animal, animals)
    )
    owner, stride = observations.step_animal[every], -(-len(every) // MOST_FIXES)
    steps = every[(np.arange(len(every)) - np.searchsorted(owner, owner)) % stride == 0]
    points, plane = observations.step_point[steps], _Plane(tracks)
    times = tracks.times[points]
    fixes = plane.places(tracks.planar[points]) | {
        "animal": np.searchsorted(animals, observations.step_animal[steps]).tolist(),
        "key": legend.label_key[grouping.labels[steps]].tolist(),
        "time": (
            times if tracks.interval is None else times.astype("datetime64[ms]").astype(np.int64)
        ).tolist(),
        "percent": np.rint(100 * grouping.probability[steps]).astype(int).tolist(),
        "joined": np.append((np.diff(steps) == 1) & (np.diff(points) == 1), False).astype(int).tolist(),
    }
    shown = pd.Index(tracks.animals)[animals]

    def marks(table: pd.DataFrame, planar: np.ndarray, text: Any) -> dict[str, Any]:
        labels = pd.Index(grouping.names).get_indexer(pd.Index(table["behavior"]))
        about = {
            "animal": shown.get_indexer(pd.Index(table["animal"])).tolist(),
            "key": legend.label_key[labels].tolist(),
        }
        return plane.places(planar) | about | {"text": list(text)}

    sites, attractors = (
        table[table["animal"].isin(shown)]
        for table in (behaviors.sites(), behaviors.attractors.query("not rare"))
    )
    largest = sites.sort_values("site", kind="stable").head(MOST_SITES)
    data = {
        "fixes": fixes,
        "sites": marks(
            largest,
            tracks.to_planar(largest[list(tracks.coordinate_names)].to_numpy(float)),
            (
                f"site {row.site}: {row.visits:,} visits, {row.share:.1%} of the time"
                for row in largest.itertuples()
            ),
        ),
        "attractors": marks(
            attractors, attractor_places(attractors, tracks), "attractor: a " + attractors["attractor_kind"]
        ),
        "animals": shown.tolist(),
        "titles": legend.titles,
        "colours": legend.colours,
        "step": stride * (1 if tracks.interval is None else tracks.interval / pd.Timedelta(milliseconds=1)),
        "clock": tracks.interval is not None,
        "mercator": plane.mercator,
        "unit": tracks.unit,
    }
    caption = (
        "Drag to pan, and click the map before you scroll to zoom. Rings are sites, and stars attractors. "
        "Drag along the strip of behaviors to choose a period."
    )
    caption += f" One fix in {stride:,} is drawn; `--animal` chooses fewer animals." * (stride > 1)
    caption += f" {MOST_SITES:,} of the {len(sites):,} sites are drawn." * (len(sites) > MOST_SITES)
    return Explorer(data, caption)


class _Plane:
    """Web Mercator where a base map can lie under it, and otherwise the tracks' own."""

    def __init__(self, tracks: Tracks) -> None:
        self._tracks, seen = tracks, tracks.planar[tracks.observed]
        few = tracks.to_lonlat(seen[:: len(seen) // 5000 + 1])
        self.mercator = bool(few is not None and np.abs(few[:, 1]).max() < _POLAR)
        self._centre = 0.0 if few is None else np.degrees(np.angle(np.exp(1j * np.radians(few[:, 0])).sum()))
        self._digits = 1 if self.mercator else int(6 - np.log10(np.ptp(seen, axis=0).max() or 1))

    def places(self, planar: np.ndarray) -> dict[str, Any]:
        if self.mercator and (lonlat := self._tracks.to_lonlat(planar)) is not None:
            north = np.arctanh(np.sin(np.radians(lonlat[:, 1].clip(-_POLAR, _POLAR))))
            planar = _EARTH * np.column_stack([np.radians(unwrapped(lonlat[:, 0], self._centre)), north])
        return dict(zip("xy", planar.round(self._digits).T.tolist(), strict=True))
