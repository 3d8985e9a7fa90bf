"""The ways in which a fit's steps can be grouped."""

import logging
from collections.abc import Iterator
from functools import cached_property
from numbers import Integral

import numpy as np
import pandas as pd

from torchstap._base.errors import InputError
from torchstap._base.wording import count
from torchstap._model.fitted import Fitted
from torchstap._model.interfaces import CommonStates
from torchstap._posterior.grouping.groups import Grouping, StateGrouping
from torchstap._posterior.grouping.hierarchy import cell_movement, divide
from torchstap._posterior.grouping.partition import least_variation
from torchstap._posterior.grouping.sample import StateSample, sample_picks, sample_states

logger = logging.getLogger(__name__)

_LEAST_SUPPORT = 0.1  # the mean probability of a group's steps, below which it is no behavior


class Grouper:
    """Groups one fit's steps in any of the ways that can be asked for, and remembers the slow parts."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted = fitted
        self._defaults: dict[bool, tuple[StateSample, np.ndarray]] = {}

    @cached_property
    def states(self) -> StateGrouping | None:
        """The only grouping, if the model's states are its behaviors."""
        posterior = self.fitted.posterior
        return StateGrouping.of(self.fitted, posterior) if isinstance(posterior, CommonStates) else None

    def group(self, n: int | None = None, *, per_animal: bool = False) -> Grouping:
        """The partition of least expected variation of information, or ``n`` behaviors by movement."""
        n = self.checked(n, per_animal)
        if self.states is not None:
            return self.states
        step_animal = self.fitted.observations.step_animal
        if per_animal not in self._defaults:
            sample = sample_states(self.fitted, per_animal=per_animal)
            groups = least_variation(sample, step_animal * per_animal)
            self._defaults[per_animal] = sample, groups if per_animal else without_fences(self.fitted, groups)
        sample, groups = self._defaults[per_animal]
        if n is not None:
            groups = self._divide(sample, groups, n, per_animal)
        labels = _by_frequency(groups, step_animal) if per_animal else by_length(groups, self.fitted)
        return Grouping(self.fitted, labels, tuple(range(1, labels.max() + 2)), per_animal)

    def _divide(self, sample: StateSample, default: np.ndarray, n: int, per_animal: bool) -> np.ndarray:
        movement = cell_movement(self.fitted, sample)
        if per_animal:
            defaults = np.split(default, self.fitted.observations.animal_steps.cumsum()[:-1])
            parts = [
                divide(sample.of_animal(animal), movement[sample.cell_animal == animal], own - own.min(), n)
                for animal, own in enumerate(defaults)
            ]
        else:
            parts = [divide(sample, movement, default, n)]
        if (distinct := min(distinct for _, distinct in parts)) < n:
            logger.warning(
                f"The fit tells only {distinct} of the {n} behaviors apart{' in some animals' * per_animal}. "
                "The others are arbitrary halves of the largest; ask for fewer."
            )
        return np.concatenate([labels + n * part for part, (labels, _) in enumerate(parts)])

    def checked(self, n: object, per_animal: bool) -> int | None:
        """The number of behaviors, if it can be given."""
        if isinstance(self.fitted.posterior, CommonStates):
            states = self.fitted.draws.counts.shape[-1]
            if per_animal or isinstance(n, bool) or n not in (None, states):
                raise InputError(
                    f"The behaviors of this run are its {count(states, 'state')}, the same in every animal, "
                    "so it takes neither per_animal nor another number. Merge some by giving them one name, "
                    "or fit with other states (--states)."
                )
            return None
        if n is None:
            return None
        observations = self.fitted.observations
        most = int(observations.animal_steps.min()) if per_animal else observations.steps
        if isinstance(n, bool) or not isinstance(n, Integral) or not 1 <= int(n) <= most:
            whose = "the shortest track's" if per_animal else "the number of"
            raise InputError(
                f"The number of behaviors must be a whole number from 1 to {most:,} ({whose} steps), "
                f"not {n!r}."
            )
        return int(n)


def without_fences(fitted: Fitted, groups: np.ndarray) -> np.ndarray:
    """[step] with the groups dissolved that hardly ever have a state.

    Steps on the fence between two behaviors can lower the variation of information by keeping to themselves,
    but no state moves like them. Each goes to the group that its states most often count as.
    """
    picks, sizes = sample_picks(fitted), np.bincount(groups)
    tables = Grouping(fitted, groups, tuple(range(len(sizes)))).slot_labels(picks)
    draws = list(zip(tables, *picks, strict=True))

    def counted_as(steps: np.ndarray | slice) -> Iterator[np.ndarray]:
        animal = fitted.observations.step_animal[steps]
        return (table[animal, fitted.draws.path[chain, draw][steps]] for table, chain, draw in draws)

    support = sum(np.bincount(groups, labels == groups) for labels in counted_as(slice(None)))
    fence = support < _LEAST_SUPPORT * len(draws) * sizes
    moved, groups = np.flatnonzero(fence[groups]), groups.copy()
    for step, votes in zip(moved, np.transpose(list(counted_as(moved))), strict=True):
        if not fence[votes].all():
            groups[step] = np.bincount(votes[~fence[votes]]).argmax()
    return np.unique(groups, return_inverse=True)[1]


def by_length(groups: np.ndarray, fitted: Fitted) -> np.ndarray:
    """[step] the groups 0, 1, ... numbered anew in order of their mean observed step."""
    lengths = pd.Series(np.hypot(*fitted.observations.displacements.T)).groupby(groups).mean()
    return np.argsort(np.argsort(lengths.to_numpy(), kind="stable"))[groups]


def _by_frequency(groups: np.ndarray, step_animal: np.ndarray) -> np.ndarray:
    _, first, sizes = np.unique(groups, return_index=True, return_counts=True)
    order = np.lexsort((first, -sizes, step_animal[first]))
    animal = step_animal[first][order]
    return (np.arange(len(order)) - np.searchsorted(animal, animal))[np.argsort(order)][groups]
