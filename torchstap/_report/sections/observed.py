"""The part of the page that sets the behaviors against what was observed in the field."""

import pandas as pd
import torch

from torchstap._base.wording import percent
from torchstap._posterior.behaviors import Behaviors, grouping_of, observed_column_of
from torchstap._posterior.grouping.agreement import Agreement
from torchstap._prediction.decoding import DRAWS, decoded_agreement
from torchstap._report.sections.cells import NOTHING
from torchstap._report.sections.parts import Part, Table
from torchstap._tracks import Tracks
from torchstap._tracks.extras import field_observations

_SCORES = (
    "Recall is the share of its steps that were found, and precision the share of those found that are right."
)


def on_fitted_steps(agreement: Agreement) -> list[Part]:
    counts = agreement.table.rename(columns=str).reset_index(names="Observed", allow_duplicates=True)
    caveat = (
        "The fit holds those steps to their labels, so each stretch of them was hidden in turn and labelled "
        "anew. The parameters had seen it, which flatters the match if labels are few; `--holdout` keeps "
        "some out of the fit altogether."
        if agreement.held_back
        else "The names were chosen on these same steps, which flatters the match."
    )
    return [
        f"{agreement} {caveat}",
        _scores(agreement, "How well each observed behavior is found"),
        Table(counts, "Steps by what was observed (rows) and by behavior (columns)."),
    ]


def on_held_out_steps(behaviors: Behaviors, held_out: Tracks | None) -> list[Part]:
    column = observed_column_of(behaviors)
    if held_out is None or column is None or column not in held_out.extras.columns:
        return []
    if field_observations(held_out, column).isna().all():
        return []
    found = decoded_agreement(
        grouping_of(behaviors), held_out, column, draws=DRAWS, device=torch.device("cpu")
    )
    return [
        f"On the steps that were held out of the fit: {found}",
        _scores(found, "The same on the steps held out"),
    ]


def _scores(agreement: Agreement, title: str) -> Table:
    scores = agreement.scores
    for name in ("recall", "precision"):
        scores[name] = [NOTHING if pd.isna(share) else percent(share) for share in scores[name]]
    return Table(scores.rename(columns=str.capitalize), f"{title}. {_SCORES}")
