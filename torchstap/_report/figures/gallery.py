"""The figures of behaviors, each drawn for the animals that were named or for as many as it can hold."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from torchstap._base.checks import texts
from torchstap._base.errors import InputError
from torchstap._posterior.behaviors import Behaviors, animal_numbers, grouping_of
from torchstap._report.figures import charts, diagrams, maps, timelines
from torchstap._report.figures.style import MUTED, some_animals

Names = Sequence[str] | None


def _for_animals(
    draw: Callable[[Behaviors, np.ndarray], Figure], most: int | None, behaviors: Behaviors, names: Names
) -> Figure:
    fitted = grouping_of(checked(behaviors)).fitted
    animals = animal_numbers(fitted.tracks, names)
    if names is not None or most is None or len(animals) <= most:
        return draw(behaviors, animals)
    figure = draw(behaviors, some_animals(fitted.observations.animal_steps, most))
    note = f"The {most} longest tracks of {len(animals):,}."
    figure.supxlabel(note, x=0.995, ha="right", size=8.5, color=MUTED)
    return figure


def checked(behaviors: Behaviors) -> Behaviors:
    if not isinstance(behaviors, Behaviors):
        raise InputError(f"This figure is drawn from run.behaviors(), not from {type(behaviors).__name__}.")
    return behaviors


tracks = partial(_for_animals, maps.tracks, maps.MOST_TRACKS)
space_use = partial(_for_animals, maps.space_use, maps.MOST_RANGES)
ethogram = partial(_for_animals, timelines.ethogram, timelines.MOST_ROWS)
steps_and_turns = partial(_for_animals, charts.steps_and_turns, None)
sharing = partial(_for_animals, charts.sharing, charts.MOST_SHARERS)


def movement(behaviors: Behaviors, names: Names) -> Figure:
    if names is None and not grouping_of(checked(behaviors)).per_animal:
        return diagrams.movement(behaviors, None)
    return _for_animals(diagrams.movement, maps.MOST_RANGES, behaviors, names)


def time_budget(behaviors: Behaviors, by: str | Sequence[str], names: Names) -> Figure:
    things = texts("by", by) or ["animal"]
    if things != ["animal"] and names is not None:
        raise InputError("A time budget can be drawn for chosen animals only with by='animal'.")
    most = timelines.MOST_ROWS if things == ["animal"] else None
    return _for_animals(
        lambda found, animals: timelines.time_budget(found, things, animals), most, behaviors, names
    )
