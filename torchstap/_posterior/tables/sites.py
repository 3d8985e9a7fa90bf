"""The places where an animal stays or keeps returning. They come from the labelled fixes."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from torchstap._base.text import TEXT
from torchstap._posterior.grouping.groups import Grouping
from torchstap._posterior.tables.frames import step_lengths, step_times, step_turns

VISITS, LONG_STAY = 3, 12  # a site has so many visits, or so many steps
_LEAST_SHARE = 0.01  # of the animal's steps in that behavior
_STRAIGHTEST, _SLOW = 0.4, 0.25  # a behavior that stays: its straightness; its steps, against the range


def site_table(grouping: Grouping) -> pd.DataFrame:
    """A row per animal, behavior and place."""
    fitted, tracks = grouping.fitted, grouping.fitted.tracks
    x, y = tracks.planar[fitted.observations.step_point].T
    fixes = pd.DataFrame(
        {"entry": grouping.step_entry, "bout": grouping.starts_bout.cumsum(), "x": x, "y": y}
        | {"length": step_lengths(fitted), "turn": np.cos(step_turns(fitted)), "time": step_times(fitted)}
    )
    reach = _reach(fixes, grouping).to_numpy()
    fixes = fixes[~np.isnan(reach[grouping.step_entry])]
    bouts = fixes.groupby("bout").agg(
        entry=("entry", "first"), x=("x", "median"), y=("y", "median"), steps=("entry", "size")
    )
    bouts = bouts.dropna()
    bouts["site"] = -1
    for entry, rows in bouts.groupby("entry").indices.items():
        own = bouts.iloc[rows]
        found = _clusters(own[["x", "y"]].to_numpy(), own["steps"].to_numpy(), reach[entry])
        bouts.iloc[rows, -1] = rows[found]
    fixes = fixes.join(bouts["site"], on="bout", how="inner")
    away = fixes[["x", "y"]] - fixes.groupby("site")[["x", "y"]].transform("median")
    groups = fixes.assign(away=np.hypot(away["x"], away["y"])).groupby("site")
    sites = groups.agg(
        entry=("entry", "first"),
        x=("x", "median"),
        y=("y", "median"),
        visits=("bout", "nunique"),
        steps=("bout", "size"),
        first=("time", "min"),
        last=("time", "max"),
    ).assign(radius=groups["away"].quantile(0.9))
    often = (sites["visits"] >= VISITS) | (sites["steps"] >= LONG_STAY)
    sites = sites[often & (sites["steps"] >= _LEAST_SHARE * grouping.entry_steps[sites["entry"]])]
    return _for_reading(sites, grouping)


def _reach(fixes: pd.DataFrame, grouping: Grouping) -> pd.Series:
    """[entry] how near two bouts must be for one place. NaN for a behavior that goes somewhere."""
    entries, animal = pd.RangeIndex(len(grouping.entry_animal)), grouping.entry_animal
    own = fixes.groupby("entry").agg(step=("length", "median"), turn=("turn", "mean")).reindex(entries)
    whole = fixes[["x", "y"]].groupby(animal[fixes["entry"]]).var(ddof=0).sum(axis=1).to_numpy() ** 0.5
    slowest = own["step"].where(grouping.entry_steps >= LONG_STAY).groupby(animal).transform("min")
    usual = fixes["length"].groupby(animal[fixes["entry"]]).mean().to_numpy()[animal]
    slow = (own["step"] <= slowest) | (own["step"] < _SLOW * np.minimum(whole[animal], 2 * usual))
    away = fixes[["x", "y"]] - fixes.groupby("bout")[["x", "y"]].transform("median")
    spread = pd.Series(np.hypot(away["x"], away["y"])).groupby(fixes["entry"]).median().reindex(entries)
    return 2 * pd.Series(np.fmax(own["step"], spread)).where(slow & ~(own["turn"] > _STRAIGHTEST))


def _clusters(places: np.ndarray, weights: np.ndarray, reach: float) -> np.ndarray:
    """[bout] the bout at the heart of its site. The busiest neighborhoods are taken first."""
    near = KDTree(places).query_ball_point(places, reach)
    heart = np.full(len(places), -1)
    for bout in np.argsort([-weights[own].sum() for own in near], kind="stable"):
        if heart[bout] < 0:
            own = np.array(near[bout])
            taken = own[heart[own] >= 0]
            # What lies on the rim of a site belongs to it.
            rim = weights[taken].sum() > weights[own].sum() / 2
            heart[own[heart[own] < 0]] = heart[taken[weights[taken].argmax()]] if rim else bout
    return heart


def _for_reading(sites: pd.DataFrame, grouping: Grouping) -> pd.DataFrame:
    tracks, animal = grouping.fitted.tracks, grouping.entry_animal[sites["entry"].to_numpy(int)]
    order = np.lexsort((-sites["steps"], animal))
    sites, animal = sites.iloc[order].reset_index(drop=True), animal[order]
    table = grouping.index[sites["entry"].to_numpy(int)].to_frame(index=False)
    table.insert(1, "site", np.arange(len(animal)) - np.searchsorted(animal, animal) + 1)
    places, radius = sites[["x", "y"]].to_numpy(float), sites["radius"].to_numpy(float)
    table[list(tracks.coordinate_names)] = tracks.to_input(places)
    table = table.join(sites[["radius", "visits", "steps"]])
    if tracks.interval is not None:
        table["hours"] = sites["steps"] * (tracks.interval / pd.Timedelta(hours=1))
    table["share"] = sites["steps"] / grouping.fitted.observations.animal_steps[animal]
    users: list[set[int]] = [set() for _ in animal]
    for one, near in enumerate(KDTree(places).query_ball_point(places, radius) if len(places) else ()):
        for other in near:  # either centre lies within the other's radius
            users[one].add(animal[other])
            users[other].add(animal[one])
    others = [
        ", ".join(tracks.animals[a] for a in sorted(own - {me}))
        for own, me in zip(users, animal, strict=True)
    ]
    return table.join(sites[["first", "last"]]).assign(shared_with=pd.array(others, dtype=TEXT))
