"""The paper's arrow-and-ellipse diagrams: where the next fix falls, from several places and headings."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse, FancyArrowPatch, Patch

from torchstap._model.law import Law
from torchstap._posterior.behaviors import Behaviors, entry_draws_of, grouping_of
from torchstap._posterior.grouping.alike import step_moments
from torchstap._report.figures.legend import Legend, title
from torchstap._report.figures.maps import frame
from torchstap._report.figures.style import INK, MUTED, PALETTE, RARE, WIDTH, panels, plain, styled

_AROUND = np.exp(2j * np.pi * (np.arange(6) + 0.25) / 6)
_MOST_COLUMNS = 5


@styled()
def movement(behaviors: Behaviors, animals: np.ndarray | None) -> Figure:
    """A row for each of ``animals``; for None, each common behavior in an animal that is typical of it."""
    grouping, table = grouping_of(behaviors), behaviors.table
    legend = Legend.of(grouping)
    if animals is None:
        entries = _typical_entries(table, legend.label_key[grouping.entry_label], legend.colours)
        columns = len(entries) if len(entries) <= 4 else (len(entries) + 1) // 2
    else:
        common = table["steps"][~table["rare"]].groupby(grouping.entry_animal[~table["rare"]])
        rows = [sorted(common.get_group(animal).nlargest(_MOST_COLUMNS).index) for animal in animals]
        columns = max(map(len, rows))
        entries = [entry for row in rows for entry in row + [None] * (columns - len(row))]
    laws = entry_draws_of(behaviors).mean_law
    laws = replace(laws, pull=np.where(table["attractor_radius"].notna(), laws.pull, 0))
    figure, axes = panels(len(entries), columns=columns, height=min(WIDTH / columns, 3.6) + 0.1)
    for ax, entry in zip(axes, entries, strict=True):
        if entry is None:
            ax.set_axis_off()
            continue
        row, label = table.loc[entry], grouping.entry_label[entry]
        _diagram(ax, laws[entry], str(legend.colour(label)), grouping.fitted.tracks.unit)
        ax.set_title(
            f"{plain(title(grouping, label), 60 // columns)} ({plain(row['animal'], 50 // columns)})"
        )
    _key(figure)
    return figure


@styled()
def given_states(states: Mapping[str, Law], unit: str) -> Figure:
    """A panel for each title and its law."""
    columns = min(len(states), 4)
    figure, axes = panels(len(states), columns=columns, height=min(WIDTH / columns, 3.6) + 0.1)
    for index, (ax, (name, law)) in enumerate(zip(axes, states.items(), strict=True)):
        _diagram(ax, law, PALETTE[index % len(PALETTE)], unit)
        ax.set_title(plain(name, 110 // columns))
    _key(figure)
    return figure


def _typical_entries(table: pd.DataFrame, keys: np.ndarray, colours: tuple[str, ...]) -> list:
    """For each key but the rare one, the entry with the median step length, by weight of steps."""
    entries = []
    for key in [key for key, colour in enumerate(colours) if colour != RARE] or [0]:
        steps = table[keys == key].sort_values("step_length")["steps"]
        entries.append((steps.cumsum() >= steps.sum() / 2).idxmax())
    return entries


def _diagram(ax: Axes, law: Law, colour: str, unit: str) -> None:
    """Centred on the attractor."""
    pull, drift = law.pull, np.hypot(*law.drift)
    reach = law.reach(0.95) * np.sqrt(np.linalg.eigvalsh(law.sigma[[[0, 1], [1, 2]]])[1])
    radius = max(2.3 * reach / max(1 - pull, 0.6), 1.6 * drift)
    # Arriving along the circle tells keeping a heading apart from making for the centre.
    places, headings = radius * _AROUND, 1j * _AROUND
    starts = np.column_stack([places.real, places.imag])
    moments = step_moments(law, law.attractor + starts, np.angle(headings))
    before = starts - 0.4 * radius * np.column_stack([headings.real, headings.imag])
    for start, earlier, (east, north, xx, xy, yy) in zip(starts, before, moments.T, strict=True):
        end = start + np.array([east, north])
        variances, axes = np.linalg.eigh([[xx, xy], [xy, yy]])
        short, long = 2 * law.reach(0.95) * np.sqrt(variances)
        angle = np.degrees(np.arctan2(axes[1, 1], axes[0, 1]))
        ax.add_patch(Ellipse(end, long, short, angle=angle, fc=to_rgba(colour, 0.22), ec=colour, lw=1))
        _arrow(ax, earlier, start, MUTED, ls=(0, (2.5, 2)), lw=0.9)
        if np.hypot(east, north) > 0.08 * radius:
            _arrow(ax, start, end, INK, lw=1.4)
    ax.plot(*starts.T, "o", ms=3, color=INK, zorder=4)
    if pull > 0:
        ax.plot(0, 0, "*", ms=13, mfc=colour, mec=INK, zorder=5)
    furthest = np.abs(starts + moments[:2].T).max() + reach
    frame(ax, np.zeros(2), 1.14 * max(furthest, 1.1 * radius), unit)


def _arrow(ax: Axes, start: np.ndarray, end: np.ndarray, colour: str, **line: Any) -> None:
    shape: dict = {"arrowstyle": "-|>", "mutation_scale": 8, "shrinkA": 0, "shrinkB": 0, "zorder": 3}
    ax.add_patch(FancyArrowPatch(tuple(start), tuple(end), color=colour, **shape, **line))


def _key(figure: Figure) -> None:
    handles = [
        Line2D([], [], color=MUTED, ls="--", lw=0.9, label="the step before"),
        Line2D([], [], color=INK, lw=1.4, label="the expected step"),
        Patch(fc=to_rgba(MUTED, 0.22), ec=MUTED, label="95% of next fixes"),
        Line2D([], [], ls="", marker="*", ms=11, mfc="white", mec=INK, label="attractor"),
    ]
    figure.legend(handles=handles, loc="outside upper left", ncols=4)
