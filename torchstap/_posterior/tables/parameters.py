"""The parameters of each animal's behaviors, and which of them are shared.

In a draw a behavior may consist of several states. Its values are then their averages over its steps. Places
cannot be averaged, so its attractor is that of the state that pulls most.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from torchstap._model.draws import SlotIndex
from torchstap._model.law import LEAST_PULL, Law
from torchstap._model.words import Words
from torchstap._posterior.grouping.groups import Grouping, StateGrouping
from torchstap._posterior.tables.estimates import INTERVAL, SLIGHT_SHARE, Estimates

_SLIGHT = 0.02  # of the scatter, by which lengths may differ between chains that agree
MOVEMENT = ("pull", "drift_ahead", "drift_left", "scatter")  # what the tracks determine of any behavior
_LEAST_DRAWN = 0.25
SEPARATOR = ", "  # of the names in the column ``unsettled``


@dataclass(frozen=True)
class EntryDraws:
    """Draws of each entry, in planar units. All are [draw, entry]."""

    law: Law
    columns: dict[str, np.ndarray]  # the model's own
    main: np.ndarray  # the slot that holds most of its steps
    drawn: np.ndarray  # the share of its steps that are drawn towards its attractor
    chains: int
    words: Words

    @cached_property
    def mean_law(self) -> Law:
        """[entry]"""
        return self.law.map(lambda field: field.mean(axis=0))

    @cached_property
    def series(self) -> dict[str, np.ndarray]:
        """By column of the table."""
        ahead, left = np.moveaxis(self.law.drift, -1, 0)
        lengths = {"drift": np.hypot(ahead, left), "drift_ahead": ahead, "drift_left": left}
        return self.columns | {
            "pull": self.law.pull,
            **lengths,
            "scatter": np.exp(self.law.log_determinant / 4),
        }

    @cached_property
    def estimates(self) -> dict[str, Estimates]:
        """[entry]"""
        return self.estimated(self.series)

    def estimated(self, series: dict[str, np.ndarray]) -> dict[str, Estimates]:
        shares = {"time", *(column.name for column in self.words.columns if column.share)}
        scatter = series["scatter"].mean(axis=0)
        sizes = dict.fromkeys(("mu", "eta", "drift", "scatter"), _SLIGHT * scatter) | {
            "sigma": 2 * _SLIGHT * scatter**2
        }
        return {
            name: Estimates.of(values, self.chains, SLIGHT_SHARE, 1)
            if name in shares
            else Estimates.of(values, self.chains, sizes.get(name.partition("_")[0], 0))
            for name, values in series.items()
        }


_ENTRY_DRAWS: WeakKeyDictionary[Grouping, EntryDraws] = WeakKeyDictionary()


def entry_draws(grouping: Grouping) -> EntryDraws:
    """The verdict and the tables both need them, and they take a pass over the steps for each draw."""
    if grouping not in _ENTRY_DRAWS:
        _ENTRY_DRAWS[grouping] = _entry_draws(grouping)
    return _ENTRY_DRAWS[grouping]


def _entry_draws(grouping: Grouping) -> EntryDraws:
    parts = [_one_draw(grouping, *pick) for pick in zip(*grouping.picks, strict=True)]
    laws, columns, main, drawn = zip(*parts, strict=True)
    law = laws[0].map(lambda *fields: np.stack(fields), *laws[1:])
    own = {name: np.stack([one[name] for one in columns]) for name in columns[0]}
    return EntryDraws(
        law,
        own,
        np.stack(main),
        np.stack(drawn),
        grouping.fitted.draws.chains,
        grouping.fitted.posterior.words,
    )


def _one_draw(
    grouping: Grouping, chain: int, draw: int
) -> tuple[Law, dict[str, np.ndarray], np.ndarray, np.ndarray]:
    fitted, animal = grouping.fitted, grouping.entry_animal
    entries = np.arange(len(animal))
    own = grouping.slot_weights(chain, draw)
    held = np.argsort(own == 0, axis=1, kind="stable")[:, : (own > 0).sum(axis=1).max()]
    weight, main = np.take_along_axis(own, held, 1) / own.sum(axis=1, keepdims=True), own.argmax(axis=1)
    slots = SlotIndex(chain, draw, animal[:, None], np.where(weight > 0, held, main[:, None]))

    law = fitted.posterior.law(slots).in_planar_units(fitted.scaling)
    attractor = law.attractor[entries, (weight * (law.pull + 1e-12)).argmax(axis=1)]
    mean = replace(law.map(lambda field: _average(field, weight)), attractor=attractor)
    miss = law.pull**2 * ((law.attractor - attractor[:, None]) ** 2).sum(axis=-1)
    drawn = _average((law.pull > LEAST_PULL) & (miss <= law.trace), weight)
    return mean, fitted.posterior.averages(slots, weight, mean), main.astype(np.uint8), drawn


def _average(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """[entry, slot, ...] -> [entry, ...]. Dividing by the weights' sum keeps a mean of ones at 1 exactly."""
    weight = weight.reshape(*weight.shape, *(1,) * (values.ndim - 2))
    return (values * weight).sum(axis=1) / weight.sum(axis=1)


