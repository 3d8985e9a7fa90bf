"""A verdict on each thing that a user reads of the default behaviors."""

import numpy as np
import pandas as pd

from torchstap._base.wording import count, quoted
from torchstap._model.settings import MOST_FIXED_STATES
from torchstap._posterior.grouping.grouper import Grouper
from torchstap._posterior.grouping.levels import REPEATS
from torchstap._posterior.tables.budgets import time_budget
from torchstap._posterior.tables.columns import step_classes
from torchstap._posterior.tables.frames import RARE_SHARE
from torchstap._posterior.tables.parameters import MOVEMENT, attractors, entry_draws
from torchstap._posterior.tables.sharing import statements

COLUMNS = ["kind", "about", "r_hat", "settled"]
_PLURALS = {
    "time budget": "shares of time",
    "parameters": "sets of parameters",
    "attractor": "attractors",
    "sharing": "statements of sharing",
}


def findings(grouper: Grouper) -> pd.DataFrame:
    """`Diagnostics.findings`. Behaviors that are rare in an animal are left out."""
    fitted, grouping, level = grouper.fitted, grouper.group(), grouper.levels.chosen
    draws, budget = entry_draws(grouping), time_budget(grouping, {"animal": step_classes(fitted, "animal")})
    common = grouping.entry_steps >= RARE_SHARE * fitted.observations.animal_steps[grouping.entry_animal]
    about = [f"{quoted(animal)} in behavior {behavior}" for animal, behavior in grouping.index]

    def of_entries(kind: str, names: tuple[str, ...]) -> pd.DataFrame:
        each = [draws.estimates[name] for name in names]
        r_hat, settled = np.fmax.reduce([one.r_hat for one in each]), np.all([one.settled for one in each], 0)
        return pd.DataFrame({"kind": kind, "about": about, "r_hat": r_hat, "settled": settled})

    shared = statements(grouping)
    labels = (
        "labels",
        count(level["behaviors"], "behavior"),
        np.nan,
        level["repeats"] >= REPEATS and fitted.draws.chains > 1,
    )
    parts = [
        pd.DataFrame([labels], columns=COLUMNS),
        budget.assign(kind="time budget", about=about)[common],
        of_entries("parameters", MOVEMENT)[common],
        of_entries("attractor", ("mu_x", "mu_y"))[common & ~np.isnan(attractors(grouping, draws)[:, 0])],
        shared.assign(
            kind="sharing",
            about=[f"{p} of {who}" for p, who in zip(shared["parameter"], shared["who"], strict=True)],
            r_hat=np.nan,
        ),
    ]
    return pd.concat([part[COLUMNS] for part in parts if len(part)], ignore_index=True)


def in_words(table: pd.DataFrame, level: pd.Series, folder: str | None) -> str:
    """Paragraphs for the verdict. ``level`` is the default's row of `Run.levels`."""
    behaviors, settled = level["behaviors"], table.groupby("kind")["settled"].agg(["sum", "size"])
    repeats = (
        f"halves of the chains agree on {np.floor(100 * level['repeats']):.0f}% of them or more"
        if level["repeats"] >= 0
        else "the whole partition is too long to compare"
    )
    text = (
        f"The labels of {count(behaviors, 'behavior')} are {'' if table['settled'][0] else 'not '}settled: "
        f"{repeats}."
    )
    tallies = [
        f"{settled['sum'][kind]:,} of {settled['size'][kind]:,} {words}"
        for kind, words in _PLURALS.items()
        if kind in settled.index
    ]
    text += f" Settled in each animal's behaviors: {', '.join(tallies)}."
    if table["settled"][1:].all():
        return text
    text += " The tables mark the others, and widen their intervals by the spread between chains."
    if table["settled"][table["kind"].isin(["parameters", "attractor"])].all():
        return text
    states = min(behaviors, MOST_FIXED_STATES)
    call = (
        f"`torchstap fit {folder} --states {states} --out NEW`"
        if folder
        else f"`fit(run.tracks, states={states})`"
    )
    return f"{text}\nFor parameters that settle, fix the number of behaviors: {call}."
