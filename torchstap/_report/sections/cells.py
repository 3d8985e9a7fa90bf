"""The tables of the page, with headings, units and rounding for a reader."""

import math
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
from scipy.special import softmax

from torchstap._base.wording import percent
from torchstap._model.words import Column
from torchstap._posterior.behaviors import Behaviors, grouping_of
from torchstap._posterior.grouping.groups import Grouping, StateGrouping
from torchstap._posterior.tables.parameters import SEPARATOR, with_intervals
from torchstap._report.figures.legend import Legend
from torchstap._report.sections.parts import Table
from torchstap._tracks import Tracks

NOTHING, DOUBT = "\N{EN DASH}", " \N{DAGGER}"
_SHORT_TABLE = 24  # rows that are shown without a click
ABOUT_DOUBT = f" A{DOUBT} marks what the chains have not settled."


def number(value: float) -> str:
    """Three digits, and never an exponent for a large number."""
    if not math.isfinite(value):
        return NOTHING
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}" if value else "0"


def two_places(value: float) -> str:
    return f"{round(value, 2) + 0:.2f}" if math.isfinite(value) else NOTHING


def intervals(mean: pd.Series, low: pd.Series, high: pd.Series, text: Callable[[float], str]) -> list[str]:
    rows = zip(mean, low, high, strict=True)
    return [f"{text(m)} ({text(a)} to {text(b)})" if math.isfinite(m) else NOTHING for m, a, b in rows]


def marked(cells: pd.Series, settled: Iterable[bool]) -> pd.Series:
    return cells + np.where(list(settled), "", DOUBT)


def movement_columns(table: pd.DataFrame, tracks: Tracks) -> dict[str, object]:
    """The columns that the summary and the table of each animal have in common."""

    def drawn(name: str, factor: float = 1) -> list[str]:
        mean, low, high = (table[f"{name}_{part}"] * factor for part in ("mean", "low", "high"))
        return intervals(mean, low, high, number)

    columns: dict[str, object] = {
        "Time": table["share"].map(percent),
        "Steps": table["steps"],
        f"Mean step ({tracks.unit})": drawn("step_length"),
    }
    if tracks.interval is None:
        columns["Bout (steps)"] = drawn("bout_steps")
    else:
        per, speed = ("km/h", 1e-3) if tracks.unit == "m" else ("units/h", 1)
        columns[f"Speed ({per})"] = drawn("speed", speed)
        hours = tracks.interval / pd.Timedelta(hours=1)
        unit, size = ("min", 60.0) if hours < 0.25 else ("h", 1.0) if hours < 24 else ("days", 1 / 24)
        columns[f"Bout ({unit})"] = drawn("bout_hours", size)
    return columns | {"Certainty": table["probability"].map(two_places)}


def by_entry(
    grouping: Grouping, rows: pd.DataFrame, columns: dict, caption: str, folded: bool = False
) -> Table:
    """``rows`` have an animal and a behavior, and ``columns`` are in their order."""
    labels = pd.Index(grouping.names).get_indexer(pd.Index(rows["behavior"]))
    keys = {"Animal": rows["animal"], "Behavior": rows["behavior"].astype(str)}
    frame = pd.DataFrame({name: list(column) for name, column in (keys | columns).items()})
    return Table(
        frame, caption, folded or len(rows) > _SHORT_TABLE, tuple(Legend.of(grouping).colour(labels))
    )


def contrast_frame(table: pd.DataFrame) -> pd.DataFrame:
    def points(share: float) -> str:
        return f"{round(100 * share, 1) + 0:.1f}"

    own = pd.Series(intervals(table["difference"], table["low"], table["high"], points), table.index)
    population = intervals(table["population"], table["population_low"], table["population_high"], points)
    columns = {"These animals": marked(own, table["settled"]), "The population": population}
    return pd.DataFrame({"Behavior": table["behavior"].astype(str)} | columns)


def period(first: pd.Series, last: pd.Series) -> list[str]:
    """Dates, or without a clock the numbers of fixes."""
    form = "%Y-%m-%d" if first.dtype.kind == "M" else ",.0f"
    return [f"{one:{form}} to {other:{form}}" for one, other in zip(first, last, strict=True)]


def place_columns(table: pd.DataFrame, prefix: str, tracks: Tracks) -> dict[str, object]:
    geographic = tracks.coordinate_names[0] == "longitude"
    places = 5 if geographic else max(0, 1 - math.floor(np.log10(max(table[f"{prefix}radius"].min(), 1e-3))))
    return {
        name.capitalize() if geographic else name: table[f"{prefix}{name}"].map(f"{{:.{places}f}}".format)
        for name in tracks.coordinate_names
    }


def parameter_columns(table: pd.DataFrame, tracks: Tracks, columns: Iterable[Column]) -> dict[str, object]:
    def shown(column: Column) -> pd.Series:
        name, text = column.name, two_places if column.share else number
        settled = [name not in names.split(SEPARATOR) for names in table["unsettled"]]
        if column.probability:
            return marked(table[name].map(text), settled)
        texts = intervals(table[name], table[f"{name}_low"], table[f"{name}_high"], text)
        cells = marked(pd.Series(texts, table.index), settled)
        return cells if column.idle is None else cells.where(table[column.idle] < 0.5, NOTHING)

    return {column.heading.format(unit=tracks.unit): shown(column) for column in columns}


def transition_columns(behaviors: Behaviors, legend: Legend, entries: pd.Index) -> dict[str, object]:
    """A column for each common behavior. Where some are folded away, staying has one of its own."""
    grouping, moves = grouping_of(behaviors), behaviors.transitions
    cells = pd.Series(intervals(moves["probability"], moves["low"], moves["high"], two_places))
    source = grouping.index.get_indexer(pd.MultiIndex.from_frame(moves[["animal", "from"]]))
    targets = {f"To {grouping.names[label]}": moves["to"] == grouping.names[label] for label in legend.own}
    if not np.isin(grouping.entry_label[entries], legend.own).all():
        targets = {"Stays": moves["to"] == moves["from"]} | targets
    return {
        heading: cells[rows].set_axis(source[rows]).reindex(entries, fill_value=NOTHING)
        for heading, rows in targets.items()
    }


def typical_transitions(grouping: StateGrouping) -> pd.DataFrame:
    """A row for each pair of states."""
    names = list(map(str, grouping.state_names))
    odds, spread = (part[..., 0] for part in grouping.posterior.typical_odds(grouping.picks))
    chances = softmax(odds, axis=-1)
    columns: dict[str, object] = {}
    for heading, draws in (("Probability", chances), ("Spread between animals", spread)):
        mean, low, high = map(pd.Series, with_intervals({"": draws.reshape(len(draws), -1)}).values())
        columns[heading] = intervals(mean, low, high, number)
    return pd.DataFrame({"From": np.repeat(names, len(names)), "To": np.tile(names, len(names))} | columns)
