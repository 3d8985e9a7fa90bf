"""A few dozen draws of the states, laid out for grouping the steps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from torchstap._model.draws import Picks, spread_draws
from torchstap._model.fitted import Fitted
from torchstap._posterior.grouping.alike import join_alike

_CELLS = 3_000_000  # draws times steps, within the bounds below
_FEWEST_DRAWS, _MOST_DRAWS = 32, 200


@dataclass(frozen=True, eq=False)
class StateSample:
    """A *cell* is one occupied slot of one animal in one draw. No state belongs to two draws."""

    cells: np.ndarray  # [step, draw] int32
    cell_state: np.ndarray  # [cell] 0, 1, ...
    cell_animal: np.ndarray  # [cell]
    step_animal: np.ndarray  # [step]

    @property
    def draws(self) -> int:
        return int(self.cells.shape[1])

    @property
    def states(self) -> int:
        return int(self.cell_state.max()) + 1

    @cached_property
    def membership(self) -> sparse.csr_array:
        """[step, cell] 1 where the step is in the cell."""
        starts = np.arange(0, self.cells.size + 1, self.draws).astype(
            np.min_scalar_type(-self.cells.size - 1)
        )
        ones = np.ones(self.cells.size, dtype=np.float32)
        return sparse.csr_array((ones, self.cells.ravel(), starts), (len(self.cells), len(self.cell_state)))

    def of_animal(self, animal: int) -> "StateSample":
        """One animal's part of a sample whose cells are all different states."""
        first, last = np.searchsorted(self.step_animal, [animal, animal + 1])
        own, cells = np.unique(self.cells[first:last], return_inverse=True)
        cells = cells.reshape(last - first, -1).astype(np.int32)
        return StateSample(cells, np.arange(len(own)), np.zeros_like(own), np.zeros(len(cells), dtype=int))


def sample_picks(fitted: Fitted) -> Picks:
    """The draws on which the grouping rests."""
    most = int(np.clip(_CELLS // fitted.observations.steps, _FEWEST_DRAWS, _MOST_DRAWS))
    return spread_draws(fitted.draws, most)


def sample_states(fitted: Fitted, *, per_animal: bool) -> StateSample:
    """The states of each animal apart, or with those that move alike counted as one."""
    step_animal, slots = fitted.observations.step_animal, fitted.draws.counts.shape[-1]
    picks = sample_picks(fitted)
    cells = np.empty((len(step_animal), len(picks[0])), dtype=np.int32)
    states, animals, cells_so_far, states_so_far = [], [], 0, 0
    for column, (chain, draw) in enumerate(zip(*picks, strict=True)):
        occupied = fitted.draws.counts[chain, draw].ravel() > 0
        cell = (np.cumsum(occupied) - 1)[step_animal * slots + fitted.draws.path[chain, draw]]
        alone = per_animal or fitted.observations.animals == 1
        state = np.arange(occupied.sum()) if alone else join_alike(fitted, chain, draw, cell)
        cells[:, column] = cells_so_far + cell
        states.append(states_so_far + state)
        animals.append(np.flatnonzero(occupied) // slots)
        cells_so_far, states_so_far = cells_so_far + len(state), states_so_far + state.max() + 1
    return StateSample(cells, np.concatenate(states), np.concatenate(animals), step_animal)