def with_intervals(draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """For each [draw, row] array, its posterior mean and the ends of its 95% interval."""
    columns: dict[str, np.ndarray] = {}
    for name, values in draws.items():
        low, high = np.quantile(values, INTERVAL, axis=0)
        columns |= {name: values.mean(axis=0), f"{name}_low": low, f"{name}_high": high}
    return columns


def parameter_table(draws: EntryDraws) -> pd.DataFrame:
    """A row per entry."""
    return _summarised(draws.estimates, draws.words)


def common_table(grouping: StateGrouping, draws: EntryDraws) -> pd.DataFrame:
    """A row per behavior: its share of time, and the parameters that all animals have in common."""
    fitted, shape = grouping.fitted, (len(draws.main), -1, len(grouping.names))
    steps = np.stack(
        [
            np.bincount(entries.ravel(), fitted.draws.counts[chain, draw].ravel())
            for chain, draw, entries in zip(*grouping.picks, grouping.picked_entries, strict=True)
        ]
    ).reshape(shape)
    series = {"time": steps.sum(axis=1) / fitted.observations.steps}
    for name, values in draws.series.items():
        if name not in ("mu_x", "mu_y"):
            series[name] = np.average(values.reshape(shape), 1, steps + 1e-6)
    return _summarised(draws.estimated(series), draws.words)


def _summarised(estimates: dict[str, Estimates], words: Words) -> pd.DataFrame:
    chances = [column.name for column in words.columns if column.probability]
    columns = {name: estimates[name].mean for name in chances}
    for name, one in estimates.items():
        columns |= {} if name in chances else one.columns(name)
    doubted = np.column_stack([~one.settled for one in estimates.values()])
    return pd.DataFrame(columns).assign(
        settled=np.all([estimates[name].settled for name in MOVEMENT], axis=0),
        unsettled=[SEPARATOR.join(np.array(list(estimates))[row]) for row in doubted],
    )


def attractors(grouping: Grouping, draws: EntryDraws) -> np.ndarray:
    """[entry, 4] x, y, the radius that holds 95% of its draws, and the share of the steps that it draws.

    They are NaN unless the attractor is identified: it surely pulls, it draws a good part of the behavior's
    steps, and its radius is less than that part of the scatter of the behavior's own fixes.
    """
    mu = draws.law.attractor
    place = np.median(mu, axis=0)
    radius = np.quantile(np.linalg.norm(mu - place, axis=-1), 0.95, axis=0)
    fitted = grouping.fitted
    fixes = pd.DataFrame(fitted.tracks.planar[fitted.observations.step_point])
    scatter = np.sqrt(
        fixes.groupby(grouping.step_entry).var(ddof=0).sum(axis=1).reindex(range(len(place))).to_numpy()
    )
    pulls = np.quantile(draws.law.pull, INTERVAL[0], axis=0) > LEAST_PULL
    share = draws.drawn.mean(axis=0)
    identified = pulls & (share > _LEAST_DRAWN) & (radius < share * scatter)
    return np.where(identified[:, None], np.column_stack([place, radius, share]), np.nan)
