"""Which colour each behavior has, with the rare ones folded together."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from torchstap._base.wording import count
from torchstap._posterior.grouping.groups import Grouping, StateGrouping
from torchstap._report.figures.style import PALETTE, RARE, plain

_COMMON = 0.01  # of all steps
_MUCH_OF_AN_ANIMAL = 0.1


@dataclass(frozen=True)
class Legend:
    """A *key* is one colour: a common behavior, or several lesser ones together."""

    label_key: np.ndarray  # [label]
    titles: tuple[str, ...]  # [key]
    colours: tuple[str, ...]  # [key]
    own: np.ndarray  # the labels that have a key to themselves; they have the first keys

    @classmethod
    def of(cls, grouping: Grouping) -> "Legend":
        """The largest behaviors keep their colours. Of the rest, those that matter to some animal (its own
        den, most often) share one colour, and the rare ones another."""
        steps = grouping.label_steps
        peak = np.zeros(len(steps))
        shares = grouping.entry_steps / grouping.fitted.observations.animal_steps[grouping.entry_animal]
        np.maximum.at(peak, grouping.entry_label, shares)
        matters = (steps >= _COMMON * steps.sum()) | (peak >= _MUCH_OF_AN_ANIMAL)
        named = np.array(
            [isinstance(name, str) and not name.startswith("behavior ") for name in grouping.names]
        )
        named |= isinstance(grouping, StateGrouping)
        ranked = np.lexsort((-steps, ~named))
        ranked = ranked[(matters | named)[ranked]]
        if len(ranked) > len(PALETTE):
            # Among dozens of private dens, the largest two or three do not deserve colours of their own.
            animals = np.bincount(grouping.entry_label, shares >= _COMMON)
            ranked = ranked[(named | (animals > 1) | (steps >= 5 * _COMMON * steps.sum()))[ranked]]
        crowded = (matters | named).sum() > len(PALETTE)
        own = np.sort(ranked[: len(PALETTE) - crowded])
        label_key = np.full(len(steps), -1)
        label_key[own] = np.arange(len(own))
        titles, colours = [title(grouping, label) for label in own], list(PALETTE[: len(own)])
        for folded, word, colour in (
            (matters, "other", PALETTE[len(own) % len(PALETTE)]),
            (~matters, "rare", RARE),
        ):
            if (rest := folded & (label_key < 0)).any():
                label_key[rest] = len(titles)
                titles.append(count(int(rest.sum()), f"{word} behavior"))
                colours.append(colour)
        return cls(label_key, tuple(titles), tuple(colours), own)

    def colour(self, labels: np.ndarray) -> np.ndarray:
        return np.array(self.colours)[self.label_key[labels]]

    def draw(self, figure: Figure, extra: tuple = ()) -> None:
        """Above the figure's panels."""
        handles = [*(Patch(color=colour) for colour in self.colours), *extra]
        titles = [*self.titles, *(handle.get_label() for handle in extra)]
        columns = len(titles) if sum(len(title) + 7 for title in titles) < 140 else 4
        figure.legend(
            handles, titles, loc="outside upper left", ncols=columns, handlelength=1, columnspacing=1.4
        )


def title(grouping: Grouping, label: int) -> str:
    name = grouping.names[label]
    return plain(name) if isinstance(name, str) else f"behavior {name}"
