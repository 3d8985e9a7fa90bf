"""The sections of the page that say what the animals did."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from torchstap._base.wording import count, percent
from torchstap._posterior.behaviors import Behaviors, animal_numbers, grouping_of
from torchstap._posterior.grouping.grouper import Number
from torchstap._posterior.grouping.groups import StateGrouping
from torchstap._posterior.grouping.levels import LEAST_SHARE, MOST_BEHAVIORS, REPEATS
from torchstap._posterior.tables import sharing
from torchstap._posterior.tables.columns import NOT_RECORDED, step_classes
from torchstap._posterior.tables.frames import RARE_SHARE
from torchstap._report.facts import Facts
from torchstap._report.figures import charts, gallery, timelines
from torchstap._report.figures.legend import Legend
from torchstap._report.figures.streams import streams
from torchstap._report.figures.style import some_animals
from torchstap._report.sections import cells, observed
from torchstap._report.sections.parts import Caution, Part, Picture, Points, Section, Table

_UNSURE = 0.7  # the mean probability of a behavior's steps, below which the reader is warned
_MUCH_TIME = 0.1
_MOST_SENTENCES = 6


class Findings:
    """``animals`` are the ones to draw, or None for as many as each figure holds."""

    def __init__(self, behaviors: Behaviors, animals: Sequence[str] | None) -> None:
        self.behaviors, self.animals = behaviors, animals
        self.grouping = grouping_of(behaviors)
        self.tracks = self.grouping.fitted.tracks
        self.words = self.grouping.fitted.posterior.words
        self.legend = Legend.of(self.grouping)

    @cached_property
    def common(self) -> pd.DataFrame:
        table = self.behaviors.table
        return table[~table["rare"]]

    def overview(self, facts: Facts) -> Section:
        summary = self.behaviors.summary
        columns = {"Behavior": summary["behavior"].astype(str), "Movement": summary["description"]}
        frame = pd.DataFrame(
            columns | {"Animals": summary["animals"]} | cells.movement_columns(summary, self.tracks)
        )
        colours, own = self.legend.colour(np.arange(len(frame))), np.isin(frame.index, self.legend.own)
        parts: list[Part] = [self._headline(facts.n)]
        caption = (
            "Overview. The behaviors go from the shortest steps to the longest. A bout is an unbroken run "
            "of one behavior. Certainty is the mean probability of a step's label. The words are of the "
            "labelled steps. The mean step, speed and bout share out those in doubt, and have 95% "
            f"intervals. An animal is counted if the behavior takes {RARE_SHARE:.0%} of its time."
        )
        if own.any():
            parts.append(Table(frame[own], caption, colours=tuple(colours[own])))
        if not own.all():
            parts += self._smaller(frame[~own], summary["share"][~own].sum(), tuple(colours[~own]))
        if len(unsure := frame["Behavior"][own & (summary["probability"] < _UNSURE)]):
            text = f"Uncertain: behavior {', '.join(unsure)}. Many draws label these steps otherwise."
            parts.append(Caution(f"{text} Fewer behaviors would be more certain."))
        if agreement := self.behaviors.agreement:
            parts += observed.on_fitted_steps(agreement)
        parts += observed.on_held_out_steps(self.behaviors, facts.held_out)
        if isinstance(self.grouping, StateGrouping):
            parts.append(self._common_parameters(summary))
        parts += [] if facts.levels is None else _levels(facts.levels)
        return Section("The behaviors", tuple(parts))

    def _common_parameters(self, summary: pd.DataFrame) -> Table:
        time = cells.intervals(summary["time"], summary["time_low"], summary["time_high"], percent)
        rows = {"Share of time": time} | cells.parameter_columns(summary, self.tracks, self.words.columns)
        names = [name if isinstance(name, str) else f"Behavior {name}" for name in self.grouping.names]
        frame = (
            pd.DataFrame(rows).T.set_axis(names, axis=1).reset_index(names="Parameter", allow_duplicates=True)
        )
        caption = "Parameters. They are posterior means with 95% intervals, common to all animals. "
        return Table(frame, caption + self.words.about_columns + cells.ABOUT_DOUBT)

    def _smaller(self, frame: pd.DataFrame, share: float, colours: tuple[str, ...]) -> list[Part]:
        title = f"{count(len(frame), 'more behavior')}, with {percent(share)} of the time"
        table = Table(frame, title, folded=True, colours=colours)
        if share < _MUCH_TIME:
            return [table]
        placed = np.unique(self.grouping.entry_label[self.behaviors.attractors.query("not rare").index])
        text = (
            "Much of the time goes to small behaviors, which the figures fold together. Of those, "
            f"{np.isin(frame.index, placed).sum():,} are movement around a particular place, such as an "
            "animal's own den. Asking for a number of behaviors groups them by their steps and turns alone."
        )
        return [text, table]

    def _headline(self, n: Number) -> str:
        total = len(self.grouping.names)
        text = f"The {len(self.grouping.labels):,} steps fall into {count(total, 'behavior')}"
        if isinstance(self.grouping.names[0], str):
            return f"{text}, as you named them. A behavior means the same in every animal."
        chosen = not n and not isinstance(self.grouping, StateGrouping)
        text += ", a number that the fit chose" if chosen else ", as you asked"
        text += ". A behavior means the same in every animal. "
        if chosen:
            text += "For coarser or finer ones, run `torchstap report DIR --behaviors 3`. "
        return f"{text}To name or merge them, run `torchstap report DIR --name 1=resting`."

    def movement(self) -> Section:
        diagrams = (
            "Where the next fix falls in each behavior, from six places and headings. Ellipses that follow "
            "the dashed arrow mean that the animal keeps its heading; arrows towards the star mean that it "
            "is drawn there. Each panel has its own scale, and the posterior means of the animal named."
        )
        parameters = (
            "Parameters, as posterior means with 95% intervals. "
            f"{self.words.about_columns}{cells.ABOUT_DOUBT}"
        )
        common, hidden = self.common, len(self.grouping.index) - len(self.common)
        each = "Each animal's behaviors."
        if hidden:
            each += (
                f" Those under {RARE_SHARE:.0%} of its time ({hidden:,} in all) are only in behaviors.csv."
            )
        distributions = (
            "The observed steps. A peak of turns at 0 is a straight course; at 180, doubling back. Dashed "
            "lines are the steps that the fitted model would make from the same places."
        )
        parts: list[Part] = [
            Picture(gallery.movement(self.behaviors, self.animals), diagrams, "movement"),
            Picture(gallery.steps_and_turns(self.behaviors, None), distributions, "steps-and-turns"),
            self._by_entry(common, cells.movement_columns(common, self.tracks), each),
        ]
        if self.grouping.fitted.observations.inputs.streams:
            caption = (
                "The other measurements, in the steps labelled with each behavior. Dashed lines are what "
                "the fitted distributions would give."
            )
            parts.insert(2, Picture(streams(self.behaviors), caption, "streams"))
        if not isinstance(self.grouping, StateGrouping):
            columns = cells.parameter_columns(common, self.tracks, self.words.columns)
            parts.append(self._by_entry(common, columns, parameters, folded=True))
        return Section("How they move", tuple(parts))

    def time(self, by: Sequence[str]) -> Section:
        ethogram = (
            "Behaviors through time. A column is filled by their shares of its steps; white has no steps."
        )
        parts: list[Part] = [
            Picture(gallery.ethogram(self.behaviors, self.animals), ethogram, "ethogram"),
            "The time budgets are posterior means. They share out the steps that are in doubt, so they can "
            "differ from the counts of labels above. Their 95% intervals hold the doubt about what these "
            "animals did at these times, not the variation among the animals of a population.",
        ]
        for index, name in enumerate(by):
            figure = gallery.time_budget(self.behaviors, name, self.animals if name == "animal" else None)
            title = f"Time budget by {'day and night' if name == 'daylight' else name}"
            file = name if name.isascii() and name.isidentifier() else index
            parts += [Picture(figure, f"{title}.", f"budget-{file}"), self._budget_table(name, title)]
            parts += self._contrast(name)
        caption = (
            "Transitions. The probability of passing from one behavior (row) to another at the next step, "
            "with its 95% interval."
        )
        covariates = bool(self.grouping.fitted.observations.inputs.design.slopes)
        caption += " It is that at the animal's mean covariates." * covariates
        if isinstance(self.grouping, StateGrouping) and len(self.grouping.state_label) > 1:
            typical = (
                "Transitions of the typical animal. The probability of passing at the next step, and the "
                "standard deviation between animals of its log-odds against staying, with 95% intervals."
            ) + " They are those at the mean covariates." * covariates
            parts.append(Table(cells.typical_transitions(self.grouping), typical))
        columns = cells.transition_columns(self.behaviors, self.legend, self.common.index)
        return Section("When they do what", (*parts, self._by_entry(self.common, columns, caption)))

    def _contrast(self, name: str) -> list[Part]:
        """Where there are just two classes."""
        classes = step_classes(self.grouping.fitted, name).categories.drop(NOT_RECORDED, errors="ignore")
        if len(classes) != 2 or name == "animal":
            return []
        table = self.behaviors.contrast(name, *classes).iloc[self.legend.own]
        caption = (
            f"The share of time at {classes[0]} less that at {classes[1]}. It is in percentage points, with "
            "95% intervals. The population's takes the animals as a sample. "
            f"{table['note'].iloc[0]}{cells.ABOUT_DOUBT}"
        )
        return [
            Table(cells.contrast_frame(table), caption, colours=tuple(self.legend.colour(self.legend.own)))
        ]

    def _budget_table(self, name: str, title: str) -> Table:
        budget = timelines.folded_budget(self.behaviors, [name])
        texts = cells.intervals(budget["share"], budget["low"], budget["high"], percent)
        budget["cell"] = cells.marked(pd.Series(texts, budget.index), budget["settled"])
        wide = budget.pivot(index="by", columns="behavior", values="cell").fillna(cells.NOTHING)
        wide = wide.rename(columns=dict(enumerate(self.legend.titles)))
        sizes = budget.groupby("by", observed=True)[["class_animals", "class_steps"]].first()
        frame = pd.concat([sizes.set_axis(["Animals", "Steps"], axis=1), wide], axis=1)
        frame = frame.drop(columns="Animals") if name == "animal" else frame
        frame.insert(0, name.capitalize(), frame.index.astype(str), allow_duplicates=True)
        return Table(frame, f"{title}, in numbers.{cells.ABOUT_DOUBT}", folded=True)

    def sharing(self) -> Section:
        fitted, parts = self.grouping.fitted, list[Part]()
        drawn = some_animals(fitted.observations.animal_steps, charts.MOST_SHARERS)
        drawn = drawn if self.animals is None else animal_numbers(self.tracks, self.animals)
        sharers = sharing.sharers(self.grouping) & np.isin(self.grouping.entry_animal, drawn)
        if isinstance(self.grouping, StateGrouping) and sharers.sum() < 2:
            parts.append(
                "All animals have the same behaviors. Only their attractors could be shared or not, and the "
                "tracks of those drawn here identify fewer than two."
            )
        elif self.words.shares:
            parts += self._statements()
            caption = (
                "The probability that two behaviors have the very same value of a parameter. A dark block "
                "is a trait that those animals share. The strips give each row's and column's behavior. "
            ) + self.words.about_sharing
            parts.append(Picture(gallery.sharing(self.behaviors, self.animals), caption, "sharing"))
        else:
            parts.append(self.words.about_sharing)
        if len(self.tracks.animals) > 1 and self.tracks.interval is not None:
            index = self.behaviors.synchrony([self.tracks.animals[animal] for animal in drawn])
            caption = (
                "Whether they act together. The adjusted Rand index of each pair's behaviors, over the times "
                "that they have in common: 1 if they switch together, 0 if they are independent, as the "
                "model assumes."
            ) + f" For {len(drawn)} of the animals." * (len(drawn) < len(self.tracks.animals))
            if index.notna().to_numpy().sum() > len(index):
                frame = index.map(cells.two_places).reset_index(names="Animal", allow_duplicates=True)
                parts.append(Table(frame, caption))
        return Section("What they share", tuple(parts))

    def _statements(self) -> list[Part]:
        table = self.behaviors.shared
        lines, some = sharing.sentences(self.grouping, table), len(self.tracks.animals) > sharing.MOST_ANIMALS
        among = f" among the {sharing.MOST_ANIMALS} longest tracks" * some
        if not lines:
            return [f"No trait is more likely than not to be shared{among}."]
        more = f" The {_MOST_SENTENCES} largest of {len(lines)} sets follow; `found.shared` has all." * (
            len(lines) > _MOST_SENTENCES
        )
        return [
            f"What is probably shared{among}, with its probability.{more}",
            Points(tuple(lines[:_MOST_SENTENCES])),
        ]

    def _by_entry(self, rows: pd.DataFrame, columns: dict, caption: str, folded: bool = False) -> Table:
        return cells.by_entry(self.grouping, rows, columns, caption, folded)


def _levels(table: pd.DataFrame) -> list[Part]:
    caption = (
        "How well each number of behaviors repeats: the share of the labels on which two halves of the "
        "chains agree, each grouped by itself. The default is the finest readable grouping above "
        f"{REPEATS:.0%}, or else the best. Choose another with `--behaviors`."
    )
    readable = (
        f"The same in numbers. A readable grouping has at most {MOST_BEHAVIORS} behaviors, none under "
        f"{LEAST_SHARE:.0%}, which differ in how the animals move or are those of the whole partition "
        "(`all`)."
    )
    frame = pd.DataFrame(
        {
            "Asked for": table["n"].astype(str),
            "Behaviors": table["behaviors"],
            "The smallest": table["smallest"].map(percent),
            "Labels that repeat": table["repeats"].map(percent, na_action="ignore"),
            "Readable": np.where(table["readable"], "yes", "no"),
            "Default": np.where(table["default"], "yes", ""),
        }
    )
    return [Picture(charts.levels(table), caption, "levels"), Table(frame, readable, folded=True)]
