"""Which of the moves that the posterior could do without are made in which sweep."""

from dataclasses import dataclass

from torchstap._model.spec import Model

CYCLE = 16  # sweeps after which the schedule repeats
LONG_TRACK = 2500  # steps per animal, on average
SMALL_STUDY = 20_000  # steps in all, up to which a sweep has a second path update

# A move's first sweep, its period, and its period on long tracks after warm-up. There, the moves that cross
# between modes are dear and seldom accepted.
_FOR_ALL = {
    "visitors": (0, 1, 8),
    "second_path": (0, 1, 1),
    "refill": (1, 4, 16),
    "split_states": (2, 8, 8),
    "nu": (0, 1, 1),
    "slide_rho": (0, 2, 4),
    "relabel_state": (0, 2, 8),
}
_FOR_PARAMETERS = {
    "regrow": (1, 2, 8),
    "split_atoms": (1, 4, 4),
    "relabel_mu": (0, 2, 4),
    "relabel_sigma": (0, 2, 4),
    "relabel_eta": (1, 2, 4),
    "relabel_tau": (1, 2, 4),
}
_TURNS = _FOR_ALL | _FOR_PARAMETERS


def moves_of(model: Model) -> frozenset[str]:
    """The optional moves that the model has."""
    return frozenset(_TURNS if model.factors > 1 else _FOR_ALL)


@dataclass(frozen=True)
class Turn:
    """A sweep's number, which the host knows without asking the device, and the optional moves due in it."""

    number: int
    due: frozenset[str] = frozenset()

    @classmethod
    def of(cls, number: int, moves: frozenset[str], sparse: bool = False) -> "Turn":
        return cls(number, frozenset(m for m in moves if number % _TURNS[m][1 + sparse] == _TURNS[m][0]))
