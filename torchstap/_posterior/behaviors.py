"""What `Run.behaviors` returns."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchstap._base.checks import texts
from torchstap._base.errors import InputError
from torchstap._base.wording import count, listing, percent, printable
from torchstap._posterior import rand
from torchstap._posterior.grouping.agreement import Agreement, agreement
from torchstap._posterior.grouping.groups import Grouping
from torchstap._posterior.tables import budgets, effects, frames, parameters, sharing
from torchstap._posterior.tables.columns import step_classes
from torchstap._posterior.tables.transitions import transition_table
from torchstap._tracks import Tracks

_MOST_DENSE = 32


class Behaviors:
    """The steps of a run, grouped into behaviors. Lengths are in planar units; intervals hold 95%."""

    def __init__(self, grouping: Grouping, observed_column: str | None = None) -> None:
        self._grouping = grouping
        self._observed_column = observed_column

    @property
    def steps(self) -> pd.DataFrame:
        """A row per step, with its behavior, the probability of that, and the source's other columns."""
        grouping = self._grouping
        behavior = pd.Index(grouping.names)[grouping.labels]
        return frames.step_frame(grouping.fitted.tracks, behavior, grouping.probability)

    @property
    def probabilities(self) -> pd.DataFrame:
        """A row per step and a column per behavior: the posterior probability of each.

        With more than 32 behaviors the columns are sparse, as most of them are then other animals'.
        """
        names, values = pd.Index(self._grouping.names, name="behavior"), self._grouping.probabilities()
        if len(names) <= _MOST_DENSE:
            return pd.DataFrame(values.toarray(), columns=names)
        columns = [pd.arrays.SparseArray(column.toarray(), fill_value=0.0) for column in values.T.tocsr()]
        return pd.DataFrame(dict(enumerate(columns))).set_axis(names, axis=1)

    @property
    def table(self) -> pd.DataFrame:
        """A row per animal and behavior: time spent, movement, attractor, and parameters with intervals."""
        return self._table.copy()

    @property
    def summary(self) -> pd.DataFrame:
        """A row per behavior over all animals; per animal and behavior if each animal has its own.

        A fit with ``states`` has its share of ``time`` and its parameters here too, with intervals.
        """
        if self._grouping.per_animal:
            return self._table.loc[:, :"probability"].copy()
        return self._summary.copy()

    @property
    def transitions(self) -> pd.DataFrame:
        """A row per ``animal``, ``from`` and ``to``: the probability of that passage at the next step."""
        return self._transitions.copy()

    @cached_property
    def agreement(self) -> Agreement | None:
        """How well the behaviors match the field observations that they were named from, if they were."""
        column = observed_column_of(self)
        return None if column is None else agreement(self._grouping, column)

    @property
    def effects(self) -> pd.DataFrame:
        """A row per ``term``, ``from`` and ``to``: what a unit of it adds to that switch's log-odds."""
        return self._effects.copy()

    def curve(self, name: str, at: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """The typical animal's shares of time and transition probabilities along one covariate.

        Args:
            name: A column that the fit's ``transitions`` use.
            at: Values for other covariates. The log-odds are averaged over the fitted values of the rest.
        """
        return effects.curve_table(self._grouping, name, at)

    def sharing(self, name: str, animals: Sequence[str] | None = None) -> pd.DataFrame:
        """The probability that two (animal, behavior) pairs have one value of a parameter.

        Args:
            name: "mu", "eta", "sigma", "tau" or "rho". One that has no effect is shared with nothing: mu and
                tau without a pull, eta without a drift, and rho without either. ``states`` has only "mu".
            animals: Only these animals; the table grows with the square of their number.
        """
        grouping = self._grouping
        entries = np.flatnonzero(
            np.isin(grouping.entry_animal, animal_numbers(grouping.fitted.tracks, animals))
        )
        index = grouping.index[entries]
        return pd.DataFrame(sharing.sharing(grouping, name, entries), index=index, columns=index)

    @property
    def shared(self) -> pd.DataFrame:
        """A row per ``parameter`` and set of animals' behaviors, ``who``, that probably share it."""
        return sharing.statements(self._grouping)

    def synchrony(self, animals: Sequence[str] | None = None) -> pd.DataFrame:
        """The adjusted Rand index of each pair of animals, over the times that they have in common.

        It is 1 if they switch behaviors together, near 0 if they are independent, and NaN if they have no
        times in common or neither switches during them.
        """
        return rand.synchrony(self._grouping, animal_numbers(self._grouping.fitted.tracks, animals))

    def time_budget(self, by: str | Sequence[str] = "animal") -> pd.DataFrame:
        """The share of time in each behavior, with a posterior interval, within each class of steps.

        Args:
            by: One or several of: a column of the input, "animal", "daylight" (day or night), "hour",
                "date", "day_of_year", "month", "season" and "year". A numeric column with many values is cut
                at its quartiles.
        """
        names = texts("by", by)
        if self._grouping.per_animal and "animal" not in names:
            names.insert(0, "animal")
        classes = {name: step_classes(self._grouping.fitted, name) for name in names}
        return budgets.time_budget(self._grouping, classes)

    @property
    def _draws(self) -> parameters.EntryDraws:
        return parameters.entry_draws(self._grouping)

    @cached_property
    def _table(self) -> pd.DataFrame:
        return frames.entry_table(self._grouping, self._draws)

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return frames.summary_table(self._grouping, self._table, self._draws)

    @cached_property
    def _effects(self) -> pd.DataFrame:
        return effects.effect_table(self._grouping)

    @cached_property
    def _transitions(self) -> pd.DataFrame:
        return transition_table(self._grouping)

    def __repr__(self) -> str:
        summary = self.summary
        lines = [f"{count(len(summary), 'behavior')} in {count(len(self._grouping.labels), 'step')}:"]
        shown = summary.nlargest(12, "steps").sort_index()
        keys = shown.loc[:, :"behavior"].astype(str).agg(" ".join, axis=1).map(printable)
        for key, share, text in zip(keys, shown["share"], shown["description"], strict=True):
            lines.append(f"  {key:>{keys.str.len().max()}}  {percent(share):>6}  {text}")
        if len(shown) < len(summary):
            lines.append(f"  ... and {len(summary) - len(shown):,} smaller ones")
        return "\n".join(lines)


# What the rest of the package may ask of behaviors. As members, these would be public.


def grouping_of(behaviors: Behaviors) -> Grouping:
    return behaviors._grouping


def observed_column_of(behaviors: Behaviors) -> str | None:
    """The column that named them. One that was assigned to the run is gone when that is opened again."""
    fitted, column = behaviors._grouping.fitted, behaviors._observed_column
    if column is None or not {column, column.removeprefix("source_")} & set(fitted.tracks.extras.columns):
        return fitted.observations.inputs.known
    return column


def entry_draws_of(behaviors: Behaviors) -> parameters.EntryDraws:
    return behaviors._draws


def animal_numbers(tracks: Tracks, animals: Sequence[str] | None) -> np.ndarray:
    """The positions of the named animals, in increasing order; all of them for None."""
    if animals is None:
        return np.arange(len(tracks.animals))
    # Tags are often numbers, but a lone number is more likely a count of animals.
    names = texts("animals", [*map(str, animals)] if pd.api.types.is_list_like(animals) else animals)
    numbers = pd.Index(tracks.animals).get_indexer(pd.Index(names))
    if not names or (numbers < 0).any():
        unknown = listing(name for name, number in zip(names, numbers, strict=True) if number < 0)
        raise InputError(f"Choose animals among {listing(tracks.animals)}, not {unknown or 'none'}.")
    return np.unique(numbers)
