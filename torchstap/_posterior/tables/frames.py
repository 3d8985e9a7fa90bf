"""The tables of steps and of behaviors."""

from typing import Any

import numpy as np
import pandas as pd

from torchstap._model.fitted import Fitted
from torchstap._posterior.grouping.groups import Grouping, StateGrouping
from torchstap._posterior.tables.description import describe
from torchstap._posterior.tables.parameters import EntryDraws, attractors, common_table, parameter_table
from torchstap._tracks import Tracks
from torchstap._tracks.record import structure_of

RARE_SHARE = 0.02  # of an animal's steps; the paper's 100 of 4,800
_DESCRIBED = ("sigma_xx", "sigma_yy", "frame", "pull", "drift_ahead", "drift_left", "attracted")


def step_frame(tracks: Tracks, behavior: Any, probability: np.ndarray) -> pd.DataFrame:
    """A row per step: where it starts, its behavior, and the source's other columns."""
    points = structure_of(tracks).step_points
    frame = tracks.to_frame().iloc[points].reset_index(drop=True)
    frame = frame.assign(behavior=behavior, probability=probability)
    extras = tracks.extras.iloc[points].reset_index(drop=True)
    extras.columns = source_names(extras.columns, [*frame.columns, *tracks.coordinate_names])
    return pd.concat([frame, extras], axis=1)


def source_names(names: Any, ours: list[str]) -> list[str]:
    """The source's column names, with a prefix on those that clash with ours."""
    taken, renamed = {*ours, *names}, []
    for name in names:
        if name in ours:
            while name in taken:
                name = f"source_{name}"
            taken.add(name)
        renamed.append(name)
    return renamed


def step_lengths(fitted: Fitted) -> np.ndarray:
    """[step] in planar units; NaN where either end is missing."""
    return np.hypot(*fitted.observations.displacements.T) * fitted.scaling.scale


def step_turns(fitted: Fitted) -> np.ndarray:
    """[step] radians to the left of the last bearing; NaN where either is not known."""
    moves = fitted.observations.displacements @ [1, 1j]
    lender = fitted.observations.bearing_step
    return np.where((lender >= 0) & (moves != 0), np.angle(moves * moves[lender].conj()), np.nan)


def entry_table(grouping: Grouping, draws: EntryDraws) -> pd.DataFrame:
    """A row per animal and behavior."""
    tracks = grouping.fitted.tracks
    table = _movement(grouping, grouping.step_entry, grouping.entry_steps)
    table.insert(
        1, "share", table["steps"] / grouping.fitted.observations.animal_steps[grouping.entry_animal]
    )
    table.insert(2, "rare", table["share"] < RARE_SHARE)
    found = attractors(grouping, draws)
    for name, column in zip(tracks.coordinate_names, tracks.to_input(found[:, :2]).T, strict=True):
        table[f"attractor_{name}"] = column
    table[["attractor_radius", "attractor_share"]] = found[:, 2:]
    agreed = draws.estimates["mu_x"].settled & draws.estimates["mu_y"].settled
    table["attractor_settled"] = pd.Series(agreed, dtype="boolean").mask(np.isnan(found[:, 0]))
    parameters = parameter_table(draws)
    table = pd.concat([grouping.index.to_frame(index=False), table, parameters], axis=1)
    described = table.join(_unlisted(table, draws, tracks))
    table.insert(2, "description", _descriptions(described, grouping.fitted))
    return table


def summary_table(grouping: Grouping, entries: pd.DataFrame, draws: EntryDraws) -> pd.DataFrame:
    """A row per behavior, over all animals. ``entries`` comes from `entry_table`."""
    table = _movement(grouping, grouping.labels, grouping.label_steps)
    table.insert(0, "animals", np.bincount(grouping.entry_label, ~entries["rare"]).astype(int))
    table.insert(2, "share", table["steps"] / len(grouping.labels))
    unlisted = _unlisted(entries, draws, grouping.fitted.tracks)
    weights = entries["steps"].clip(lower=1e-6)
    parts = entries.join(unlisted)[list(_DESCRIBED)].mul(weights, axis=0)
    means = parts.groupby(grouping.entry_label).sum().div(np.bincount(grouping.entry_label, weights), axis=0)
    places = unlisted[["east", "north"]].groupby(grouping.entry_label)
    one_place = places.var(ddof=0).sum(axis=1) <= means["sigma_xx"] + means["sigma_yy"]
    means = means.join(places.median().where(one_place, axis=0))
    table.insert(0, "description", _descriptions(table.join(means), grouping.fitted))
    table.insert(0, "behavior", list(grouping.names))
    return table.join(common_table(grouping, draws)) if isinstance(grouping, StateGrouping) else table


def attractor_places(entries: pd.DataFrame, tracks: Tracks) -> np.ndarray:
    """[row, 2] in planar units, from rows of `entry_table`."""
    return tracks.to_planar(entries[[f"attractor_{name}" for name in tracks.coordinate_names]].to_numpy())


def states_table(fitted: Fitted) -> pd.DataFrame:
    """A row per animal and a column per number of states: the posterior probability of that number."""
    draws, most = fitted.draws, fitted.draws.counts.shape[-1]
    states = np.concatenate([np.count_nonzero(counts, axis=-1) for counts in draws.counts])
    keys = np.arange(states.shape[1]) * most + states - 1
    shares = np.bincount(keys.ravel(), minlength=states.shape[1] * most).reshape(-1, most) / len(states)
    animals = pd.Index(fitted.tracks.animals, name="animal")
    return pd.DataFrame(shares, index=animals, columns=pd.RangeIndex(1, most + 1, name="states"))


def _movement(grouping: Grouping, groups: np.ndarray, sizes: np.ndarray) -> pd.DataFrame:
    """What the steps labelled with each group show. ``sizes`` [group] counts them."""
    fitted = grouping.fitted
    steps = pd.DataFrame(
        {"length": step_lengths(fitted), "turn": np.cos(step_turns(fitted)), "sure": grouping.probability}
    )
    means = steps.groupby(groups).mean().reindex(range(len(sizes)))
    bouts = pd.Series(np.bincount(groups, grouping.starts_bout, len(sizes)))
    hours = None if fitted.tracks.interval is None else fitted.tracks.interval / pd.Timedelta(hours=1)
    table = pd.DataFrame({"steps": sizes, "bout_steps": sizes / bouts})
    if hours is not None:
        table["bout_hours"] = table["bout_steps"] * hours
    table["step_length"] = means["length"]
    table["speed"] = means["length"] / (hours or 1)
    return table.assign(straightness=means["turn"], probability=means["sure"])


def _unlisted(entries: pd.DataFrame, draws: EntryDraws, tracks: Tracks) -> pd.DataFrame:
    """What describing the entries takes beyond their table."""
    east, north = (attractor_places(entries, tracks) - np.nanmean(tracks.planar, axis=0)).T
    attracted = entries["attractor_share"].fillna(0)
    return pd.DataFrame({"attracted": attracted, "east": east, "north": north, "frame": draws.mean_law.frame})


def _descriptions(table: pd.DataFrame, fitted: Fitted) -> list[str]:
    lengths = step_lengths(fitted)
    moving = lengths[lengths > 0]
    usual = float(moving.mean()) if len(moving) else fitted.scaling.scale
    rows = table[["steps", "step_length", "straightness", "east", "north", *_DESCRIBED]].to_dict("records")
    return [describe(row, usual, fitted.tracks.unit) for row in rows]
