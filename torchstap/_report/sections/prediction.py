"""The report's sections on model checks, forecasts and filled-in fixes."""

import pandas as pd

from torchstap._base.wording import count, listing
from torchstap._model.fitted import Fitted
from torchstap._posterior.grouping.groups import Grouping
from torchstap._prediction.checks import LEVEL, STREAM, Checks, check
from torchstap._prediction.covariates import to_be_asked
from torchstap._prediction.curves import REPLICATES
from torchstap._report.figures.checks import replicate_figure, residual_figure
from torchstap._report.figures.forecasts import MOST_ANIMALS, MOST_CIRCLES, filled_map, forecast_map
from torchstap._report.sections.parts import Caution, Part, Picture, Section, Table
from torchstap._tracks import Tracks
from torchstap._tracks.record import structure_of

_MEANINGS = {
    "residual distribution": "Steps are not spread as predicted; wild or repeated fixes can do this.",
    "residual autocorrelation": "A step depends on more of the past than the model keeps.",
    "step length": "Simulated steps are too often short or long.",
    "turning angle": "The animals turn in ways that the model does not copy.",
    "bout length": "Bouts end on a schedule of their own, so trust time budgets more than simulated bouts.",
    "displacement": "Simulated animals stray too far or too little, so do not rely on long forecasts.",
    STREAM: "A stream does not follow its family, so the behaviors may be bent to suit it.",
}


def sections(grouping: Grouping, forecast: pd.DataFrame | None, filled: pd.DataFrame) -> list[Section]:
    """``forecast`` and ``filled`` are the tables of `_prediction.places`. A forecast may lack covariates."""
    tracks = grouping.fitted.tracks
    return [
        _checks_section(check(grouping), tracks),
        _places_section(tracks, _forecast(grouping.fitted, forecast), filled),
    ]


def _checks_section(checks: Checks, tracks: Tracks) -> Section:
    table = checks.table
    failed = table["check"][table["verdict"] == "fail"]
    shown = table.assign(p_value=table["p_value"].map(_p_value)).rename(columns={"p_value": "p"})
    parts: list[Part] = [
        f"Could these tracks have come from the fitted model? A check fails at p ≤ {LEVEL}. "
        "With many steps even a small departure fails, so read its size in the last column and the figures.",
        Table(shown.rename(columns=str.capitalize), "Model checks"),
    ]
    if len(failed):
        meanings = (_MEANINGS[STREAM if name.startswith(STREAM) else name] for name in failed)
        parts.append(Caution(" ".join(dict.fromkeys(meanings))))
    if checks.advice:
        parts.append(checks.advice)
    if len(checks.residuals):
        caption = (
            "Pseudo-residuals say where each step fell within its prediction from the steps before. "
            "If the model is right, about 95% of the points and autocorrelations lie in the grey bands."
        )
        parts.append(Picture(residual_figure(checks), caption, "residuals"))
    steps = len(structure_of(tracks).step_points)
    some = f" They cover {checks.curves.steps:,} of the {steps:,} steps." * (checks.curves.steps < steps)
    caption = (
        f"The tracks beside {REPLICATES} replicates from the posterior, with the same starts and gaps.{some}"
    )
    return Section("Model checks", (*parts, Picture(replicate_figure(checks, tracks), caption, "replicates")))


def _p_value(value: float) -> str:
    return "" if pd.isna(value) else "< 0.001" if value < 0.001 else f"{value:.3f}"


def _forecast(fitted: Fitted, forecast: pd.DataFrame | None) -> list[Part]:
    if forecast is None:
        return [
            f"A forecast needs the values of {listing(to_be_asked(fitted))} that are to come: "
            "`torchstap simulate DIR --forecast 12 --covariates FILE`."
        ]
    horizon, caption = int(forecast["ahead"].max()), "Forecasts from the last fix." + _only_some(forecast)
    return [
        f"`forecast.csv` says where each animal will be at the {horizon} fixes after its last fitted one.",
        Picture(forecast_map(fitted.tracks, forecast), caption, "forecast"),
    ]


def _places_section(tracks: Tracks, parts: list[Part], filled: pd.DataFrame) -> Section:
    """After the ``parts`` on the forecast."""
    if filled.empty:
        return Section("Forecasts", (*parts, "No fix is missing inside a segment, so none was filled in."))
    thinned = f" At most {MOST_CIRCLES} of each animal's are drawn." * bool(
        filled["animal"].value_counts().max() > MOST_CIRCLES
    )
    radius = float(f"{filled['radius_95'].median():.2g}")
    parts += [
        f"`filled.csv` places {count(len(filled), 'missing fix', 'missing fixes')}. "
        f"The circle that holds one with 95% probability has a median radius of {radius:,g} {tracks.unit}.",
        Picture(filled_map(tracks, filled), "Filled-in fixes." + _only_some(filled) + thinned, "filled"),
    ]
    return Section("Forecasts and filled-in fixes", tuple(parts))


def _only_some(table: pd.DataFrame) -> str:
    animals = table["animal"].nunique()
    return f" {MOST_ANIMALS} of {animals:,} animals are shown." * (animals > MOST_ANIMALS)
