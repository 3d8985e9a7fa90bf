"""Runs of one data set, side by side."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import pandas as pd

from torchstap._base.wording import printable
from torchstap._posterior.diagnostics.convergence import Diagnostics
from torchstap._posterior.diagnostics.criteria import criteria, require_same_data
from torchstap._prediction.held_out import rank
from torchstap._runs.record import RunRecord

# Each row's heading, and 1 if more is better, -1 if less is, 0 if it is no score.
_ROWS = {
    "convergence": ("convergence", 0),
    "parameters": ("free parameters", 0),
    "ICL": ("ICL (higher is better)", 1),
    "DIC5": ("DIC5 (lower is better)", -1),
    "DIC7": ("DIC7 (lower is better)", -1),
    "log_likelihood": ("log-likelihood, states summed out", 1),
    "log_likelihood_sd": ("  its standard deviation", 0),
    "held_out_log_likelihood": ("held-out log-likelihood", 1),
    "held_out_difference": ("  difference from the best", 0),
    "held_out_error": ("  its standard error", 0),
    "held_out_steps": ("  steps held out", 0),
}


@dataclass(frozen=True)
class Candidate:
    record: RunRecord
    diagnostics: Callable[[], Diagnostics]  # called only once the data are known to be the same


def side_by_side(runs: Mapping[str, Candidate]) -> pd.DataFrame:
    """A row per run. Raises if they were fitted to different data."""
    records = {name: run.record for name, run in runs.items()}
    require_same_data({name: record.fitted.tracks for name, record in records.items()})
    table = pd.DataFrame({name: criteria(record.fitted) for name, record in records.items()}).T
    if len({record.fitted.model.name for record in records.values()}) > 1:
        table = table.drop(columns=["ICL", "DIC5", "DIC7"])
    if len({_explained(record) for record in records.values()}) > 1:
        table = table[["parameters"]]
    table.insert(0, "convergence", [run.diagnostics().status for run in runs.values()])
    variants = [{**record.fitted.posterior.words.variant, **_inputs(record)} for record in records.values()]
    table = pd.DataFrame(variants, table.index).fillna("").join(table)
    held = {name: (r.fitted, r.held_out) for name, r in records.items() if r.held_out is not None}
    return (table.join(rank(held)) if len(held) == len(runs) else table).rename_axis("run")


def _explained(record: RunRecord) -> tuple[object, ...]:
    """What its likelihood is of, beside the steps."""
    inputs = record.fitted.observations.inputs
    return inputs.known, *sorted((stream.name, stream.continuous) for stream in inputs.streams)


def _inputs(record: RunRecord) -> dict[str, str]:
    settings = record.settings
    streams = ", ".join(f"{name}={family}" for name, family in (settings.streams or {}).items())
    given = {"transitions": settings.transitions, "varying": settings.varying, "known": settings.known}
    return {name: printable(text) for name, text in (given | {"streams": streams}).items() if text}


def as_text(table: pd.DataFrame) -> str:
    """A column per run, with a star at the best of each score."""
    rows, variants = {}, {name: (name, 0) for name in table.columns[: list(table).index("convergence")]}
    for name, (heading, better) in (variants | _ROWS).items():
        if name in table:
            cells = table[name].map(lambda value: value if isinstance(value, str) else f"{round(value):,}")
            best = better * table[name] == (better * table[name]).max() if better else [False] * len(table)
            rows[heading] = [cell + (" *" if star else "  ") for cell, star in zip(cells, best, strict=True)]
    text = pd.DataFrame(rows, index=[f"{printable(name)}  " for name in table.index]).T.to_string()
    notes = ["* is the best in its row."]
    if "log_likelihood" not in table:
        notes.append("Scores of the fitted data are left out: the runs explain different streams or labels.")
    elif "ICL" not in table:
        notes.append("ICL and DIC are left out: the two models count steps and states differently.")
    if "states" in table:
        notes.append(
            "Scores tend to favour too many states, since an extra one also mends the shape of the others.\n"
            "Take the number after which the gain drops off, and whose behaviors you can name."
        )
    if "held_out_log_likelihood" not in table:
        notes.append(
            "These scores use the fitted data twice. To rank by prediction, fit each with --holdout 0.2."
        )
    if (table["convergence"] != "converged").any():
        notes.append(
            "Some runs have not converged, so small differences may be chance; their reports say more."
        )
    return "\n".join([text, "", *notes])
