"""The hidden Markov models of some draws, which decode, score and simulate tracks."""

from dataclasses import dataclass

import numpy as np
import torch

from torchstap._hmm.chains import Chains
from torchstap._model.simulation import Repertoires
from torchstap._model.steps import Emission, Steps

NEW = -1  # in place of an animal's number: one that the fit has not seen


@dataclass(frozen=True)
class Hmm(Repertoires):
    """One for each draw and animal. Its first states are slots of the draw, and others may follow them.

    States that cannot be reached are padding, and may hold anything.
    """

    initial: np.ndarray  # [draw, animal, state] the probabilities at a segment's first step
    slot: np.ndarray  # [draw, animal, state] the numbers of those slots

    def of_slots(self, per_slot: np.ndarray) -> np.ndarray:
        """[draw, animal, slot] values in the order of the draws -> the same in the order of the states."""
        return np.take_along_axis(per_slot, self.slot, -1)

    def chains(self, steps: Steps, device: torch.device, further: Emission | None = None) -> Chains:
        """Over ``steps``. ``further`` gives the emissions of the last states, if they have no `law`."""
        own = steps.emission(self.law, device)
        emission = own if further is None else lambda *at: torch.cat([own(*at), further(*at)], -1)
        initial, transition = (torch.as_tensor(p, device=device) for p in (self.initial, self.transition))
        return Chains(steps.layout, initial, transition, emission)
