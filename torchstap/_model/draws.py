"""The kept draws of a fit."""

from dataclasses import dataclass

import numpy as np

from torchstap._model.spec import COLUMN_PARAMETER


@dataclass(frozen=True)
class Draws:
    """Draws in standardised units. Any array may be a read-only memory map.

    Each animal has a table of slots. An occupied slot holds one state, different from the animal's
    other states; a slot with no steps holds nothing of meaning. Slot and atom numbers mean nothing
    from one draw to the next. Where each animal is its own pool, only its slots' atoms are kept.

    Given a draw, row ``l`` of an animal's transition matrix is Dirichlet with weights
    ``transitions[l, k] + alpha * beta[k] + nu * (l == k)`` on its occupied slots ``k`` and
    ``alpha * (1 - their beta)`` on all other states, where ``nu = concentration * stickiness``
    and ``alpha = concentration - nu``.
    """

    path: np.ndarray  # [chain, draw, step] uint8: each step's slot in its animal's table
    labels: np.ndarray  # [chain, draw, animal, slot, factor] integer: atom numbers within the pool
    atoms: np.ndarray  # [chain, draw, pool, atom, 9] float64, in the order of spec.COLUMNS
    counts: np.ndarray  # [chain, draw, animal, slot] int32: steps in each slot
    log_beta: np.ndarray  # [chain, draw, animal, slot] float32: each state's base weight
    concentration: np.ndarray  # [chain, draw, pool] alpha + nu
    stickiness: np.ndarray  # [chain, draw, pool] nu / (alpha + nu)
    log_gamma: np.ndarray  # [chain, draw, pool, factor]
    missing: np.ndarray  # [chain, draw, missing, 2] float64, in the order of Observations.missing
    first_bearing: np.ndarray  # [chain, draw, segment] float32
    log_likelihood: np.ndarray  # [chain, draw, animal] of all steps, given states and missing fixes

    @property
    def chains(self) -> int:
        return int(self.path.shape[0])

    @property
    def length(self) -> int:
        """Draws per chain."""
        return int(self.path.shape[1])

    def slot_atoms(self, index: object) -> np.ndarray:
        """[..., animal, slot, 5] for ``index`` into [chain, draw].

        Within a draw, two numbers of one parameter are equal exactly where the atom is the same,
        across animals too.
        """
        labels = np.asarray(self.labels[index], dtype=np.int64)  # type: ignore[call-overload]
        pools, atoms = self.atoms.shape[2:4]
        labels = labels + atoms * np.arange(pools)[:, None, None]
        return np.broadcast_to(labels, (*labels.shape[:-1], 5))

    def slot_values(self, index: object) -> np.ndarray:
        """[..., animal, slot, 9] for ``index`` into [chain, draw]."""
        numbers = self.slot_atoms(index)[..., list(COLUMN_PARAMETER)]
        lead = numbers.shape[:-3]
        atoms = np.asarray(self.atoms[index])  # type: ignore[call-overload]
        atoms = atoms.reshape(*lead, atoms.shape[-3] * atoms.shape[-2], 9)
        rows = numbers.reshape(*lead, numbers.shape[-3] * numbers.shape[-2], 9)
        return np.take_along_axis(atoms, rows, axis=-2).reshape(numbers.shape)
