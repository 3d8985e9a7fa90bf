"""Maps: the tracks coloured by behavior, and the space that each behavior uses."""

from itertools import zip_longest

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.ndimage import gaussian_filter

from torchstap._posterior.behaviors import Behaviors, grouping_of
from torchstap._posterior.grouping.groups import Grouping
from torchstap._posterior.tables.description import length_text
from torchstap._posterior.tables.frames import RARE_SHARE, attractor_places
from torchstap._report.figures.legend import Legend
from torchstap._report.figures.style import FAINT, INK, MUTED, RARE, WIDTH, panels, plain, styled

MOST_TRACKS, MOST_RANGES = 30, 6
_MOST_DRAWN = 20_000  # steps in one panel
_FEWEST_FIXES = 10  # for a density
_CELLS = 160


@styled()
def tracks(behaviors: Behaviors, animals: np.ndarray) -> Figure:
    grouping = grouping_of(behaviors)
    legend = Legend.of(grouping)
    columns = min(len(animals), 3 if len(animals) < 10 else 5) if len(animals) != 4 else 2
    figure, axes = panels(len(animals), columns=columns, height=min(WIDTH / columns, 6) + 0.1)
    lines = [_lines(grouping, animal) for animal in animals]
    table = behaviors.table
    marked = (table["attractor_radius"].notna() & ~table["rare"]).to_numpy()
    places = attractor_places(table, grouping.fitted.tracks)
    for ax, animal, (ends, labels), box in zip(axes, animals, lines, _boxes(lines), strict=True):
        colours, width = legend.colour(labels), float(np.clip(25 / np.sqrt(len(ends) + 1), 0.35, 1))
        ax.add_collection(LineCollection(list(ends), colors=colours, lw=width, alpha=0.7, rasterized=True))
        # The slowest behaviors are too short to see as lines, so their fixes go on top.
        order = np.argsort(-labels, kind="stable")
        x, y = ends[order, 0].T
        ax.scatter(x, y, s=8 * width, c=colours[order], lw=0, zorder=3, rasterized=True)
        own = marked & (grouping.entry_animal == animal)
        ax.plot(places[own, 0], places[own, 1], "*", ms=17, color="white", mew=2.5, zorder=3.5)
        stars = legend.colour(grouping.entry_label[own])
        ax.scatter(
            places[own, 0], places[own, 1], s=190, marker="*", c=stars, edgecolors=INK, lw=0.9, zorder=4
        )
        frame(ax, *box, grouping.fitted.tracks.unit)
        ax.set_title(plain(grouping.fitted.tracks.animals[animal], 110 // columns))
    star = Line2D([], [], ls="", marker="*", ms=11, mfc="white", mec=INK, label="attractor")
    legend.draw(figure, (star,) * bool(marked.any()))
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
    for row, box in enumerate(_boxes([_lines(grouping, animal) for animal in animals])):
        own = steps[row]
        for ax, key in zip_longest(axes[row * columns : (row + 1) * columns], shown[row]):
            if key is None:
                ax.set_axis_off()
                continue
            ax.plot(*_thinned(starts[own]).T, ".", ms=1.5, color=RARE, alpha=0.5, rasterized=True, zorder=0)
            note = _draw_range(ax, starts[own & (keys == key)], legend.colours[key], fitted.tracks.unit)
            ax.text(0.97, 0.97, note, transform=ax.transAxes, ha="right", va="top", size=8, color=MUTED)
            frame(ax, *box, fitted.tracks.unit)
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


def _boxes(lines: list[tuple[np.ndarray, np.ndarray]]) -> list[tuple[np.ndarray, float]]:
    """Each panel's centre and half-width: the same for all, unless the animals live far apart."""
    corners = np.array([_corners(ends.reshape(-1, 2)) for ends, _ in lines])
    whole = np.array([corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)])
    if np.ptp(whole, axis=0).max() < 2.5 * np.median(np.ptp(corners, axis=1).max(axis=1)):
        corners = np.broadcast_to(whole, corners.shape)
    return [(box.mean(axis=0), 0.56 * float(np.ptp(box, axis=0).max()) or 1.0) for box in corners]


def _corners(points: np.ndarray) -> np.ndarray:
    """[2, 2] of a box around the points, but for wild ones that would shrink the rest to a dot."""
    low, high = np.nanquantile(points, [0.002, 0.998], axis=0, method="nearest")
    margin = (high - low).max() / 2
    near = points[((points >= low - margin) & (points <= high + margin)).all(axis=1)]
    return np.array([near.min(axis=0), near.max(axis=0)])


def _draw_range(ax: Axes, points: np.ndarray, colour: str, unit: str) -> str:
    """Draw the 50% and 95% contours of a kernel density, and say the area of the second."""
    if len(points) < _FEWEST_FIXES or not np.ptp(points, axis=0).any():
        ax.plot(*points.T, ".", ms=3, color=colour)
        return ""
    x, y, density = kernel_density(points)
    ranked = np.sort(density, axis=None)[::-1]
    core, most = np.searchsorted(ranked.cumsum(), [0.5, 0.95])
    for cells, alpha in ((most, 0.3), (core, 0.8)):
        ax.contourf(x, y, density.T, [0.999 * ranked[cells], 2], colors=[to_rgba(colour, alpha)])
    ax.contour(x, y, density.T, [0.999 * ranked[most]], colors=colour, linewidths=0.8)
    return area_text((most + 1) * (x[1] - x[0]) * (y[1] - y[0]), unit)


def kernel_density(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The centres of a grid's cells along x and y, and [x, y] each cell's share of the use."""
    # Half the usual reference bandwidth, which is made for one hump and would blur dens and trails.
    spread = np.sqrt(points.clip(*np.quantile(points, [0.01, 0.99], axis=0)).var(axis=0).mean())
    bandwidth = 0.5 * (spread or points.std(axis=0).max()) * len(points) ** (-1 / 6)
    low, high = _corners(points) + np.array([[-4], [4]]) * bandwidth
    counts, x, y = np.histogram2d(points[:, 0], points[:, 1], _CELLS, np.transpose([low, high]))
    density = gaussian_filter(counts, bandwidth * _CELLS / (high - low), mode="constant")
    return (x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2, density / density.sum()


def area_text(area: float, unit: str) -> str:
    units = ((1e6, "km²"), (1e4, "ha"), (0, "m²")) if unit == "m" else ((0, f"{unit}²"),)
    size, name = next(pair for pair in units if area >= pair[0])
    area /= size or 1
    return f"{float(f'{area:.3g}'):,.0f} {name}" if area >= 10 else f"{area:.2g} {name}"
