"""The difference between two classes of steps in each behavior's share of time."""

from typing import Any

import numpy as np
import pandas as pd

from torchstap._base.errors import InputError
from torchstap._base.wording import count, listing
from torchstap._posterior.grouping.groups import Grouping
from torchstap._posterior.tables.columns import step_classes
from torchstap._posterior.tables.estimates import INTERVAL, SLIGHT_SHARE, Estimates

FEWEST_STEPS = 5  # in a class, for an animal to count in it
FEWEST_ANIMALS, ENOUGH_ANIMALS = 3, 6
_SAMPLES = 8000


def contrast_table(grouping: Grouping, by: str, one: Any, other: Any) -> pd.DataFrame:
    """A row per behavior: ``one`` less ``other``."""
    if grouping.per_animal:
        raise InputError("With per_animal=True a label differs between animals, so they cannot be pooled.")
    classes = step_classes(grouping.fitted, by)
    sides = [_steps_in(classes, by, wanted) for wanted in (one, other)]
    if (sides[0] & sides[1]).any():
        raise InputError(f"A contrast needs two different classes, not {one!r} and {other!r}.")
    steps, animals = np.flatnonzero(sides[0] | sides[1]), grouping.fitted.observations.animals
    shift = sides[1][steps] * len(grouping.entry_animal)
    # [draw, side, entry], and from those [draw, side, animal] for one behavior at a time
    counts = np.stack(
        [
            np.bincount(shift + path[steps], minlength=2 * len(grouping.entry_animal))
            for path in grouping.entry_paths()
        ]
    )
    counts = counts.reshape(len(counts), 2, -1)
    sizes = np.stack(
        [np.bincount(grouping.fitted.observations.step_animal[side], minlength=animals) for side in sides]
    )
    enough = sizes >= FEWEST_STEPS
    both = enough.all(axis=0)
    paired = bool(both.sum() >= (enough & ~both).sum(axis=1).min())
    groups = [both] if paired else list(enough & ~both)
    fewest, rng = min(int(group.sum()) for group in groups), np.random.default_rng(0)
    pooled = []
    population: list[tuple[float, ...]] = []
    for label in range(len(grouping.names)):
        own, entries = np.zeros((len(counts), 2, animals)), grouping.entry_label == label
        own[..., grouping.entry_animal[entries]] = counts[..., entries]
        pooled.append(own.sum(-1) / sizes.sum(-1) @ [1, -1])
        first, second = np.moveaxis(own / np.maximum(sizes, 1), 1, 0)
        if fewest < FEWEST_ANIMALS:
            population.append((np.nan,) * 3)
        else:
            parts = [(first - second)[:, both]] if paired else [first[:, groups[0]], -second[:, groups[1]]]
            drawn = sum(_population_mean(part, rng) for part in parts)
            population.append((sum(part.mean() for part in parts), *np.quantile(drawn, INTERVAL).clip(-1, 1)))
    found = Estimates.of(np.transpose(pooled), grouping.fitted.draws.chains, SLIGHT_SHARE, 1)
    behind = count(fewest, "animal") + (" with steps in both classes" if paired else " in the smaller class")
    verdict = (
        "too few for the population"
        if fewest < FEWEST_ANIMALS
        else "few, so the population's interval is rough"
    )
    table = pd.DataFrame(
        {"behavior": grouping.names, "difference": found.mean, "low": found.low, "high": found.high}
    )
    table[["population", "population_low", "population_high"]] = population
    note = f"{behind}: {verdict}." if fewest < ENOUGH_ANIMALS else ""
    return table.assign(animals=fewest, paired=paired, settled=found.settled, note=note)


def _steps_in(classes: "pd.Categorical[Any]", by: str, wanted: Any) -> np.ndarray:
    """[step] for one class or a list of them, each as it is or as it is printed."""
    known = [str(name) for name in classes.categories]
    listed = list(wanted) if isinstance(wanted, list | tuple | set | range) else [wanted]
    codes = [
        next(
            (
                code
                for code, name in enumerate(classes.categories)
                if str(one) == known[code] or (np.isscalar(one) and one == name)
            ),
            -1,
        )
        for one in listed
    ]
    if not codes or min(codes) < 0:
        raise InputError(f"The classes of {by!r} are {listing(known, 24)}, not {wanted!r}.")
    return np.isin(classes.codes, codes)


def _population_mean(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """From [draw, animal]. In each draw the animals are a normal sample, whose mean is then Student's."""
    size = values.shape[1]
    noise = rng.standard_t(size - 1, (-(-_SAMPLES // len(values)), len(values)))
    return np.asarray(values.mean(1) + noise * values.std(1, ddof=1) / np.sqrt(size))
