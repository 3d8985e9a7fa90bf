"""Writing a run's results into a folder."""

import struct
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary

from torchstap._base.checks import one_of
from torchstap._base.events import TENSORBOARD, new_log, write_events
from torchstap._base.files import replacing
from torchstap._base.spreadsheets import write_csv
from torchstap._base.wording import count
from torchstap._model.fitted import Fitted
from torchstap._posterior.behaviors import Behaviors, animal_numbers, grouping_of
from torchstap._posterior.tables.columns import step_classes, usual_budgets
from torchstap._prediction import places
from torchstap._prediction.covariates import to_be_asked
from torchstap._report import exports, page
from torchstap._report.facts import Facts
from torchstap._report.sections import about, covariates, prediction, space, summary
from torchstap._report.sections.findings import Findings
from torchstap._report.sections.parts import Picture, Section
from torchstap._runs.storage.results import FIGURE_FORMATS, FIGURES, REPORT, figure_formats

FILES = {
    "steps.csv": "Every step with its behavior, the probability of that, and your other columns.",
    "behaviors.csv": "Each animal's behaviors: time, speed, bouts, attractors and parameters.",
    "transitions.csv": "Each animal's probabilities of passing between behaviors.",
    "budgets.csv": "The time budgets of this page.",
    "effects.csv": "What a unit of each covariate does to each switch.",
    "curves.csv": "The shares of time and transition probabilities along each covariate.",
    "sites.csv": "The places where each animal stays or keeps returning.",
    "sites.geojson": "A point for each of those.",
    "areas.geojson": "The areas that hold half and 95% of the use of each animal's behaviors.",
    "tracks.geojson": "A line for each bout, for QGIS.",
    "attractors.geojson": "A point for each attractor that is identified.",
    "forecast.csv": "Where each animal is expected after its last fix.",
    "filled.csv": "Where the animals were when fixes are missing.",
    "diagnostics.csv": "R-hat and effective draws of every quantity checked.",
    "posterior.nc": "The draws of those quantities, for ArviZ.",
}
_PRINT_DOTS_PER_INCH = 300
_ON_TENSORBOARD = ("tracks", "movement", "ethogram", "budget-animal", "steps-and-turns", "sharing")


@dataclass(frozen=True)
class Request:
    """What the user asked to see, as in `Run.write_results`."""

    by: Sequence[str] = ()
    animals: Sequence[str] | None = None
    figures: str | None = None

    @classmethod
    def checked(
        cls, fitted: Fitted, by: Sequence[str], animals: Sequence[str] | None, figures: str | None
    ) -> "Request":
        animal_numbers(fitted.tracks, animals)
        for name in by:
            step_classes(fitted, name)
        return cls(by, animals, None if figures is None else one_of("figures", figures, FIGURE_FORMATS))


def write_results(
    folder: Path, target: Path, behaviors: Behaviors, facts: Facts, draws: Any, request: Request
) -> None:
    """Into an empty folder, from which they will move to ``target``. ``draws`` is from `Run.to_arviz`."""
    grouping, tracks = grouping_of(behaviors), grouping_of(behaviors).fitted.tracks
    by = list(dict.fromkeys([*usual_budgets(tracks), *request.by]))
    _write_tables(folder, behaviors, by)
    write_csv(facts.diagnostics.table.reset_index(), folder / "diagnostics.csv")
    exports.write_netcdf(draws, folder / "posterior.nc")
    forecast, filled = (
        None if to_be_asked(grouping.fitted) else places.forecast(grouping),
        places.filled_fixes(grouping.fitted),
    )
    write_csv(filled, folder / "filled.csv")
    curves = {
        one.name: behaviors.curve(one.name) for one in grouping.fitted.observations.inputs.design.variables
    }
    optional = {
        "forecast.csv": forecast,
        "effects.csv": behaviors.effects if curves else None,
        "curves.csv": _stacked(curves, "covariate", "value") if curves else None,
    }
    for name, table in optional.items():
        if table is not None:
            write_csv(table, folder / name)
    files = {name: text for name, text in FILES.items() if optional.get(name, "") is not None}

    findings = Findings(behaviors, request.animals)
    sections = [
        summary.first_screen(behaviors, facts, request.animals),
        findings.overview(facts),
        findings.movement(),
        findings.time(by),
    ]
    sections += [covariates.section(behaviors, curves)] if curves else []
    sections += [
        space.section(behaviors, request.animals),
        findings.sharing(),
        about.methods(grouping, facts, files),
    ]
    further = [
        about.reading(tracks),
        *prediction.sections(grouping, forecast, filled),
        about.chains(grouping, facts),
    ]
    sections += [replace(section, folded=True) for section in further]
    kinds = figure_formats(target) | ({request.figures} if request.figures else set())
    title = f"Behaviors of {count(len(tracks.animals), 'animal')}"
    _write_page(folder, title, facts, sections, kinds, (target / TENSORBOARD).is_dir())


def _write_tables(folder: Path, behaviors: Behaviors, by: Sequence[str]) -> None:
    tracks = grouping_of(behaviors).fitted.tracks
    write_csv(exports.in_input_coordinates(behaviors.steps, tracks), folder / "steps.csv")
    write_csv(exports.behaviors_for_file(behaviors), folder / "behaviors.csv")
    write_csv(behaviors.transitions, folder / "transitions.csv")
    write_csv(
        _stacked({name: behaviors.time_budget(name) for name in by}, "by", "class"), folder / "budgets.csv"
    )
    write_csv(behaviors.sites(), folder / "sites.csv")
    for name, features in (
        ("tracks", exports.bout_features),
        ("attractors", exports.attractor_features),
        ("sites", exports.site_features),
        ("areas", exports.area_features),
    ):
        exports.write_geojson(features(behaviors), tracks, folder / f"{name}.geojson")


def _stacked(tables: Mapping[str, pd.DataFrame], key: str, first: str) -> pd.DataFrame:
    """One under the other, with their names in the column ``key``, and their ``first`` columns as text."""
    alike = {name: t.rename(columns={t.columns[0]: first}).astype({first: str}) for name, t in tables.items()}
    return pd.concat(alike, names=[key]).reset_index(key).reset_index(drop=True)


def _write_page(
    folder: Path, title: str, facts: Facts, sections: Sequence[Section], kinds: set[str], on_board: bool
) -> None:
    pictures = [part for section in sections for part in section.parts if isinstance(part, Picture)]
    images = {picture.figure: page.image(picture.figure) for picture in pictures}
    with replacing(folder / REPORT) as file:
        file.write(page.render(title, facts, sections, images).encode())
    if on_board:
        main = {
            picture.name: images[picture.figure] for picture in pictures if picture.name in _ON_TENSORBOARD
        }
        _show_on_tensorboard(folder, main)
    for kind in sorted(kinds):
        (folder / FIGURES).mkdir(exist_ok=True)
        for number, picture in enumerate(pictures, start=1):
            with replacing(folder / FIGURES / f"{picture.name or f'figure-{number}'}.{kind}") as file:
                file.write(page.image(picture.figure, kind, _PRINT_DOTS_PER_INCH))


def _show_on_tensorboard(folder: Path, images: Mapping[str, bytes]) -> None:
    values = []
    for name, png in images.items():
        width, height = struct.unpack(">II", png[16:24])
        picture = Summary.Image(width=width, height=height, colorspace=4, encoded_image_string=png)
        values.append(Summary.Value(tag=f"figures/{name}", image=picture))
    write_events(
        new_log(folder / TENSORBOARD, FIGURES), [Event(wall_time=time.time(), summary=Summary(value=values))]
    )
