"""Each animal's states and transition weights in some of the draws."""

from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np

from torchstap._model.fitted import Fitted
from torchstap._model.simulation import Repertoires
from torchstap._posterior.tables.transitions import sample_rows
from torchstap._posterior.values import Picks, transition_counts

NEW = -1  # in place of an animal's number: one that the fit has not seen
_TABLES_AT_ONCE = 1024  # draws times animals
_LEAST_ELSEWHERE = 1e-6  # beta is stored in float32, so a smaller remainder is rounding


@dataclass(frozen=True)
class Slots:
    """Tables of slots with the occupied ones first, cut to the widest. A new animal's are all empty."""

    stored: np.ndarray  # [draw, animal, slot] each slot's number in the draws
    values: np.ndarray  # [draw, animal, slot, 9] standardised
    counts: np.ndarray  # [draw, animal, slot] steps
    beta: np.ndarray  # [draw, animal, slot] base weights, 0 where empty
    moves: np.ndarray  # [draw, animal, slot, slot] transitions in the draw's path
    alpha: np.ndarray  # [draw, animal]
    nu: np.ndarray  # [draw, animal]

    @classmethod
    def of(cls, fitted: Fitted, picks: Picks, animals: np.ndarray | None = None) -> "Slots":
        draws = fitted.draws
        animals = np.arange(fitted.observations.animals) if animals is None else animals
        known = animals != NEW
        counts = draws.counts[picks][:, animals] * known[:, None]
        stored = np.argsort(counts == 0, axis=-1, kind="stable")[..., : max(1, (counts > 0).sum(-1).max())]
        counts = np.take_along_axis(counts, stored, -1)
        values, beta, moves = [], [], []
        for own, pick in zip(stored, zip(*picks, strict=True), strict=True):
            at = (animals[:, None], own)
            values.append(draws.slot_values(pick)[at])
            beta.append(np.exp(draws.log_beta[pick][at].astype(float)))
            moves.append(
                transition_counts(fitted, *pick)[animals[:, None, None], own[..., None], own[:, None]]
            )
        nu = draws.concentration[picks] * draws.stickiness[picks]
        pool = animals * (not fitted.model.pooled)
        alpha, nu = (
            np.where(known, value[:, pool], np.median(value, axis=1, keepdims=True))
            for value in (draws.concentration[picks] - nu, nu)
        )
        beta_if_used, moves_if_known = np.where(counts > 0, beta, 0), np.array(moves) * known[:, None, None]
        return cls(stored, np.array(values), counts, beta_if_used, moves_if_known, alpha, nu)

    @property
    def elsewhere(self) -> np.ndarray:
        """[draw, animal] the base weight of all the states that the animal did not use."""
        return np.maximum(1 - self.beta.sum(-1), _LEAST_ELSEWHERE)

    def repeat(self, draws: np.ndarray) -> "Slots":
        """The given ones of these draws, as often as each is given."""
        return Slots(*(getattr(self, field.name)[draws] for field in fields(self)))

    def take(self, table: np.ndarray) -> np.ndarray:
        """[draw, animal, slot] values in the order of the draws -> the same in this order."""
        return np.take_along_axis(table, self.stored, -1)

    def expected_chain(
        self, extra: np.ndarray | None = None, extra_moves: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The first state's probabilities and the posterior mean of the rows, given the draw.

        ``extra`` [draw, animal, state] are the base weights of further states, which follow the slots,
        and ``extra_moves`` [animal, state, state] the transitions seen among those.
        A track starts in a state as often as the animal is found in it.
        """
        start, rows = self._weights(self.beta[..., :0] if extra is None else extra)
        if extra_moves is not None:
            own = self.counts.shape[-1]
            seen = extra_moves * (start[..., None, own:] > 0)
            rows[..., own:, own:] += seen
            start[..., own:] += seen.sum(-2)
        return start / start.sum(-1, keepdims=True), rows / rows.sum(-1, keepdims=True)

    def sample_repertoires(self, rng: np.random.Generator) -> Repertoires:
        """Rows from their Dirichlet posterior, given that each animal keeps to the states it has shown."""
        return Repertoires(self.values, sample_rows(self._weights(self.beta[..., :0])[1], rng))

    def _weights(self, extra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        beta = np.concatenate([self.beta, extra], -1)
        own = self.counts.shape[-1]
        start = self.alpha[..., None] * beta
        # The least weight keeps every state within reach even where alpha or beta has underflowed.
        start = np.where(np.concatenate([self.counts > 0, extra > 0], -1), np.maximum(start, 1e-30), 0)
        rows = start[..., None, :] + self.nu[..., None, None] * np.eye(beta.shape[-1])
        rows[..., :own, :own] += self.moves
        start[..., :own] += self.counts
        return start, rows


def in_batches(picks: Picks, animals: int) -> Iterator[Picks]:
    """The picks, few enough at a time that the tables of many animals fit in memory."""
    size = max(1, _TABLES_AT_ONCE // animals)
    for first in range(0, len(picks[0]), size):
        yield picks[0][first : first + size], picks[1][first : first + size]


def match_animals(fitted: Fitted, names: tuple[str, ...]) -> np.ndarray:
    """[animal] the number of each name in the fit, or NEW."""
    numbers = {name: number for number, name in enumerate(fitted.tracks.animals)}
    return np.array([numbers.get(name, NEW) for name in names])
