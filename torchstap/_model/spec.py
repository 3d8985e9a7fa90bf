"""Which model is fitted."""

from dataclasses import dataclass

from torchstap._model.priors import Priors

SHARING = ("parameters", "behaviors", "none")
PARAMETERS = ("mu", "eta", "sigma", "tau", "rho")

# A state's values are nine numbers on one axis; Sigma's are its xx, xy and yy entries.
COLUMNS = {
    "mu": slice(0, 2),
    "eta": slice(2, 4),
    "sigma": slice(4, 7),
    "tau": slice(7, 8),
    "rho": slice(8, 9),
}
COLUMN_NAMES = ("mu_x", "mu_y", "eta_x", "eta_y", "sigma_xx", "sigma_xy", "sigma_yy", "tau", "rho")
COLUMN_PARAMETER = (0, 0, 1, 1, 2, 2, 2, 3, 4)  # into PARAMETERS
MOST_STATES = 128


@dataclass(frozen=True)
class Model:
    """The base measure, its priors and its two truncations.

    A *pool* is a set of animals that draw on the same atoms: all of them, or each alone when
    ``sharing`` is ``"none"``. A *factor* is one weight vector over a pool's atoms: there is one
    per parameter when ``sharing`` is ``"parameters"``, and otherwise one for whole states.
    """

    sharing: str
    priors: Priors
    atoms: int
    max_states: int

    @property
    def factors(self) -> int:
        return len(PARAMETERS) if self.sharing == "parameters" else 1

    @property
    def pooled(self) -> bool:
        """Whether all animals are one pool."""
        return self.sharing != "none"


def default_atoms(sharing: str, animals: int) -> int:
    """The paper's 100, or enough for every animal to have a few of its own."""
    return 100 if sharing == "none" else max(100, 4 * animals)
