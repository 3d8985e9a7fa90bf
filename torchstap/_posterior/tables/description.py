"""A behavior's parameters put into words. The words describe movement; they do not guess at its purpose."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

CENTRE = "centre of the range"  # an attractor near which the animal is seldom found
_COMPASS = ("E", "NE", "N", "NW", "W", "SW", "S", "SE")
_MOST_ALIKE = 3
_ENDS = {
    "step_length": ("slowest", "fastest"),
    "bout_steps": ("briefest", "most lasting"),
    "straightness": ("most winding", "straightest"),
}


def length_text(length: float, unit: str) -> str:
    """A length with two or three digits, in kilometres if it is long."""
    if unit == "m" and length >= 1000:
        length, unit = length / 1000, "km"
    return f"{length:,.0f} {unit}" if length >= 10 else f"{length:.2g} {unit}"


def describe(row: Mapping[Any, float], usual_step: float, unit: str) -> str:
    """One line from posterior means; ``usual_step`` is the mean step of the whole data set."""
    if not row["steps"]:
        return "No step is labelled with it"
    held = row["attracted"] >= 0.75
    scatter = math.sqrt(row["sigma_xx"] + row["sigma_yy"])
    if math.isfinite(step := row["step_length"]):
        clauses = [f"{_pace(step / usual_step)} steps ({length_text(step, unit)})"]
    else:
        clauses = ["Only steps to or from missing fixes"]
    if heading := _heading(row, scatter):
        clauses.append(heading)
    if held and row["pull"] >= 0.75:
        clauses.append(f"held within about {length_text(2 * scatter, unit)} of {_place(row, unit)}")
    elif held:
        clauses.append(f"each {row['pull']:.0%} of the way to {_place(row, unit)}")
    elif row["attracted"] >= 0.25:
        clauses.append(f"{row['attracted']:.0%} of them towards {_place(row, unit)}")
    elif not heading:
        clauses.append("in no set direction")
    return ", ".join(clauses)


def told_apart(descriptions: list[str], table: pd.DataFrame) -> list[str]:
    """Where behaviors have the same words, with what differs most between them."""
    texts, words = list(descriptions), [re.sub(r"\(.*?\)|[\d.,]+", "", text) for text in descriptions]
    for rows in (rows for rows in table.groupby(words).indices.values() if 1 < len(rows) <= _MOST_ALIKE):
        alike = table.iloc[rows]
        gaps = (
            alike[["step_length", "bout_steps"]]
            .clip(lower=1e-300)
            .apply(np.log)
            .assign(straightness=3 * alike["straightness"])
        )
        name = gaps.apply(lambda column: column.sort_values().diff().min()).fillna(0).idxmax()
        for row, rank in zip(np.asarray(rows).tolist(), alike[name].rank(method="first"), strict=True):
            which = "middling" if 1 < rank < len(rows) else _ENDS[str(name)][int(rank > 1)]
            texts[row] += f"; the {which} of {len(rows)} such" * bool(rank > 0)
    return texts


def _place(row: Mapping[Any, float], unit: str) -> str:
    """``east`` and ``north`` are from the mean of all fixes, and NaN if the animals' attractors differ."""
    if row["around"] > 0.5:
        return "the centre of the range"
    if math.isnan(row["east"]):
        return "the animal's own place"
    way = _COMPASS[round(math.atan2(row["north"], row["east"]) / (math.pi / 4)) % 8]
    return f"a place {length_text(math.hypot(row['east'], row['north']), unit)} {way} of the centre"


def _pace(ratio: float) -> str:
    words = ((0.2, "Very short"), (0.6, "Short"), (1.6, "Medium"), (5, "Long"))
    return next((word for limit, word in words if ratio < limit), "Very long")


def _heading(row: Mapping[Any, float], scatter: float) -> str:
    ahead, left = row["drift_ahead"], row["drift_left"]
    strength = math.hypot(ahead, left) / scatter
    if strength < 0.25:
        # A course can also come from a distant attractor, or from states that differ between draws.
        # The limit is about the straightness that a drift of this strength gives.
        if row["straightness"] > 0.25 and row["attracted"] < 0.75:
            return "tending to keep its heading"
        along = row["frame"] > 0.75 and row["sigma_xx"] > 2 * row["sigma_yy"]
        return "to and fro along a line" if along else ""
    turn = math.degrees(math.atan2(left, ahead))
    if abs(turn) < 30:
        return "holding a straight course" if strength > 1 else "tending to keep its heading"
    if abs(turn) > 135:
        return "doubling back" if strength > 1 else "tending to double back"
    side = "left" if turn > 0 else "right"
    return f"circling to the {side}" if strength > 1 else f"tending to turn {side}"
