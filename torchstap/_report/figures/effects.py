"""Figures of what the covariates do."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from torchstap._posterior.behaviors import Behaviors, grouping_of
from torchstap._posterior.tables.effects import with_covariates
from torchstap._report.figures.legend import Legend
from torchstap._report.figures.style import MUTED, RARE, panels, plain, styled

_MOST_TERMS = 24


@styled()
def effects(behaviors: Behaviors) -> Figure:
    """A panel per term, since each has its own unit."""
    grouping, design = with_covariates(grouping_of(behaviors))
    states, table = pd.Index(grouping.state_names), behaviors.effects
    switches = len(states) * (len(states) - 1)
    terms = design.names[:_MOST_TERMS]
    figure, axes = panels(len(terms), height=0.75 + 0.2 * switches, sharey=True)
    for place, (ax, term) in enumerate(zip(axes, terms, strict=True)):
        rows = table.iloc[place * switches : (place + 1) * switches]
        colours = Legend.of(grouping).colour(grouping.state_label[states.get_indexer(pd.Index(rows["to"]))])
        clear = (rows["low"] > 0) | (rows["high"] < 0)
        ax.axvline(0, color=RARE, lw=0.8)
        ax.hlines(range(switches), rows["low"], rows["high"], list(colours), lw=1.6)
        ax.scatter(
            rows["mean"],
            range(switches),
            26,
            np.where(clear, colours, "white"),
            edgecolors=list(colours),
            zorder=3,
        )
        ax.set_title(plain(term, 40), size=9)
        ax.xaxis.set_major_locator(MaxNLocator(4))
    labels = [
        f"{plain(source, 14)} → {plain(target, 14)}"
        for source, target in zip(rows["from"], rows["to"], strict=True)
    ]
    axes[0].set(yticks=range(switches), yticklabels=labels, ylim=(switches - 0.5, -0.5))
    some = f" (the first {len(terms)} of {design.slopes} terms)" * (len(terms) < design.slopes)
    figure.supxlabel(f"change in the log-odds of the switch, per unit{some}", size=9.5, color=MUTED)
    return figure


@styled()
def curve(behaviors: Behaviors, name: str, table: pd.DataFrame) -> Figure:
    """From `Behaviors.curve`: the shares of time, and a panel for the switches out of each state."""
    grouping, design = with_covariates(grouping_of(behaviors))
    legend, states = Legend.of(grouping), grouping.state_names
    variable = next(one for one in design.variables if one.name == name)
    figure, axes = panels(1 + len(states), columns=4 if len(states) in (3, 7) else 3, height=2.5)
    series = [
        table.iloc[rows] for rows in np.split(np.arange(len(table)), len(grouping.names) + len(states) ** 2)
    ]
    shares, moves = series[: len(grouping.names)], iter(series[len(grouping.names) :])
    _draw(axes[0], shares, legend.colour(np.arange(len(shares))), variable.stepwise)
    axes[0].set_title("share of time")
    for source, ax in enumerate(axes[1:]):
        rows = [next(moves) for _ in states]
        del rows[source]
        _draw(ax, rows, legend.colour(np.delete(grouping.state_label, source)), variable.stepwise)
        ax.set_title(f"leaving {'behavior ' * isinstance(states[source], int)}{plain(states[source], 20)}")
    for ax in axes:
        ax.set(ylim=(0, None), xlabel=plain(name, 30))
        ax.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:.3g}%"))
        ax.grid(axis="y")
        if variable.built_in and name == "hour" and not variable.stepwise:
            ax.set(xlim=(0, 24), xticks=range(0, 25, 6))
    legend.draw(figure)
    return figure


def _draw(ax: Axes, series: list[pd.DataFrame], colours: np.ndarray, stepwise: bool) -> None:
    values = series[0].iloc[:, 0]
    for number, (rows, colour) in enumerate(zip(series, colours, strict=True)):
        if stepwise:
            x = np.arange(len(values)) + 0.5 * (number - (len(series) - 1) / 2) / len(series)
            ax.vlines(x, rows["low"], rows["high"], colour, lw=1.6)
            ax.plot(x, rows["mean"], "o", ms=4.5, color=colour)
        else:
            ax.fill_between(values, rows["low"], rows["high"], color=colour, alpha=0.2, lw=0)
            ax.plot(values, rows["mean"], color=colour)
    if stepwise:
        names = [plain(f"{value:g}" if isinstance(value, float) else value, 12) for value in values]
        ax.set_xticks(range(len(names)), names, rotation=60 * (sum(map(len, names)) > 20))
        ax.set_xlim(-0.5, len(names) - 0.5)
