"""The tables of steps and of behaviors."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from torchstap._model.fitted import Fitted
from torchstap._posterior.grouping.groups import Grouping, StateGrouping
from torchstap._posterior.tables.description import CENTRE, describe, told_apart
from torchstap._posterior.tables.parameters import EntryDraws, attractors, common_table, parameter_table
from torchstap._tracks import Tracks
from torchstap._tracks.record import structure_of

RARE_SHARE = 0.02  # of an animal's steps; the paper's 100 of 4,800
_DESCRIBED = ("sigma_xx", "sigma_yy", "frame", "pull", "drift_ahead", "drift_left", "attracted", "around")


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


def step_times(fitted: Fitted) -> Any:
    """[step] at its start: in UTC, or without a clock the fix's number."""
    times = fitted.tracks.times[fitted.observations.step_point]
    return times if fitted.tracks.interval is None else pd.DatetimeIndex(times, tz="UTC")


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
    table[["attractor_kind", "attractor_from", "attractor_until"]] = _attractors_in_use(
        grouping, draws, found
    )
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
    table.insert(0, "description", told_apart(_descriptions(table.join(means), grouping.fitted), table))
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


def _attractors_in_use(grouping: Grouping, draws: EntryDraws, found: np.ndarray) -> pd.DataFrame:
    """[entry] whether the animal is found at its attractor or only around it, and from when until when."""
    fitted, law, rows = grouping.fitted, draws.mean_law, {}
    places, times = fitted.tracks.planar[fitted.observations.step_point], step_times(fitted)
    steps_of = pd.Series(grouping.step_entry).groupby(grouping.step_entry).indices
    for entry in np.flatnonzero(~np.isnan(found[:, 0])):
        steps = steps_of[entry][~np.isnan(places[steps_of[entry], 0])]
        away, scatter = np.hypot(*(places[steps] - found[entry, :2]).T), np.sqrt(law.trace[entry])
        few = places[steps[:: len(steps) // 500 + 1]]
        around = KDTree(few).query_ball_point(np.vstack([found[entry, :2], few]), scatter, return_length=True)
        pull = min(law.pull[entry] / found[entry, 3], 1)
        near = steps[away <= max(2 * scatter / np.sqrt(pull * (2 - pull)), np.quantile(away, 0.1))]
        first, last = np.quantile(near, [0.01, 0.99], method="nearest")
        rows[entry] = (
            CENTRE if around[0] < np.median(around[1:] - 1) / 4 else "place",
            times[first],
            times[last],
        )
    table = pd.DataFrame(list(rows.values()), list(rows), ["kind", "from", "until"])
    return table.astype({"kind": "str"} | dict.fromkeys(("from", "until"), times.dtype)).reindex(
        range(len(found))
    )


def _unlisted(entries: pd.DataFrame, draws: EntryDraws, tracks: Tracks) -> pd.DataFrame:
    """What describing the entries takes beyond their table."""
    east, north = (attractor_places(entries, tracks) - np.nanmean(tracks.planar, axis=0)).T
    attracted = entries["attractor_share"].fillna(0)
    around = entries["attractor_kind"].eq(CENTRE) * 1.0
    return pd.DataFrame(
        {
            "attracted": attracted,
            "east": east,
            "north": north,
            "frame": draws.mean_law.frame,
            "around": around,
        }
    )


def _descriptions(table: pd.DataFrame, fitted: Fitted) -> list[str]:
    lengths = step_lengths(fitted)
    moving = lengths[lengths > 0]
    usual = float(moving.mean()) if len(moving) else fitted.scaling.scale
    rows = table[["steps", "step_length", "straightness", "east", "north", *_DESCRIBED]].to_dict("records")
    return [describe(row, usual, fitted.tracks.unit) for row in rows]
