"""The kept draws of the model with a fixed number of states."""

from dataclasses import dataclass

import numpy as np

from torchstap._model.draws import Draws, stored


@dataclass(frozen=True)
class FixedDraws(Draws):
    """A slot holds the same state in every animal, but which state may differ between chains and draws.

    The log-likelihood is of the steps with both ends observed, given their states and bearings.
    """

    pull: np.ndarray = stored("<f8", "slot")
    drift: np.ndarray = stored("<f8", "slot", "xy")
    sigma: np.ndarray = stored("<f8", "slot", "entry")
    frame: np.ndarray = stored("|u1", "slot")
    df: np.ndarray = stored("<f8", "slot")  # infinite under normal tails
    odds: np.ndarray = stored("<f4", "slot", "switch")
    spread: np.ndarray = stored("<f4", "slot", "switch")
    attractor: np.ndarray = stored("<f8", "animal", "slot", "xy", words="an attractor")
    # The normal that it was drawn from: the mean less the attractor, and the covariance.
    attractor_law: np.ndarray = stored("<f4", "animal", "slot", "moment", words="an attractor")
    animal_odds: np.ndarray = stored("<f4", "animal", "slot", "switch", words="a chance of switching")
    search: np.ndarray = stored("<f4", "finding")  # `Judged.summary`, the same in all draws
