"""Figures of time: the ethogram, and time budgets."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from torchstap._base.errors import InputError
from torchstap._model.fitted import Fitted
from torchstap._posterior.behaviors import Behaviors, grouping_of
from torchstap._posterior.tables import budgets
from torchstap._posterior.tables.columns import hours_in_a_class, joint_classes
from torchstap._report.figures.legend import Legend
from torchstap._report.figures.style import panels, plain, styled

MOST_ROWS = 60
_THIN = 0.2  # of the steps of the median class
_COLUMNS, _LEVELS = 420, 24  # of the picture of one animal's time


@styled()
def ethogram(behaviors: Behaviors, animals: np.ndarray) -> Figure:
    grouping = grouping_of(behaviors)
    legend = Legend.of(grouping)
    fitted = grouping.fitted
    steps = np.flatnonzero(np.isin(fitted.observations.step_animal, animals))
    row = np.searchsorted(animals, fitted.observations.step_animal[steps])
    figure, (ax,) = panels(1, height=0.5 + len(animals) * (0.5 if len(animals) <= 12 else 0.2))
    ticks, first, tick_length = _time_axis(ax, fitted, steps, row)
    size = ticks.max() // _COLUMNS + 1
    shape = (len(animals), ticks.max() // size + 1, len(legend.titles))
    cells = np.ravel_multi_index((row, ticks // size, legend.label_key[grouping.labels[steps]]), shape)
    stacked = np.bincount(cells, minlength=np.prod(shape)).reshape(shape).cumsum(axis=-1)
    # Where a column holds several steps, each behavior fills its share of the height.
    heights = (np.arange(_LEVELS)[::-1, None, None] + 0.5) / _LEVELS * stacked[:, None, :, -1:]
    keys = (stacked[:, None] <= heights).sum(axis=-1)
    keys = np.pad(keys, ((0, 0), (2, 2), (0, 0)), constant_values=len(legend.titles))
    picture = to_rgba_array([*legend.colours, "white"])[keys.reshape(-1, shape[1])]
    extent = (first, first + shape[1] * size * tick_length, len(animals) - 0.5, -0.5)
    ax.imshow(picture, extent=extent, aspect="auto", interpolation="nearest")
    _name_rows(ax, [fitted.tracks.animals[animal] for animal in animals])
    legend.draw(figure)
    return figure


def _time_axis(
    ax: Axes, fitted: Fitted, steps: np.ndarray, row: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """Label the axis, and return each step's tick, the place of tick 0 and the length of a tick."""
    times, interval = fitted.tracks.times[fitted.observations.step_point[steps]], fitted.tracks.interval
    ticks = np.round((times - times.min()) / (1 if interval is None else interval.to_timedelta64())).astype(
        int
    )
    own = ticks - ticks[np.searchsorted(row, row)]
    if interval is None:
        ax.set_xlabel("steps from the animal's first fix")
        return own, 0, 1
    if own.max() > ticks.max() / 4:
        locator = dates.AutoDateLocator(tz="UTC")
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator, tz="UTC"))
        ax.set_xlabel("time (UTC)")
        return ticks, float(dates.date2num(times.min())), interval / pd.Timedelta(days=1)
    unit = "days" if own.max() * interval > pd.Timedelta(days=3) else "hours"
    ax.set_xlabel(f"{unit} from the animal's first fix")
    return own, 0, interval / pd.Timedelta(f"1 {unit}")


def folded_budget(behaviors: Behaviors, by: Sequence[str]) -> pd.DataFrame:
    """The time budget of the legend's keys, which the column ``behavior`` numbers; classes are in ``by``."""
    grouping = grouping_of(behaviors)
    if grouping.per_animal and "animal" not in by:
        raise InputError(
            "With per_animal=True a label differs between animals, so only by='animal' can be drawn."
        )
    classes = {"by": joint_classes(grouping.fitted, by)}
    return budgets.time_budget(grouping, classes, Legend.of(grouping).label_key)


