"""Names for behaviors, given by the user or taken from field observations. Equal names merge."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from torchstap._base.errors import InputError
from torchstap._base.wording import listing, quoted
from torchstap._model.fitted import Fitted
from torchstap._posterior.grouping.grouper import Grouper, by_length
from torchstap._posterior.grouping.groups import Grouping, StateGrouping
from torchstap._tracks.extras import require_observations

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Naming:
    """Names for a numbered grouping. Its labels are kept too, so that more draws cannot shuffle the names."""

    labels: np.ndarray  # [step] before any merging
    names: tuple[str, ...]  # [label], "" where none was given
    column: str | None = None  # of the field observations that the names came from

    @classmethod
    def blank(cls, grouping: Grouping) -> "Naming":
        """With only the names that the fit was given."""
        known = grouping.known_states if isinstance(grouping, StateGrouping) else {}
        names = {state: name for name, state in known.items()}
        return cls(grouping.labels, tuple(names.get(label, "") for label in range(len(grouping.names))))

    @property
    def shown(self) -> list[str]:
        return [name or f"behavior {number}" for number, name in enumerate(self.names, start=1)]

    def apply(self, grouper: Grouper) -> Grouping:
        """The behaviors by name, in order of mean step length."""
        fitted = grouper.fitted
        if grouper.states is not None:
            return self._of_states(grouper.states)
        if not any(self.names):
            return grouper.numbered(self.labels)
        codes, names = pd.factorize(pd.Series(self.shown))
        merged = codes[self.labels]
        labels = by_length(merged, fitted)
        return Grouping(fitted, labels, tuple(names[merged[np.unique(labels, return_index=True)[1]]]))

    def _of_states(self, states: StateGrouping) -> StateGrouping:
        """More draws may number the states otherwise, so each takes the name that its steps were given."""
        if not any(self.names):
            return states
        size = len(self.names)
        overlap = np.bincount(states.labels * size + self.labels, minlength=size**2).reshape(size, size)
        given = linear_sum_assignment(overlap + 0.1 * np.eye(size), maximize=True)[1]
        codes, names = pd.factorize(pd.Series(self.shown)[given])
        return states.merged(codes, tuple(names))

    def renamed(self, changes: Mapping[int | str, str]) -> "Naming":
        """Each key is a behavior's number or its present name."""
        names, shown = list(self.names), self.shown
        for key, name in changes.items():
            if not isinstance(name, str) or not name.strip():
                raise InputError(f"The name for behavior {key} must be some text, not {name!r}.")
            matches = [i for i in range(len(names)) if str(key) == str(i + 1)]
            matches = matches or [i for i in range(len(names)) if key == shown[i]]
            if not matches:
                also = f", or the names {listing(dict.fromkeys(filter(None, self.names)))}" * any(self.names)
                raise InputError(
                    f"There is no behavior {quoted(key)}. Use the numbers 1 to {len(names)}{also}."
                )
            for index in matches:
                names[index] = name.strip()
        return replace(self, names=tuple(names), column=None)

    def from_column(self, fitted: Fitted, column: str) -> "Naming":
        """Name each behavior after what was most often observed during it."""
        seen = require_observations(fitted.tracks, column)
        table = pd.crosstab(pd.Series(self.labels), seen)
        commonest = table.idxmax(axis=1)
        if unused := [name for name in table.columns if name not in set(commonest)]:
            logger.warning(
                f"No behavior is named {listing(unused)}: it is nowhere the commonest observation. "
                "Asking for more behaviors may set it apart."
            )
        return replace(
            self, names=tuple(str(commonest.get(i, "")) for i in range(len(self.names))), column=column
        )
