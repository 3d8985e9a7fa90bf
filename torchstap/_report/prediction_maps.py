"""Maps of the forecasts and of the filled-in fixes."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Patch

from torchstap._report.style import INK, PALETTE, RARE, length_unit, panels, plain, some_animals, styled
from torchstap._tracks import Tracks

MOST_ANIMALS = 6
MOST_CIRCLES = 150  # of filled-in fixes in one panel
_RECENT = 48  # fixes drawn before a forecast
_LONGEST_LINE = 20_000


@styled()
def forecast_map(tracks: Tracks, forecast: pd.DataFrame) -> Figure:
    """For each animal: its last fixes, and where it will be at the next fix and at the last one forecast."""
    figure, places = _panels(tracks, forecast)
    horizon = int(forecast["ahead"].max())
    for axes, track, centres, radii in places:
        axes.plot(*track[-_RECENT:].T, ".-", color=RARE, linewidth=0.8, markersize=3)
        _circles(axes, centres[[-1, -1]], radii[-1], PALETTE[0], 0.16)
        _circles(axes, centres[[0, 0]], radii[0], PALETTE[1], 0.3)
        axes.plot(*track[-1], "o", color=INK, markersize=4)
    keys = [
        Line2D([], [], color=RARE, marker=".", label="recent track"),
        Line2D([], [], color=INK, marker="o", markersize=4, linestyle="", label="last fix"),
        Patch(color=PALETTE[1], alpha=0.5, label="the next fix (50% and 95%)"),
        Patch(color=PALETTE[0], alpha=0.3, label=f"{horizon} fixes on (50% and 95%)"),
    ]
    figure.legend(handles=keys, loc="outside upper left", ncols=4)
    return figure


@styled()
def filled_map(tracks: Tracks, filled: pd.DataFrame) -> Figure:
    """For each animal: its track, and where it was at its missing fixes."""
    figure, places = _panels(tracks, filled)
    for axes, track, centres, radii in places:
        axes.plot(*track[-_LONGEST_LINE:].T, color=RARE, linewidth=0.4, zorder=0, rasterized=True)
        shown = slice(None, None, -(-len(centres) // MOST_CIRCLES))
        _circles(axes, centres[shown], radii[shown, 1], PALETTE[3], 0.07)
        axes.plot(*centres[shown].T, ".", color=PALETTE[3], markersize=3)
    keys = [
        Line2D([], [], color=RARE, label="observed steps"),
        Line2D([], [], color=PALETTE[3], marker=".", linestyle="", label="filled-in fix"),
        Patch(color=PALETTE[3], alpha=0.2, label="holds it with 95% probability"),
    ]
    figure.legend(handles=keys, loc="outside upper left", ncols=3)
    return figure


def _panels(
    tracks: Tracks, table: pd.DataFrame
) -> tuple[Figure, Iterator[tuple[Axes, np.ndarray, np.ndarray, np.ndarray]]]:
    """A panel for each of the animals with the most rows: its track, and its rows' centres and two radii."""
    animal = pd.Index(tracks.animals).get_indexer(pd.Index(table["animal"]))
    shown = np.intersect1d(some_animals(np.bincount(animal), MOST_ANIMALS), animal)
    figure, grid = panels(len(shown), height=3.0)
    divisor, unit = length_unit(tracks.unit, float(np.ptp(tracks.planar[tracks.observed], axis=0).max()))
    centres = tracks.to_planar(table[list(tracks.coordinate_names)].to_numpy()) / divisor
    radii = table[["radius_50", "radius_95"]].to_numpy() / divisor
    # A row of NaN before each segment breaks the line there.
    starts = tracks.segment_points.cumsum() - tracks.segment_points
    points = np.insert(tracks.planar, starts, np.nan, axis=0) / divisor
    owner = np.repeat(tracks.segment_animal, tracks.segment_points + 1)
    for axes, number in zip(grid, shown, strict=True):
        axes.set(title=plain(tracks.animals[number]), xlabel=f"x ({unit})", ylabel=f"y ({unit})")
        axes.set_aspect("equal", adjustable="datalim")
        axes.locator_params(nbins=5)
    return figure, (
        (axes, points[owner == number], centres[animal == number], radii[animal == number])
        for axes, number in zip(grid, shown, strict=True)
    )


def _circles(axes: Axes, centres: np.ndarray, radii: np.ndarray, colour: str, alpha: float) -> None:
    circles = [Circle(centre, radius) for centre, radius in zip(centres, radii, strict=True)]
    axes.add_collection(
        PatchCollection(
            circles, facecolors=[(colour, alpha)], edgecolors=[(colour, 3 * alpha)], linewidths=0.6
        )
    )
    axes.autoscale_view()
