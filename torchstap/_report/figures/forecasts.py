"""Maps of the forecasts and of the filled-in fixes."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Patch

from torchstap._report.figures.maps import frame
from torchstap._report.figures.style import INK, MUTED, PALETTE, RARE, panels, plain, some_animals, styled
from torchstap._tracks import Tracks
from torchstap._tracks.record import structure_of

MOST_ANIMALS = 6
MOST_CIRCLES = 150  # of filled-in fixes in one panel
_RECENT = 48  # fixes drawn before a forecast
_LONGEST_LINE = 20_000

Panel = tuple[
    Axes, np.ndarray, np.ndarray, np.ndarray
]  # with the track, and the centres and radii of its rows


@styled()
def forecast_map(tracks: Tracks, forecast: pd.DataFrame) -> Figure:
    """For each animal: its last fixes, and where it will be at the next fix and at the last one forecast."""
    figure, animals = _panels(tracks, forecast)
    for axes, track, centres, radii in animals:
        axes.plot(*track[-_RECENT:].T, ".-", color=RARE, linewidth=0.8, markersize=3, zorder=0)
        _circles(axes, centres[[-1, -1]], radii[-1], PALETTE[0], 0.16)
        _circles(axes, centres[[0, 0]], radii[0], PALETTE[1], 0.3)
        axes.plot(*track[-1], "o", color=INK, markersize=3)
        _frame(axes, np.vstack([track[-_RECENT:], centres - radii[:, 1:], centres + radii[:, 1:]]), tracks)
    keys = [
        Line2D([], [], color=RARE, marker=".", label="recent track"),
        Line2D([], [], color=INK, marker="o", markersize=3, linestyle="", label="last fix"),
        Patch(color=PALETTE[1], alpha=0.5, label="the next fix (50% and 95%)"),
        Patch(color=PALETTE[0], alpha=0.3, label=f"{forecast['ahead'].max()} fixes on (50% and 95%)"),
    ]
    figure.legend(handles=keys, loc="outside upper left", ncols=4)
    return figure


@styled()
def filled_map(tracks: Tracks, filled: pd.DataFrame) -> Figure:
    """For each animal: its track, and where it was at its missing fixes."""
    figure, animals = _panels(tracks, filled)
    for axes, track, centres, radii in animals:
        axes.plot(*track[-_LONGEST_LINE:].T, color=MUTED, linewidth=0.3, alpha=0.6, rasterized=True)
        shown = slice(None, None, -(-len(centres) // MOST_CIRCLES))
        _circles(axes, centres[shown], radii[shown, 1], PALETTE[3], _tint(centres[shown], radii[shown, 1]))
        axes.plot(*centres[shown].T, ".", color=PALETTE[3], markersize=3)
        bulk = np.nanquantile(track, [0.005, 0.995], axis=0)  # a wild fix would shrink the rest to a dot
        _frame(axes, np.vstack([bulk, centres - radii[:, :1], centres + radii[:, :1]]), tracks)
    keys = [
        Line2D([], [], color=MUTED, linewidth=0.6, label="observed steps"),
        Line2D([], [], color=PALETTE[3], marker=".", linestyle="", label="filled-in fix"),
        Patch(color=PALETTE[3], alpha=0.2, label="holds it with 95% probability"),
    ]
    figure.legend(handles=keys, loc="outside upper left", ncols=3)
    return figure


def _panels(tracks: Tracks, table: pd.DataFrame) -> tuple[Figure, Iterator[Panel]]:
    """A panel for each of the animals with the most rows in ``table``."""
    animal = pd.Index(tracks.animals).get_indexer(pd.Index(table["animal"]))
    shown = np.intersect1d(some_animals(np.bincount(animal), MOST_ANIMALS), animal)
    figure, grid = panels(len(shown), columns=2 if len(shown) == 4 else 3, height=3.3)
    centres = tracks.to_planar(table[list(tracks.coordinate_names)].to_numpy())
    radii = table[["radius_50", "radius_95"]].to_numpy()
    # A row of NaN before each segment breaks the line there.
    sizes = structure_of(tracks).segment_points
    points = np.insert(tracks.planar, sizes.cumsum() - sizes, np.nan, axis=0)
    owner = np.repeat(structure_of(tracks).segment_animal, sizes + 1)
    for axes, number in zip(grid, shown, strict=True):
        axes.set_title(plain(tracks.animals[number]))
    return figure, (
        (axes, points[owner == number], centres[animal == number], radii[animal == number])
        for axes, number in zip(grid, shown, strict=True)
    )


def _circles(axes: Axes, centres: np.ndarray, radii: np.ndarray, colour: str, alpha: float) -> None:
    circles = [Circle(centre, radius) for centre, radius in zip(centres, radii, strict=True)]
    faces, edges = [(colour, alpha)], [(colour, max(3 * alpha, 0.08))]
    axes.add_collection(PatchCollection(circles, facecolors=faces, edgecolors=edges, linewidths=0.6))


def _tint(centres: np.ndarray, radii: np.ndarray) -> float:
    """An opacity at which the track shows through where most circles overlap."""
    deepest = (np.linalg.norm(centres[:, None] - centres, axis=-1) <= radii).sum(axis=1).max()
    return float(np.clip(0.6 / max(deepest, 1), 0.005, 0.06))


def _frame(axes: Axes, places: np.ndarray, tracks: Tracks) -> None:
    low, high = np.nanmin(places, axis=0), np.nanmax(places, axis=0)
    frame(axes, (low + high) / 2, 0.58 * float((high - low).max()), tracks.unit)