@styled()
def time_budget(behaviors: Behaviors, names: Sequence[str], animals: np.ndarray) -> Figure:
    legend, budget, by = Legend.of(grouping_of(behaviors)), folded_budget(behaviors, names), ", ".join(names)
    tracks = grouping_of(behaviors).fitted.tracks
    if by == "animal":
        budget = budget[budget["by"].isin([tracks.animals[animal] for animal in animals])]
    budget = budget.assign(by=budget["by"].cat.remove_unused_categories())
    classes = budget["by"].cat.categories
    if by == "hour" and by not in tracks.extras.columns:
        figure, (ax,) = panels(1, height=3)
        _through_the_day(ax, budget, legend, hours_in_a_class(tracks))
        ax.set_xlabel("hour of the day (" + ("UTC" if tracks.crs is None else "local solar time") + ")")
    elif len(classes) <= 6 and by != "animal":
        figure, (ax,) = panels(1, height=2.6)
        _side_by_side(ax, budget, legend)
        ax.set_xlabel(plain(by, 80))
    else:
        figure, (ax,) = panels(1, height=0.5 + min(len(classes) * (0.32 if len(classes) <= 12 else 0.19), 16))
        _stacked(ax, budget, legend)
        ax.set_ylabel(plain(by, 40) * (by != "animal"))
    legend.draw(figure)
    return figure


def _class_sizes(budget: pd.DataFrame) -> tuple[pd.Series, np.ndarray]:
    """Each class's steps, and whether those are few beside the others'."""
    sizes = budget.groupby("by", observed=True)["class_steps"].first()
    return sizes, (sizes < _THIN * np.median(np.repeat(sizes, sizes))).to_numpy()


def _class_names(budget: pd.DataFrame, most: int, space: str) -> list[str]:
    sizes, thin = _class_sizes(budget)
    return [
        plain(name, most) + f"{space}({size:,} steps)" * int(few)
        for (name, size), few in zip(sizes.items(), thin, strict=True)
    ]


def _through_the_day(ax: Axes, budget: pd.DataFrame, legend: Legend, width: int) -> None:
    """Lines break where the collars were off, as night animals' are by day. Thin classes stand apart."""
    classes, thin = budget["by"].cat.categories, _class_sizes(budget)[1]
    hours = (classes.to_numpy(dtype=float) + width / 2) % 24
    full = np.flatnonzero(~thin)[np.argsort(hours[~thin])]
    gaps = np.flatnonzero(np.diff(hours[full]) > width) + 1
    for key, colour in enumerate(legend.colours):
        rows = budget[budget["behavior"] == key].set_index("by")[["share", "low", "high"]]
        table = np.column_stack([hours, rows.reindex(classes, fill_value=0)])
        x, share, low, high = np.insert(table[full], gaps, np.nan, axis=0).T
        ax.fill_between(x, low, high, color=colour, alpha=0.25, lw=0)
        ax.plot(x, share, "o-", ms=3, color=colour)
        if thin.any():
            ax.plot(*table[thin, :2].T, "o", ms=3, mfc="none", color=colour, alpha=0.6)
            ax.set_title("hollow: few steps", loc="right", size=8.5)
    ax.set(xlim=(0, 24), xticks=range(0, 25, 3))
    _share_axis(ax)


def _side_by_side(ax: Axes, budget: pd.DataFrame, legend: Legend) -> None:
    width = 0.76 / len(legend.titles)
    places = budget["by"].cat.codes + width * (budget["behavior"] - (len(legend.titles) - 1) / 2)
    ax.bar(places, budget["share"], 0.9 * width, color=np.array(legend.colours)[budget["behavior"]])
    ax.vlines(places, budget["low"], budget["high"], color="black", lw=1.2)
    classes = budget["by"].cat.categories
    ax.set_xticks(range(len(classes)), _class_names(budget, 120 // len(classes), "\n"))
    _share_axis(ax)


def _share_axis(ax: Axes) -> None:
    ax.set(ylim=(0, None), ylabel="share of time")
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.grid(axis="y")


def _stacked(ax: Axes, budget: pd.DataFrame, legend: Legend) -> None:
    rows, shares = budget["by"].cat.codes, budget["share"]
    ends = shares.groupby(rows).cumsum()
    colours = np.array(legend.colours)[budget["behavior"]]
    ax.barh(rows, shares, 0.78, left=ends - shares, color=colours, ec="white", lw=0.5)
    classes = budget["by"].cat.categories
    if len(classes) <= 12:
        for row, end, share, colour in zip(rows, ends, shares, colours, strict=True):
            if share >= 0.045:
                ink = "white" if to_rgba_array(colour)[0, :3] @ [0.3, 0.59, 0.11] < 0.52 else "black"
                ax.text(end - share / 2, row, f"{share:.0%}", ha="center", va="center", size=8, color=ink)
    ax.set(xlim=(0, 1), ylim=(len(classes) - 0.5, -0.5), xlabel="share of time")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    _name_rows(ax, _class_names(budget, 28, " "), 48)


def _name_rows(ax: Axes, names: list, most: int = 28) -> None:
    rows = range(0, len(names), len(names) // 90 + 1)
    ax.set_yticks(rows, [plain(names[row], most) for row in rows])
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
