"""Telling apart the modes that starts have climbed to."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchstap._fixed.warmup.climbing import Climbed

# By how much two starts' states may differ within one mode, in each of their traits
_TOLERANCES = {"log scatter": 0.25, "log step": 0.25, "share of time": 0.08, "pull": 0.15}
TRAITS = len(_TOLERANCES)


@dataclass(frozen=True)
class Ends:
    """Where some starts ended."""

    behind: Tensor  # [start] the best one, in log evidence
    traits: Tensor  # [start, state, trait]

    @classmethod
    def of(cls, climbed: Climbed) -> "Ends":
        scatter, drift, pull = climbed.parameters.scatter, climbed.parameters.drift, climbed.parameters.pull
        traits = scatter.log(), (2 * scatter**2 + drift.square().sum(-1)).log() / 2, climbed.shares, pull
        return cls(climbed.log_evidence.max() - climbed.log_evidence, torch.stack(traits, -1))

    def ranking(self) -> list[int]:
        return self.behind.argsort(stable=True).tolist()

    def distinct(self) -> list[int]:
        """The best start of each mode, from the best mode on."""
        firsts: list[int] = []
        taken = torch.zeros_like(self.behind, dtype=torch.bool)
        for start in self.ranking():
            if not taken[start]:
                firsts.append(start)
                taken |= alike(self.traits, self.traits[start])
        return firsts


def alike(traits: Tensor, mode: Tensor) -> Tensor:
    """[start] whether each is in the ``mode`` [state, trait], however it numbers its states."""
    matches = ((traits[:, :, None] - mode).abs() < mode.new_tensor(list(_TOLERANCES.values()))).all(-1)
    return matches.any(1).all(1) & matches.any(2).all(1)


def summary(starts: Ends, reached: Tensor, modes: Ends) -> Tensor:
    """[3 + 2 state] how many starts there were and how many ``reached`` the best mode. Then of the next best:
    how far behind it is (infinitely, if there is none), its scatters and its shares."""
    if len(modes.behind) > 1:
        behind, traits = modes.behind[1:2], modes.traits[1]
    else:
        behind, other = torch.where(reached, torch.inf, starts.behind).min(0, keepdim=True)
        traits = starts.traits[other[0]]
    scatter, _, share, _ = traits.nan_to_num().unbind(-1)
    return torch.cat([behind.new_tensor([len(reached), int(reached.sum())]), behind, scatter.exp(), share])
