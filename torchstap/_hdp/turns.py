"""Which moves are made in which sweep, of those that need not be made in every one."""

from dataclasses import dataclass

from torchstap._hdp.spec import Spec

CYCLE = 16  # sweeps after which the schedule repeats
LONG_TRACK = 2500  # steps per animal, on average
SMALL_STUDY = 20_000  # steps in all, up to which a study has the moves `FOR_SMALL_STUDIES`
FOR_SMALL_STUDIES = frozenset({"swap_mu", "regrow_ridge", "scan_rho_eta"})

# A move's first sweep, its period, and its period on long tracks after warm-up. There, the moves that cross
# between modes are dear and seldom accepted.
_FOR_ALL = {
    "visitors": (0, 1, 8),
    "refill": (1, 4, 16),
    "split_states": (2, 8, 8),
    "missing": (1, 1, 2),
    "nu": (1, 1, 2),
    "rho": (1, 1, 2),
    "slide_rho": (0, 2, 4),
    "relabel_state": (0, 2, 8),
}
_FOR_PARAMETERS = {
    "regrow": (1, 2, 8),
    "split_atoms": (1, 4, 4),
    "swap_mu": (0, 4, 4),
    "relabel_mu": (0, 2, 4),
    "relabel_sigma": (0, 2, 4),
    "relabel_eta": (1, 2, 4),
    "relabel_tau": (1, 2, 4),
    "regrow_ridge": (0, 4, 4),
    "scan_rho_eta": (1, 4, 4),
}
_TURNS = _FOR_ALL | _FOR_PARAMETERS
# For a small study with shared parameters. The scans along ridges do all of slide_rho's work and much of
# rho's.
_SMALL_TURNS = {move: turn for move, turn in _TURNS.items() if move != "slide_rho"} | {
    "refill": (1, 2, 2),
    "rho": (1, 2, 2),
}


def moves_of(model: Spec) -> frozenset[str]:
    """The moves with turns that the model has."""
    return frozenset(_TURNS if model.factors > 1 else _FOR_ALL)


@dataclass(frozen=True)
class Turn:
    """A sweep's number, which the host knows without asking the device, and the moves due in it."""

    number: int
    due: frozenset[str] = frozenset()

    @classmethod
    def of(cls, number: int, moves: frozenset[str], *, sparse: bool = False, small: bool = False) -> "Turn":
        """``small`` is for a small study with shared parameters."""
        turns = _SMALL_TURNS if small else _TURNS
        due = (move for move, (first, *periods) in turns.items() if (number - first) % periods[sparse] == 0)
        return cls(number, moves.intersection(due))
