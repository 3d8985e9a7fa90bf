"""Maps: the tracks coloured by behavior, and the space that each behavior uses."""

from itertools import zip_longest

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from torchstap._posterior.behaviors import Behaviors, grouping_of
from torchstap._posterior.grouping.groups import Grouping
from torchstap._posterior.tables.description import length_text
from torchstap._posterior.tables.frames import RARE_SHARE, attractor_places
from torchstap._report.areas import Area, areas_of, corners_of
from torchstap._report.figures.legend import Legend
from torchstap._report.figures.style import FAINT, INK, MUTED, RARE, WIDTH, panels, plain, styled

MOST_TRACKS, MOST_RANGES = 30, 6
_MOST_DRAWN = 20_000  # steps in one panel


@styled()
def tracks(behaviors: Behaviors, animals: np.ndarray) -> Figure:
    grouping = grouping_of(behaviors)
    legend = Legend.of(grouping)
    columns = min(len(animals), 3 if len(animals) < 10 else 5) if len(animals) != 4 else 2
    figure, axes = panels(len(animals), columns=columns, height=min(WIDTH / columns, 6) + 0.1)
    lines = [_lines(grouping, animal) for animal in animals]
    table = behaviors.attractors.query("not rare")
    places = attractor_places(table, grouping.fitted.tracks)
    for ax, animal, (ends, labels), box in zip(
        axes, animals, lines, _boxes([ends for ends, _ in lines]), strict=True
    ):
        colours, width = legend.colour(labels), float(np.clip(25 / np.sqrt(len(ends) + 1), 0.35, 1))
        ax.add_collection(LineCollection(list(ends), colors=colours, lw=width, alpha=0.7, rasterized=True))
        # The slowest behaviors are too short to see as lines, so their fixes go on top.
        order = np.argsort(-labels, kind="stable")
        x, y = ends[order, 0].T
        ax.scatter(x, y, s=8 * width, c=colours[order], lw=0, zorder=3, rasterized=True)
        own = (table["animal"] == grouping.fitted.tracks.animals[animal]).to_numpy()
        ax.plot(places[own, 0], places[own, 1], "*", ms=17, color="white", mew=2.5, zorder=3.5)
        stars = legend.colour(grouping.entry_label[table.index[own]])
        ax.scatter(
            places[own, 0], places[own, 1], s=190, marker="*", c=stars, edgecolors=INK, lw=0.9, zorder=4
        )
        frame(ax, *box, grouping.fitted.tracks.unit)
        ax.set_title(plain(grouping.fitted.tracks.animals[animal], 110 // columns))
    star = Line2D([], [], ls="", marker="*", ms=11, mfc="white", mec=INK, label="attractor")
    legend.draw(figure, (star,) * bool(len(table)))
    return figure


@styled()
def space_use(behaviors: Behaviors, animals: np.ndarray) -> Figure:
    grouping = grouping_of(behaviors)
    legend = Legend.of(grouping)
    fitted, keys = grouping.fitted, legend.label_key[grouping.labels]
    starts = fitted.tracks.planar[fitted.observations.step_point]
    steps = [(fitted.observations.step_animal == animal) & ~np.isnan(starts[:, 0]) for animal in animals]
    shown = [np.flatnonzero(np.bincount(keys[own]) >= RARE_SHARE * own.sum()) for own in steps]
    columns = max(map(len, shown))
    figure, axes = panels(len(animals) * columns, columns=columns, height=min(WIDTH / columns, 3.2) + 0.1)
    for row, (centre, half) in enumerate(_boxes([starts[own] for own in steps])):
        own = steps[row]
        areas = {key: areas_of(starts[own & (keys == key)]) for key in shown[row]}
        outlines = [polygon[0] for each in areas.values() for area in each for polygon in area.polygons]
        half = max([half, *(1.03 * np.abs(ring - centre).max() for ring in outlines)])
        for ax, key in zip_longest(axes[row * columns : (row + 1) * columns], shown[row]):
            if key is None:
                ax.set_axis_off()
                continue
            ax.plot(*_thinned(starts[own]).T, ".", ms=1.5, color=RARE, alpha=0.5, rasterized=True, zorder=0)
            _draw_areas(ax, areas[key], legend.colours[key])
            if not areas[key]:
                ax.plot(*starts[own & (keys == key)].T, ".", ms=3, color=legend.colours[key])
            note = area_text(areas[key][-1].size, fitted.tracks.unit) if areas[key] else ""
            ax.text(0.97, 0.97, note, transform=ax.transAxes, ha="right", va="top", size=8, color=MUTED)
            frame(ax, centre, half, fitted.tracks.unit)
            ax.set_title(plain(legend.titles[key], 110 // columns), size=9)
        axes[row * columns].set_ylabel(plain(fitted.tracks.animals[animals[row]], 18))
    handles = [Patch(color=to_rgba(MUTED, alpha), lw=0) for alpha in (0.85, 0.3)]
    figure.legend(handles, ["half of the use", "95% of the use"], loc="outside upper left", ncols=2)
    return figure


def frame(ax: Axes, centre: np.ndarray, half: float, unit: str) -> None:
    """A square of the plane, north up, with a scale bar in place of axes."""
    ax.set(xlim=centre[0] + [-half, half], ylim=centre[1] + [-half, half], xticks=[], yticks=[], aspect=1)
    for spine in ax.spines.values():
        spine.set(visible=True, color=FAINT)
    power = 10 ** np.floor(np.log10(0.6 * half))
    length = power * max(digit for digit in (1, 2, 5) if digit == 1 or digit * power <= 0.6 * half)
    ax.plot([0.04, 0.04 + length / half / 2], [0.04] * 2, color=INK, lw=1.5, transform=ax.transAxes, zorder=5)
    ax.text(0.04, 0.055, length_text(length, unit), transform=ax.transAxes, size=8, va="bottom", zorder=5)


def _lines(grouping: Grouping, animal: int) -> tuple[np.ndarray, np.ndarray]:
    """[step, 2, 2] the ends of an animal's steps that start at a fix, and [step] their labels."""
    observations, planar = grouping.fitted.observations, grouping.fitted.tracks.planar
    steps = np.flatnonzero(observations.step_animal == animal)
    steps = _thinned(steps[~np.isnan(planar[observations.step_point[steps], 0])])
    return planar[observations.step_point[steps, None] + [0, 1]], grouping.labels[steps]


def _thinned(rows: np.ndarray) -> np.ndarray:
    return rows[:: len(rows) // _MOST_DRAWN + 1]


def _boxes(places: list[np.ndarray]) -> list[tuple[np.ndarray, float]]:
    """Each panel's centre and half-width: the same for all, but for animals that would be a dot in that."""
    corners = np.array([corners_of(own.reshape(-1, 2)) for own in places])
    whole = np.array([corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)])
    sizes, size = np.ptp(corners, axis=1).max(axis=1), np.ptp(whole, axis=0).max()
    if size < 2.5 * np.median(sizes):
        corners[sizes > size / 4] = whole
    return [(box.mean(axis=0), 0.56 * float(np.ptp(box, axis=0).max()) or 1.0) for box in corners]


def _draw_areas(ax: Axes, areas: list[Area], colour: str) -> None:
    for area, alpha in zip(areas[::-1], (0.3, 0.8), strict=False):
        rings = [Path(ring, closed=True) for polygon in area.polygons for ring in polygon]
        edge = 0.8 * (area.level > 0.5)
        ax.add_patch(
            PathPatch(Path.make_compound_path(*rings), fc=to_rgba(colour, alpha), ec=colour, lw=edge)
        )


def area_text(area: float, unit: str) -> str:
    units = ((1e6, "km²"), (1e4, "ha"), (0, "m²")) if unit == "m" else ((0, f"{unit}²"),)
    size, name = next(pair for pair in units if area >= pair[0])
    area /= size or 1
    return f"{float(f'{area:.3g}'):,.0f} {name}" if area >= 10 else f"{area:.2g} {name}"
