"""What `Run.behaviors` returns."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchstap._base.checks import one_of, texts
from torchstap._base.errors import InputError
from torchstap._base.wording import count, listing, percent, printable
from torchstap._posterior import rand
from torchstap._posterior.grouping.agreement import Agreement, agreement
from torchstap._posterior.grouping.groups import Grouping
from torchstap._posterior.tables import (
    budgets,
    contrasts,
    effects,
    frames,
    movement,
    parameters,
    sharing,
    sites,
)
from torchstap._posterior.tables.columns import step_classes
from torchstap._posterior.tables.transitions import transition_table
from torchstap._tracks import Tracks

_MOST_DENSE = 32


class Behaviors:
    """The steps of a run, grouped into behaviors. Lengths are in planar units; intervals hold 95%."""

    def __init__(
        self, grouping: Grouping, observed_column: str | None = None, parts: Grouping | None = None
    ) -> None:
        self._grouping = grouping
        self._observed_column = observed_column
        self._parts = parts  # the behaviors as they were before names merged some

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

    @property
    def attractors(self) -> pd.DataFrame:
        """A row per attractor that the tracks identify, under the index of its row in `table`.

        A behavior that was merged from several by naming can have more than one.
        """
        return self._attractors.copy()

    def sites(self) -> pd.DataFrame:
        """A row per animal, behavior and place where it stays or keeps returning, the most used first.

        The ``radius`` holds 90% of a site's fixes. ``first`` and ``last`` are the times of those, and
        ``shared_with`` names the animals that have a site there too.
        """
        return self._sites.copy()

    def contrast(self, by: str, one: Any, other: Any) -> pd.DataFrame:
        """A row per behavior: its share of time in one class of steps, less that in another.

        Args:
            by: As in `time_budget`.
            one: A class, such as "day", or a list of them.
            other: The same.

        Returns:
            The ``difference`` for these animals at these times with its ``low`` and ``high``, draw by draw;
            and the mean over animals for the ``population`` that they stand for, with its interval. ``note``
            says if too few ``animals`` stand behind that.
        """
        if not isinstance(by, str):
            raise InputError(f'A contrast is by one thing, such as "daylight", not by {by!r}.')
        return contrasts.contrast_table(self._grouping, by, one, other)

    def draws(self, name: str) -> pd.DataFrame:
        """A column of `table` in each draw: a row per ``chain`` and ``draw``, a column per row of the table.

        They are the up to 1,000 draws that the table rests on. Places are in planar units. With covariates,
        the name "effects" gives a column per row of `effects`.
        """
        grouping = self._grouping
        if isinstance(name, str) and name == "effects":
            return effects.effect_draws(grouping, grouping.picks)[0]
        found = movement.series(grouping, self._tallies)
        found["share"] = found["steps"] / grouping.fitted.observations.animal_steps[grouping.entry_animal]
        found |= self._draws.series
        index = pd.MultiIndex.from_arrays(grouping.picks, names=["chain", "draw"])
        return pd.DataFrame(found[one_of("name", name, tuple(found))], index, grouping.index, copy=True)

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
        table = self._own_table.assign(**movement.interval_columns(self._grouping, self._tallies))
        if self._parts is not None:
            largest = self._attractors.sort_values("steps", ascending=False).filter(like="attractor_")
            largest = largest[
                ~largest.index.duplicated() & table["attractor_radius"].isna()[largest.index].to_numpy()
            ]
            table.loc[largest.index, largest.columns] = largest
        return table

    @cached_property
    def _own_table(self) -> pd.DataFrame:
        return frames.entry_table(self._grouping, self._draws)

    @cached_property
    def _attractors(self) -> pd.DataFrame:
        grouping, parts = self._grouping, self._parts
        table = self._own_table if parts is None else Behaviors(parts)._own_table
        table = table.dropna(subset="attractor_radius")
        if parts is not None:
            entries = pd.Series(grouping.step_entry).groupby(parts.step_entry).agg(lambda own: own.mode()[0])
            table = table.set_axis(pd.Index(entries[table.index])).rename_axis(None)
            table["behavior"] = grouping.index.get_level_values("behavior")[table.index]
        columns = [
            "animal",
            "behavior",
            "description",
            "steps",
            "share",
            "rare",
            "pull",
            "pull_low",
            "pull_high",
        ]
        return table[[*columns, *table.filter(like="attractor_")]]

    @cached_property
    def _sites(self) -> pd.DataFrame:
        return sites.site_table(self._grouping)

    @cached_property
    def _tallies(self) -> np.ndarray:
        return movement.tallies(self._grouping)

    @cached_property
    def _summary(self) -> pd.DataFrame:
        pooled = movement.interval_columns(
            self._grouping, movement.by_behavior(self._grouping, self._tallies)
        )
        return frames.summary_table(self._grouping, self._own_table, self._draws).assign(**pooled)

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
