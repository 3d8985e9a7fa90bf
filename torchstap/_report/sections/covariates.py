"""The section of the page that says what the covariates do."""

from collections.abc import Mapping

import pandas as pd

from torchstap._base.wording import count, listing, quoted
from torchstap._posterior.behaviors import Behaviors, grouping_of
from torchstap._report.figures import effects
from torchstap._report.sections import cells
from torchstap._report.sections.parts import Caution, Part, Picture, Section, Table

_FEW_ANIMALS = 10


def section(behaviors: Behaviors, curves: Mapping[str, pd.DataFrame]) -> Section:
    """``curves`` has `Behaviors.curve` for each covariate."""
    observations, table = grouping_of(behaviors).fitted.observations, behaviors.effects
    clear = ((table["low"] > 0) | (table["high"] < 0)).sum()
    parts: list[Part] = [
        f"Of the {count(len(table), 'effect')} on the switches, {clear:,} {'has' if clear == 1 else 'have'} "
        "a 95% interval that leaves out 0; about one in twenty would by chance. The curves are those of the "
        "typical animal, averaged over the other covariates. They show association, not cause."
    ]
    design = observations.inputs.design
    if (own := [one.name for one in design.variables if one.own]) and observations.animals < _FEW_ANIMALS:
        text = (
            f"What {listing(own)} does rests on {count(observations.animals, 'animal')}, however many steps "
            "they made."
        )
        parts.append(Caution(f"{text} With so few, its intervals owe much to the prior."))
    if observations.animals > 1 and not design.varying and len(own) < len(design.variables):
        parts.append(
            "All animals were given the same slopes. If theirs may differ, these intervals are too narrow "
            "for the population: fit with `--varying`."
        )
    for index, (name, curve) in enumerate(curves.items()):
        caption = (
            f"Along {quoted(name)}: the shares of time that the switches lead to, and the probability of "
            "each switch at the next step, with 95% intervals. Colours are those of the behavior that is "
            "entered."
        )
        file = name if name.isascii() and name.isidentifier() else index
        parts.append(Picture(effects.curve(behaviors, name, curve), caption, f"curve-{file}"))
    caption = (
        "What one unit of each term adds to the log-odds of a switch against staying, with 95% intervals."
    )
    columns = {
        "Term": table["term"],
        "From": table["from"].astype(str),
        "To": table["to"].astype(str),
        "Effect": cells.intervals(table["mean"], table["low"], table["high"], cells.number),
    }
    if design.varying:
        columns["Spread between animals"] = cells.intervals(
            table["spread"], table["spread_low"], table["spread_high"], cells.number
        )
    frame = pd.DataFrame(columns | {"R-hat": table["r_hat"].map(cells.two_places)})
    parts += [
        Picture(effects.effects(behaviors), f"{caption} A dot is filled where that leaves out 0.", "effects"),
        Table(
            frame,
            f"The effects, in numbers. {caption} A category is measured from the one not listed.",
            len(frame) > 24,
        ),
    ]
    return Section("What changes their behavior", tuple(parts))
